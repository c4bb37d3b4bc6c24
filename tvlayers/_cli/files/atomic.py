"""Write a file or a Zarr store whole or not at all."""

import io
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from .errors import FileError
from .zarr_groups import is_store, store_around

_EXISTS = "already exists; pass --overwrite to replace it"
_ENDING_SIGNALS = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]


class _Draft(io.FileIO):
    """A file that remembers a failed write, and keeps its descriptor from the codecs.

    Given the descriptor, Pillow and NumPy write to it directly, and overlook a short write.
    """

    failure: OSError | None = None

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")

    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError as error:
            self.failure = error
            raise


def check_target(path: Path, overwrite: bool, as_store: bool = False) -> None:
    """Raise now what `replacing` would raise after a long solve."""
    with _draft(path, overwrite, as_store):
        pass


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a stream whose content appears at `path` only if the block succeeds."""
    with _draft(path, overwrite) as (draft, target):
        with _Draft(draft, "r+") as file, io.BufferedRandom(file) as stream:
            try:
                yield stream
                stream.flush()
            finally:
                if file.failure:  # the writer may have caught it, or put its own in its place
                    raise file.failure
            os.fsync(io.FileIO.fileno(file))
        if overwrite:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            draft.replace(target)
            return
        try:
            os.link(draft, target)  # unlike a rename, fails if the target has appeared since
        except OSError:
            if target.exists():
                raise FileError(path, _EXISTS) from None
            draft.replace(target)  # a file system without hard links


@contextmanager
def replacing_store(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a folder whose content appears at `path` only if the block succeeds."""
    with _draft(path, overwrite, as_store=True) as (draft, target):
        new, old = draft / "new", draft / "old"
        new.mkdir()
        yield new
        _check_free(path, target, overwrite, as_store=True)  # it may have appeared since
        if target.exists():
            shutil.copymode(target, new)
            target.rename(old)  # no system swaps two folders in one step
        new.rename(target)


def check_outside_stores(path: Path) -> None:
    """Refuse a path within a store, whose metadata and lower resolutions would no longer match."""
    if store := store_around(Path(os.path.realpath(path))):
        raise FileError(path, f"lies inside the Zarr store {store}; write it beside that")


def _check_free(path: Path, target: Path, overwrite: bool, as_store: bool) -> None:
    if as_store:
        check_outside_stores(path)
    if target.exists():
        if not (is_store(target) if as_store else target.is_file()):
            what = "a Zarr store" if as_store else "a regular file"
            raise FileError(path, f"cannot be written: it is not {what}; remove it first")
        if not overwrite:
            raise FileError(path, _EXISTS)
        if not os.access(target, os.W_OK):
            raise FileError(path, "cannot be written: it is read-only")
    if not target.parent.is_dir():
        raise FileError(path, f"cannot be written: there is no folder {path.parent}")


@contextmanager
def _draft(path: Path, overwrite: bool, as_store: bool = False) -> Iterator[tuple[Path, Path]]:
    """Yield an empty hidden file or folder beside the target, and the target's real path."""

    def clean_up() -> None:
        if not as_store:
            draft.unlink(missing_ok=True)
            return
        if (draft / "old").exists() and (draft / "new").exists():  # between the two renames
            (draft / "old").rename(target)
        shutil.rmtree(draft, ignore_errors=True)

    try:
        target = Path(os.path.realpath(path))
        _check_free(path, target, overwrite, as_store)
        draft = target.with_name(f".tvlayers-{secrets.token_hex(6)}.part")
        with _if_killed(clean_up):
            (draft.mkdir if as_store else draft.touch)(exist_ok=False)
            try:
                yield draft, target
            finally:
                clean_up()
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror or error}") from error


@contextmanager
def _if_killed(clean_up: Callable[[], None]) -> Iterator[None]:
    """Clean up after SIGTERM or SIGHUP, which would end Python without running any `finally`.

    The block is unwound first, since a writer's threads could make the draft anew.
    """
    received: list[int] = []

    def unwind(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise SystemExit

    may_handle = threading.current_thread() is threading.main_thread()
    taken = [n for n in _ENDING_SIGNALS if may_handle and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        if received:
            clean_up()
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
