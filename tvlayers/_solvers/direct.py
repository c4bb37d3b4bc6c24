"""One-dimensional ROF, exactly and in linear time, by dynamic programming (Johnson 2013).

Going right, the derivative of the best energy so far is kept as a function of the last value. It
is piecewise linear and clipped to ± the weight, and where it is clipped the signal jumps.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

SAMPLES_PER_THREAD = 1 << 15


def _denoise_rows(f: np.ndarray, weight: np.ndarray, u: np.ndarray) -> None:
    n = f.shape[1]
    knots = np.empty((2 * n + 2, 3))  # position, and the change of slope and intercept there
    bounds = np.empty((n, 2))
    for row in range(len(f)):
        # No larger weight changes the result, and a huge one would swamp f in the sums below.
        ceiling = 0.0
        for i in range(n):
            ceiling += 2 * abs(np.float64(f[row, i]) - f[row, 0]) + 0 * weight[row, i]
        if not ceiling < np.inf:
            u[row] = np.nan
            continue
        first, last, before = n + 1, n, 0.0
        for i in range(n):
            limit = min(np.float64(weight[row, i]), ceiling) if i < n - 1 else 0.0
            slope, intercept = 1.0, -before - f[row, i]
            while first <= last and slope * knots[first, 0] + intercept < -limit:
                slope, intercept = slope + knots[first, 1], intercept + knots[first, 2]
                first += 1
            bounds[i, 0] = bounds[i, 1] = (-limit - intercept) / slope
            if limit == 0:
                first, last, before = n + 1, n, 0.0
                continue
            first -= 1
            knots[first, 0], knots[first, 1] = bounds[i, 0], slope
            knots[first, 2] = intercept + limit
            slope, intercept = 1.0, before - f[row, i]
            while last > first and slope * knots[last, 0] + intercept > limit:
                slope, intercept = slope - knots[last, 1], intercept - knots[last, 2]
                last -= 1
            bounds[i, 1] = (limit - intercept) / slope
            last += 1
            knots[last, 0], knots[last, 1], knots[last, 2] = bounds[i, 1], -slope, limit - intercept
            before = limit
        value = 0.0
        for i in range(n - 1, -1, -1):
            value = min(max(value, bounds[i, 0]), bounds[i, 1])
            u[row, i] = value


@cache
def _compiled() -> Callable[..., None]:
    import numba  # slow to import, and only this solver needs it

    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **settings)(_denoise_rows)
    except RuntimeError:  # no folder is writable
        return numba.njit(**settings)(_denoise_rows)


def denoise_rows(f: np.ndarray, weight: np.ndarray, threads: int) -> np.ndarray:
    """Minimises ½‖u - f‖² + Σ weight[i] |u[i + 1] - u[i]| for each row."""
    kernel, u = _compiled(), np.empty_like(f)
    threads = min(threads, len(f), f.size // SAMPLES_PER_THREAD)
    if threads <= 1:
        kernel(f, weight, u)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(kernel, *(np.array_split(each, threads) for each in (f, weight, u))))
    return u
