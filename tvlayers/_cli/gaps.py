"""Solves that leave out the pixels which hold no data."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._public import ROF, ConvergenceWarning
from .files.lazy import Array
from .job import Job
from .pieces import solve_in_pieces
from .scaled import Scaled

# For data that spans 1. So small that the known pixels hardly pull the filling off their values.
FILLING_WEIGHT = 1e-3


def solve_around_gaps(
    job: Job, layer: Any, data: Scaled, parts: Sequence[str] = ("u",)
) -> list[Array]:
    """Return these parts of the solution. What they hold in the gaps means nothing."""
    if "mask" not in layer._refused:
        return solve_in_pieces(job, layer, data, parts)
    whole = replace(data, f=bridged(job, data, float(layer.lam)), known=None, region=None)
    return solve_in_pieces(job, layer, whole, parts)


def bridged(job: Job, data: Scaled, lam: float) -> Array:
    """Return f with its gaps and holes filled from their surroundings, for what takes no mask."""
    if data.known is None:
        return data.f
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # deep in a gap
        plain = replace(data, region=None, background=None, profile=None)
        (u,) = solve_in_pieces(job, ROF(lam, dims=job.dims), plain)
    return np.where(data.known > 0, data.f, u)
