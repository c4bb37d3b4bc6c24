"""The `tvlayers` command. torch is imported only once there is a picture to work on."""

from collections.abc import Sequence

from .arguments import parse
from .batch import run

__all__ = ["main"]

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0, or 1 if a file failed. A usage error exits with status 2."""
    arguments = parse(argv)
    try:
        return run(arguments)
    except KeyboardInterrupt:
        return _INTERRUPTED
