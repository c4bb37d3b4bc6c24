"""The rules. Each finds one factor per weight, as base-2 logarithms."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize

from .._support.notices import warn

Score = Callable[[np.ndarray], float]
Measure = Callable[[np.ndarray], tuple[float, float]]  # the residual and the divergence

_MOST_DOUBLINGS = 60
_USUAL_RESIDUAL = 0.75  # at the best weights, as a share of the noise's variance
_REACH = 6  # doublings, either way from the start
_SETTLED_RISK = 2e-4  # about 0.005 dB on a photograph
_MOST_TRIALS = 20  # per weight
_MOST_WEIGHTS = 10  # for an inverse problem; each takes two solves
_STRIDE = 1.5  # doublings
_MOST_JUMP = 6
_ALL_FITTED = 0.95  # a divergence
_TINY = 1e-12


def discrepancy(residual: Score, count: int, variance: float, start: int) -> np.ndarray:
    """The common factor at which the residual is as large as the noise."""
    along = cache(lambda x: residual(np.full(count, start + x)))
    target = _reachable(1.0, variance)
    low, high = _bracket(along, target)
    root = high if low == high else brentq(lambda x: along(x) - target, low, high, xtol=2e-3)
    return np.full(count, start + root)


def sure(measure: Measure, residual: Score, count: int, variance: float) -> np.ndarray:
    """The factors of least estimated risk.

    The risk is level far from its minimum, so the residual, which only grows, finds the start.
    Both searches only compare values, so that rounding in the data does not move the result.
    """
    along = cache(lambda x: residual(np.full(count, x)))
    low, high = _bracket(along, _reachable(_USUAL_RESIDUAL, variance))
    start = np.full(count, (low + high) / 2)
    options = {
        "initial_simplex": np.vstack([start, start + np.diag([0.5, *[-1.0] * (count - 1)])]),
        "xatol": 0.1 if count == 1 else 1.0,  # a second weight often hardly matters
        "fatol": _SETTLED_RISK,
        "maxfev": _MOST_TRIALS * count,
    }
    bounds = [(x - _REACH, x + _REACH) for x in start]
    return minimize(
        lambda x: _stein(*measure(x)), start, method="Nelder-Mead", bounds=bounds, options=options
    ).x


def common_factor(measure: Measure, count: int, start: float, knows_level: bool) -> np.ndarray:
    """The common factor of least estimated risk in the data, for a few costly solves.

    Unless it `knows_level` of the noise, the risk is that of generalised cross-validation (Golub,
    Heath and Wahba 1979), and `start` is for a guess at that level.
    """
    found: dict[float, tuple[float, float]] = {}

    def risk(x: float) -> float:
        if x not in found:
            found[x] = measure(np.full(count, x))
        return (_stein if knows_level else _cross_validation)(*found[x])

    if not knows_level:  # the residual of a first solve tells it better
        residual, divergence = measure(np.full(count, start))
        jump = math.log2(max(residual, _TINY) / max(1 - divergence, 1 - _ALL_FITTED)) / 2
        if abs(jump) < _STRIDE:
            found[start] = residual, divergence
        else:
            start += min(max(jump, -_MOST_JUMP), _MOST_JUMP)
    most = _MOST_WEIGHTS - (not knows_level and not found)

    # The start is rather too large. That is the safe side, as the risk is level at small weights.
    risk(start), risk(start - _STRIDE)
    while len(found) < most:
        tried, best = sorted(found), min(found, key=risk)
        if best == tried[-1] or found[tried[-1]][1] > _ALL_FITTED:
            risk(tried[-1] + _STRIDE * (1 + (len(found) > 3)))
        elif best != tried[0]:
            low, high = tried[tried.index(best) - 1], tried[tried.index(best) + 1]
            if high - low < 1.6 * _STRIDE:
                break
            risk((best + (low if best - low >= high - best - 1e-9 else high)) / 2)
        elif found[best][1] > _ALL_FITTED:  # a smaller weight changes nothing
            break
        elif best < start - 2 * _REACH or len(found) == most - 1:
            warn(
                "the smallest weight that was tried fits best: the data have next to no noise, or "
                "noise that is not independent from value to value"
            )
            break
        else:
            risk(best - _STRIDE * (1 + (len(found) > 3)))
    return np.full(count, _lowest({x: risk(x) for x in found}))


def _lowest(risks: dict[float, float]) -> float:
    """Return the vertex of the parabola through the lowest risk and its two neighbours."""
    tried = sorted(risks)
    at = min(range(len(tried)), key=lambda index: risks[tried[index]])
    if at in (0, len(tried) - 1):
        return tried[at]
    three = tried[at - 1 : at + 2]
    curve, slope, _ = np.polyfit(three, [risks[x] - risks[tried[at]] for x in three], 2)
    return -slope / (2 * curve) if curve > 0 else tried[at]


def _stein(residual: float, divergence: float) -> float:
    return residual + 2 * divergence - 1


def _cross_validation(residual: float, divergence: float) -> float:
    return residual / max(1 - divergence, _TINY) ** 2


def _reachable(residual: float, variance: float) -> float:
    """Data that is all noise may vary less than the noise should."""
    return min(residual, 0.995 * variance)


def _bracket(residual: Callable[[float], float], target: float) -> tuple[float, float]:
    """Neighbouring integers between which the residual meets the target.

    If it levels off below the target, both are the place where it does.
    """
    step = 1 if residual(0) < target else -1
    for here in range(0, step * _MOST_DOUBLINGS, step):
        now, then = residual(here), residual(here + step)
        if not math.isfinite(then):
            break
        if (now < target) != (then < target):
            return min(here, here + step), max(here, here + step)
        if step > 0 and then < 1.001 * now and now > 0.01 * target:
            return here, here
    raise ValueError("no weight leaves a residual the size of the noise: check sigma and spacing")
