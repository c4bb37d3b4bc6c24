"""Types of the command's options."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

from .files.memory import UNITS


def _number(kind: type, fits: Callable[[float], bool], expected: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
            if math.isfinite(value) and fits(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise ArgumentTypeError(f"expected {expected}, not {text!r}")

    return parse


finite = _number(float, lambda value: True, "a finite number")
non_negative = _number(float, lambda value: value >= 0, "a finite number, zero or more")
positive = _number(float, lambda value: value > 0, "a finite number above zero")
count = _number(int, lambda value: value > 0, "a whole number above zero")
quality = _number(int, lambda value: 1 <= value <= 100, "a whole number from 1 to 100")
_axis = _number(int, lambda value: True, "the number of an axis, or 'none'")


def channel_axis(text: str) -> float | str:
    return text.lower() if text.lower() in ("auto", "none") else _axis(text)


def spacing(text: str) -> tuple[float, ...]:
    return tuple(positive(part) for part in text.split(","))


def widths(text: str) -> tuple[float, ...]:
    found = tuple(non_negative(part) for part in text.split(","))
    if not any(found):
        raise ArgumentTypeError(f"expected a width above zero along some axis, not {text!r}")
    return found


def bounds(text: str) -> tuple[float, float]:
    """Parse LOW,HIGH. A side that is left open is infinite."""
    try:
        low, high = (
            open_end if side.strip().lower() in ("", "none") else float(side)
            for side, open_end in zip(text.split(","), (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return low, high
    except ValueError:
        pass
    raise ArgumentTypeError(
        f"expected LOW,HIGH in rising order, as in 0,255 or 0,inf, not {text!r}"
    )


def number_or_path(text: str) -> float | Path:
    try:
        float(text)
    except ValueError:
        return Path(text)
    return finite(text)


def motion(text: str) -> tuple[float, float]:
    length, _, angle = text.partition(",")
    return positive(length), finite(angle or "0")


def size(text: str) -> int:
    """Parse a size to bytes. It needs its unit, since `--memory 2` would more likely mean 2G."""
    found = re.fullmatch(r"(\d{1,15}\.?\d*|\.\d+) ?(?:([KMGT])(?:I?B)?|B)", text.strip().upper())
    if not found or not (count := int(float(found[1]) * UNITS.get(found[2], 1))):
        raise ArgumentTypeError(f"expected a size with its unit, such as 500M or 2G, not {text!r}")
    return count


def device(text: str) -> str:
    if not re.fullmatch(r"[a-z]+(:\d+)?", text):
        raise ArgumentTypeError(f"expected a device such as cpu, cuda, cuda:1 or mps, not {text!r}")
    return text
