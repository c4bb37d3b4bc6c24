"""The two rules. Each finds one factor per weight, as base-2 logarithms."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize

Score = Callable[[np.ndarray], float]

_MOST_DOUBLINGS = 60
_USUAL_RESIDUAL = 0.75  # at the best weights, as a share of the noise's variance
_REACH = 6  # doublings, either way from the start
_SETTLED_RISK = 2e-4  # about 0.005 dB on a photograph
_MOST_TRIALS = 20  # per weight


def discrepancy(residual: Score, count: int, variance: float) -> np.ndarray:
    """The common factor at which the residual is as large as the noise."""
    along = cache(lambda x: residual(np.full(count, x)))
    target = _reachable(1.0, variance)
    low, high = _bracket(along, target)
    root = high if low == high else brentq(lambda x: along(x) - target, low, high, xtol=2e-3)
    return np.full(count, root)


def sure(risk: Score, residual: Score, count: int, variance: float) -> np.ndarray:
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
    return minimize(risk, start, method="Nelder-Mead", bounds=bounds, options=options).x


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
