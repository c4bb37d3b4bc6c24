"""What goes wrong with a file."""

from pathlib import Path


class FileError(Exception):
    """A file cannot be used. The message is one line: the file, then the cause."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {' '.join(cause.split())}")


class FileWarning(UserWarning):
    """Something beside the pixels could not be carried over."""


class Refusal(Exception):
    """A cause, raised by code that does not know the name of the file."""
