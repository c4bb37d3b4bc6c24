"""From files to files: what is read, where it goes, and going on after a failure."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._support.contexts import holding
from . import files, report
from .arguments import writes_folder
from .blur import read_kernel
from .files import FileError, Format, Picture, ReadOptions, Refusal, memory, raw
from .files.atomic import check_outside_stores
from .job import Aids, CommandError, Job, make_job
from .overlays import read_background, read_mask


def run(arguments: Namespace) -> int:
    output = Path(os.path.realpath(arguments.output))
    folders = (output, *output.parents) if writes_folder(arguments) else output.parents
    nearest = next(filter(os.path.isdir, folders), None)
    with holding(memory.given, arguments.memory), holding(raw.scratch_folder, nearest):
        return _run(arguments)


def _run(arguments: Namespace) -> int:
    try:
        batch = _Batch(arguments)
        if not files.is_collection(arguments.input):
            batch.process(arguments.input)
            return 0
        sources = _images_in(arguments.input)
        batch.make_folder()
        failures = 0
        with report.bar("files", "file", arguments.quiet, len(sources)) as meter:
            for source in sources:
                try:
                    batch.process(source)
                except FileError as error:
                    report.error(error)
                    failures += 1
                meter.update()
        if failures and not arguments.quiet:
            report.say(f"{len(sources) - failures} of {len(sources)} files done")
        return 1 if failures else 0
    except (FileError, CommandError) as error:
        report.error(error)
        return 1


def _images_in(folder: Path) -> list[Path]:
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
        images = [path for path in entries if _is_input(path)]
    except OSError as error:
        raise FileError(folder, f"cannot be read: {error.strerror}") from error
    if not images:
        raise FileError(folder, "holds no images (folders inside it are not searched)")
    for path in sorted({*entries} - {*images}):
        report.warn(f"{path}: skipped: {'a folder' if path.is_dir() else 'not an image'}")
    return images


def _is_input(path: Path) -> bool:
    """Tell whether a path is an image. Skipping one of a foreign format would look like success."""
    if files.needs_converting(path):
        return True
    if path.is_dir():
        return not files.is_collection(path)
    return (path.is_file() or not path.exists()) and files.looks_like_image(path)


def _aid(read: Callable[[Path, ReadOptions], Any], path: object, how: ReadOptions) -> Any:
    """Return what the file holds, if the option names one."""
    if not isinstance(path, Path):
        return None
    with _working_on(path):
        return read(path, how)


@contextmanager
def _working_on(path: Path) -> Iterator[None]:
    """Name the file in the warnings and the refusals of a block."""
    try:
        with report.warnings_about(path):
            yield
    except Refusal as refusal:
        raise FileError(path, str(refusal)) from None


class _Batch:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        self.into_folder = writes_folder(arguments)
        self.written: dict[Path, Path] = {}  # target: its source
        self.how = ReadOptions(arguments.max_pixels, arguments.dims, arguments.channel_axis)
        self.aids = Aids(
            _aid(read_kernel, arguments.kernel, replace(self.how, channel_axis="none")),
            _aid(read_mask, arguments.mask, replace(self.how, channel_axis="auto")),
            _aid(read_background, arguments.background, self.how),
        )

    def process(self, source: Path) -> None:
        arguments = self.arguments
        with _working_on(source):
            memory.require(memory.FOR_KERNELS, "for any solve")
            self._check_early(source)
            with report.progress("reading", arguments.quiet, unit="block"):
                picture = files.read(source, self.how)
                target, kind = self._target(source, picture)
                job = make_job(source, picture, arguments, kind, self.aids)
                targets = self._checked(job, target, kind)

            from .commands import carry_out  # imports torch

            results, summary = carry_out(job)
            with report.progress("writing", arguments.quiet, unit="block"):
                self._write(results, targets, kind)
        self.written |= dict.fromkeys(targets, source)
        if not arguments.quiet:
            report.say(f"{source} -> {', '.join(map(str, targets))}: {summary}")

    def _check_early(self, source: Path) -> None:
        """Refuse a target whose name is known already, since a large input takes long to read."""
        target = Path(self.arguments.output)
        if os.path.exists(source) and not (
            self.into_folder or self.arguments.command == "decompose"
        ):
            files.check_apart(source, target)
            as_store = files.format_for(target) is files.ZARR
            files.check_target(target, self.arguments.overwrite, as_store)

    def _target(self, source: Path, picture: Picture) -> tuple[Path, Format]:
        target = Path(self.arguments.output)
        if not self.into_folder:
            kind = files.format_for(target)
        elif self.arguments.format:
            target /= f"{files.split_name(source)[0]}.{self.arguments.format}"
            kind = files.format_named(f".{self.arguments.format}")
        else:
            target /= source.name
            kind = files.format_named(picture.format or "")
        assert kind is not None
        return target, kind

    def _checked(self, job: Job, target: Path, kind: Format) -> list[Path]:
        """Return the path of each result, and raise now whatever would stop the writing."""
        arguments = self.arguments
        if arguments.quality and not kind.has_quality and not files.is_collection(arguments.input):
            raise FileError(target, f"--quality applies to JPEG and WebP, not to {kind.name}")
        files.check_fits(job.output, target, kind)
        files.check_memory(job.output, target, kind)
        if self.into_folder:
            self.make_folder()
        targets = [target]
        if arguments.command == "decompose":
            names, (stem, suffix) = job.part_names, files.split_name(target)
            targets = [target.with_name(f"{stem}-{name}{suffix}") for name in names]
        for path in targets:
            if path in self.written:
                raise FileError(job.source, f"{path} is already the result of {self.written[path]}")
            files.check_apart(job.source, path, job.picture)
            for aid in (arguments.kernel, arguments.mask, arguments.background):
                if isinstance(aid, Path):
                    files.check_apart(aid, path)
            files.check_target(path, arguments.overwrite, kind.is_folder)
        return targets

    def make_folder(self) -> None:
        folder = Path(self.arguments.output)
        check_outside_stores(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(folder, f"cannot be made a folder: {error.strerror}") from error

    def _write(self, results: list[Picture], targets: list[Path], kind: Format) -> None:
        arguments = self.arguments
        for result, path in zip(results, targets, strict=True):
            files.write(
                result, path, kind, overwrite=arguments.overwrite, quality=arguments.quality
            )
