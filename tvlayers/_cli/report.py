"""What the command prints. Results go to stdout; errors, warnings and progress to stderr."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from tqdm import tqdm

from .._support.progress import reporting

SECONDS_BEFORE_BAR = 1.0
SECONDS_BETWEEN_REDRAWS = 0.1
SECONDS_BETWEEN_LOG_LINES = 5.0


def say(text: str, stream: TextIO | None = None) -> None:
    """Print one line. A file name may hold line breaks, escapes or undecodable bytes."""
    stream = stream or sys.stdout
    line = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def error(text: object) -> None:
    say(f"tvlayers: error: {text}", sys.stderr)


def warn(text: object) -> None:
    say(f"tvlayers: warning: {text}", sys.stderr)


@contextmanager
def warnings_about(path: Path) -> Iterator[None]:
    """Print the warnings of a successful block as lines that name the file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield
    for message in dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught):
        in_flags = re.sub(r"\b(tol|iterations)=", r"--\1 ", message)
        warn(f"{path}: {in_flags}")


class _Log:
    """Turns a bar's redraws into whole lines, for a stderr that is no terminal."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


def bar(label: str, unit: str, quiet: bool, total: int | None = None, wait: bool = False) -> tqdm:
    """Return a progress bar. With `wait` it appears only if the work turns out to be long."""
    style: dict[str, Any] = {
        "mininterval": SECONDS_BETWEEN_REDRAWS,
        "delay": SECONDS_BEFORE_BAR * wait,
    }
    if not sys.stderr.isatty():
        pause = SECONDS_BETWEEN_LOG_LINES
        style = {"file": _Log(), "position": 0, "mininterval": pause, "delay": pause * wait}
    return tqdm(
        miniters=0, desc=label, total=total, unit=unit, disable=quiet, leave=not wait, **style
    )


class Meter:
    """Shows one piece of work that has some `parts`, each of which reports its own steps."""

    def __init__(self, shown: tqdm, counted: bool, parts: int) -> None:
        self._bar, self._counted, self._parts = shown, counted, parts
        self._finished, self._done = 0, 0

    def advance(self, done: int, total: int) -> None:
        if self._counted:
            self._bar.total = self._parts * total
            self._bar.update(self._finished * total + done - self._bar.n)
        elif self._parts > 1:
            self._bar.update(0)  # which keeps its clock going
        else:
            self._bar.update(done if done <= self._done else done - self._done)
        self._done = done

    def finish_part(self) -> None:
        self._finished += 1
        if self._parts > 1 and not self._counted:
            self._bar.update()


@contextmanager
def progress(
    label: str, quiet: bool, counted: bool = True, parts: int = 1, unit: str = "it"
) -> Iterator[Meter]:
    """Show the steps that a block reports.

    Unless they are `counted`, their number is unknown. The bar then counts the parts, or just
    rises if there is only one.
    """
    by_parts = parts > 1 and not counted
    total, unit = (parts, "part") if by_parts else (None, unit)
    with bar(label, unit, quiet, total, wait=True) as shown:
        meter = Meter(shown, counted, parts)
        with reporting(meter.advance):
            yield meter
