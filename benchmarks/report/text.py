"""Figures and tables as Markdown."""

import math
import re
from collections.abc import Iterable, Sequence


def number(value: float) -> str:
    """Three significant digits, without an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:.{max(0, 2 - math.floor(math.log10(abs(rounded) or 1)))}f}"


def duration(seconds: float) -> str:
    units = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))
    unit, size = next((each for each in units if seconds >= each[1]), units[-1])
    return f"{number(seconds / size)} {unit}"


def times(ratio: float) -> str:
    return f"{number(ratio)}×"


def percent(share: float) -> str:
    return "< 0.01%" if share < 1e-4 else f"{float(f'{100 * share:.2g}'):g}%"


def shape(sizes: Iterable[int]) -> str:
    return "×".join(map(str, sizes))


def power_of_ten(error: float) -> str:
    return f"1e{round(math.log10(error))}"


def plain(text: str) -> str:
    """Keeps text from turning into markup."""
    escaped = re.sub(r"[\\`*|\[\]]|\b_|_\b", r"\\\g<0>", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(f"| {' | '.join(plain(str(cell)) for cell in line)} |" for line in lines)
