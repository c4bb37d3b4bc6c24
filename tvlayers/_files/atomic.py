"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .picture import FileError

_EXISTS = "already exists; pass --overwrite to replace it"


def check_target(path: Path, overwrite: bool) -> None:
    """Raise now what `replacing` would raise after a long solve."""
    with _draft(path, overwrite):
        pass


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a stream whose content appears at `path` only if the block succeeds."""
    with _draft(path, overwrite) as (draft, target):
        with draft.open("r+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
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
def _draft(path: Path, overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """An empty hidden file beside the target, and the target with its links followed."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists():
            if not target.is_file():
                raise FileError(path, "cannot be written: it is not a regular file")
            if not overwrite:
                raise FileError(path, _EXISTS)
            if not os.access(target, os.W_OK):
                raise FileError(path, "cannot be written: it is read-only")
        if not target.parent.is_dir():
            raise FileError(path, f"cannot be written: there is no folder {path.parent}")
        draft = target.with_name(f".tvlayers-{secrets.token_hex(6)}.part")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror or error}") from error
