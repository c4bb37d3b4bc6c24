"""The `tvlayers` command. torch is imported only once there is a picture to work on."""

from collections.abc import Sequence

from .arguments import parse
from .batch import run

__all__ = ["main"]

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0, or 1 if a file or a check failed. A usage error exits with status 2."""
    arguments = parse(argv)
    try:
        if arguments.command == "check":
            from . import check

            return check.run(arguments.device, arguments.model)
        return run(arguments)
    except KeyboardInterrupt:
        return _INTERRUPTED
