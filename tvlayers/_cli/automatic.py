"""Weights from the noise, where the user gave none."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._layer.shapes import canonical
from .._tuning.choose import tune_for
from .._tuning.noise import Noise
from .._tuning.observation import ObservedData
from . import footprint, layers, report
from .files.lazy import Array
from .gaps import bridged
from .job import Job
from .noise import described, noise_in, sigma_map, typical_sigma
from .sample import cropped, sampled
from .scaled import Scaled, with_margin

# A blur is never known exactly, so data without noise must not be taken at their word.
_LEAST_NOISE = 1e-3  # about that of rounding to 8 bits
_LEAST_NOISE_IF_LOSSY = 5e-3  # compression errs in ways that a noise estimate cannot see
_CROP_ITERATIONS = 1000  # of a trial; the weights that are too small would take ten times as many


class AutomaticWeight(NamedTuple):
    layer: Any
    how: str = ""  # empty if the user gave the weights
    profile: Array | None = None  # see `Scaled`


def for_denoising(layer: Any, job: Job, data: Scaled) -> AutomaticWeight:
    """Choose the weights. With least squares they follow the noise, if that is not uniform."""
    sample = sampled(data)
    noise = noise_in(job, sample)
    if job.holds_counts or not noise.is_absent:
        footprint.check_tuning(job, layer, sample)
    if job.holds_counts:
        return _chosen(layer, job, data, _observation(sample), None if noise.is_absent else noise)
    if noise.is_absent:
        return AutomaticWeight(layers.with_strength(layer, 0.0), " (no noise found)")
    typical = typical_sigma(sample, noise)

    def profile_of(some: Scaled) -> Array:
        sigma = sigma_map(some, noise)
        if layer.options.couple_channels:
            sigma = some.over_channels(_root_mean_square, sigma)
        return sigma / typical

    # With its gaps bridged the picture serves every model, and its solves are quick.
    f = sample.tensor(bridged(job, sample, typical))
    profile = None if noise.is_uniform else sample.tensor(profile_of(sample))
    known = None if sample.known is None else sample.tensor(sample.known)
    filled = ObservedData(f, known=known, profile=profile)
    chosen = _chosen(layer, job, data, filled, noise)
    return chosen if noise.is_uniform else chosen._replace(profile=profile_of(data))


def _root_mean_square(sigma: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(sigma).mean(-1, keepdims=True))


def for_deblurring(layer: Any, job: Job, data: Scaled, kernel: Tensor) -> AutomaticWeight:
    """Choose the weights for a solve of the data with a masked margin."""
    sample = sampled(data)
    noise = noise_in(job, sample)
    least = _LEAST_NOISE_IF_LOSSY if job.picture.lossy else _LEAST_NOISE
    faint = noise.is_absent or typical_sigma(sample, noise) < least
    if faint and not job.arguments.sigma:
        noise = Noise.white(least, job.dims)
    # Of a single picture that fits, `tune` itself takes a few tiles.
    is_picture = job.dims <= 2 and math.prod(sample.f.shape[: -job.dims - 1]) == 1
    crop = sample if is_picture else cropped(data)
    padded, _ = with_margin(crop, kernel.shape)
    footprint.check_tuning(job, layer, padded)
    seen = replace(_observation(padded), kernel=kernel[None, None])
    if is_picture or crop is data or layer.options.iterations:
        return _chosen(layer, job, data, seen, noise)
    bounded = layer.replace(solver="adaptive", iterations=_CROP_ITERATIONS, tol=None)
    chosen = _chosen(bounded, job, data, seen, noise)
    return chosen._replace(layer=layer.replace(**layers.weights_of(chosen.layer)))


def _observation(data: Scaled) -> ObservedData:
    loaded = data.each(data.tensor)
    return ObservedData(loaded.f, loaded.known, loaded.background)


def _chosen(
    layer: Any, job: Job, data: Scaled, seen: ObservedData, noise: Noise | None
) -> AutomaticWeight:
    method, shape = job.method, seen.f.shape
    with report.progress("choosing weights", job.arguments.quiet, counted=False):
        layer = tune_for(layer, seen.each(lambda x: canonical(x, shape, job.dims)), noise, method)
    if noise is None:
        return AutomaticWeight(layer, " (chosen by cross-validation)")
    rule = "SURE" if method == "sure" else "the discrepancy principle"
    follows = "" if seen.profile is None else "; scaled at each pixel by its noise"
    return AutomaticWeight(layer, f" (chosen by {rule} for {described(job, data, noise)}{follows})")
