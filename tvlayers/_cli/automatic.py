"""Weights from the noise, where the user gave none."""

import math
import warnings
from typing import Any

from torch import Tensor

from .._support.progress import reporting
from .._tuning.choose import tune_known
from .._tuning.grain import binned, binning_for
from .._tuning.noise import estimate_sigma
from . import layers, report
from .files import FileError
from .gaps import bridged
from .job import Job
from .scaled import Scaled

_MOST_NOISE = 3  # times the standard deviation of the data


def tuned(layer: Any, job: Job, data: Scaled) -> tuple[Any, str]:
    """The layer with weights for denoising, and how they were chosen."""
    method: Any = job.arguments.method or "sure"
    rule = "SURE" if method == "sure" else "the discrepancy principle"
    sigma, binning = noise(job, data), noise_grain(job, data)
    how = f" (chosen by {rule} for {stated_noise(job, data, sigma)})"
    if binning > 1:
        sigma = estimate_sigma(binned(_with_nan(data), binning), job.dims)
        how = f" (chosen by {rule} at 1/{binning} of the resolution, since the noise is coarse)"
    if sigma == 0:
        return layers.with_strength(layer, 0.0), " (no noise found)"

    f = binned(bridged(job, data, sigma * binning), binning)
    known = None if data.known is None else binned(data.known, binning) == 1
    # With the spacing of the larger pixels, a weight means the same on both grids.
    coarse = layer.replace(spacing=[binning * step for step in layer.options.grid.spacing])
    with report.progress(job.arguments.quiet, counted=False) as meter, reporting(meter.advance):
        meter.begin("choosing weights")
        chosen = tune_known(coarse, f, sigma, method, known)
    return chosen.replace(spacing=layer.options.spacing), how


def noise(job: Job, data: Scaled, least: float = 0.0, cure: str = "a weight") -> float:
    """The standard deviation of the noise in f, if that is white."""
    if stated := job.arguments.sigma:
        values = data.f if data.known is None or not data.known.any() else data.f[data.known > 0]
        spread = float(values.std(correction=0)) * data.to_user
        if stated > _MOST_NOISE * spread > 0:
            raise FileError(
                job.source,
                f"varies by only {spread:.3g}, far less than --sigma {stated:g}; {data.units}",
            )
        return stated / data.to_user
    try:
        return max(estimate_sigma(_with_nan(data), job.dims), least)
    except ValueError:
        cause = "is too small" if data.known is None else "has too many gaps"
        raise FileError(job.source, f"{cause} to tell its noise; give {cure}") from None


def stated_noise(job: Job, data: Scaled, sigma: float) -> str:
    return f"{'' if job.arguments.sigma else 'an estimated '}--sigma {sigma * data.to_user:.3g}"


def noise_grain(job: Job, data: Scaled) -> int:
    """The side of the cells over which the noise must be averaged to look white."""
    if job.arguments.sigma or job.dims != 2:
        return 1
    binning = binning_for(_with_nan(data), job.picture.lossy)
    if binning is None and job.picture.lossy:
        warnings.warn(
            "it is compressed, and its noise cannot be told from its texture; "
            "if too much is left, give --sigma or a larger weight",
            stacklevel=1,
        )
    return binning or 1


def _with_nan(data: Scaled) -> Tensor:
    return data.f if data.known is None else data.f.masked_fill(data.known == 0, math.nan)
