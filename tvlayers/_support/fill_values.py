"""Finds the values that stand for missing data where nothing declares them."""

import numpy as np

USUAL = (-999, -9999, -99999, -999999, -32767, -32768)
# Beside a value that is this many spans away, float32 keeps only three digits of the others.
FAR = 1e4
_MOST_FILLS = 32  # at each end; they lie FAR apart, and float32 spans only 76 decades


def fill_values(values: np.ndarray) -> list[float]:
    """Return the extremes of some finite values that lie too far from the rest to be measured.

    Such a value is FAR times the span of the rest away from it, or one span if it is a USUAL one.
    The rest must not be constant, as the picture may then be a drawing in two values.
    It is never small, since a clean picture may be a plateau of ones beside rounding errors.
    """
    if not values.size:
        return []
    low, high = float(values.min()), float(values.max())
    usual = [float(value) for value in USUAL if low in USUAL and (values == value).any()]
    for ends in ([low], [high], [low, high], usual):
        if not ends or min(map(abs, ends)) < abs(USUAL[0]):
            continue
        rest = values[~np.isin(values, ends)]
        if rest.size and all(_is_apart(end, float(rest.min()), float(rest.max())) for end in ends):
            return ends + fill_values(rest)
    return []


def telling_values(values: np.ndarray) -> np.ndarray:
    """Return the few of some finite values that `fill_values` looks at, to sum up large data."""
    distinct = np.unique(values)
    kept = np.isin(distinct, USUAL)
    kept[:_MOST_FILLS] = kept[-_MOST_FILLS:] = True
    return distinct[kept]


def _is_apart(value: float, low: float, high: float) -> bool:
    distance = max(low - value, value - high)
    return distance > (1 if value in USUAL else FAR) * (high - low) > 0
