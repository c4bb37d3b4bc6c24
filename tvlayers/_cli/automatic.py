"""Weights from the noise, where the user gave none."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._layer.shapes import canonical
from .._tuning.choose import tune_for
from .._tuning.noise import Noise, TooLittleDataError, estimate_noise
from .._tuning.observation import ObservedData
from . import footprint, layers, report
from .files import FileError
from .files.lazy import Array, Box, computed, local, part, sizes
from .gaps import bridged
from .job import Job
from .sample import cropped, sampled
from .scaled import Scaled, with_margin

_MOST_NOISE = 3  # times the standard deviation of the data
_MOST_LISTED = 4  # channels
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
    filled = ObservedData(f, known=_observation(sample).mask, profile=profile)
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


def noise_in(job: Job, data: Scaled, cure: str = "a weight") -> Noise:
    """Return the noise that the user states, or else its estimate from a sample of the data.

    Warn if that is in doubt.
    """
    if stated := job.arguments.sigma:
        f, known = data.tensor(data.f), _observation(data).mask
        values = f if known is None or not known.any() else f[known > 0]
        spread = float(values.std(correction=0)) * data.to_user
        if stated > _MOST_NOISE * spread > 0:
            raise FileError(
                job.source,
                f"varies by only {spread:.3g}, far less than --sigma {stated:g}; {data.units}",
            )
        return Noise.white(stated / data.to_user, job.dims)
    try:
        blurred = job.kernel is not None
        signal = canonical(data.tensor(_signal(data)), data.f.shape, data.dims)
        noise = estimate_noise(signal, blurred, counts=job.holds_counts)
    except TooLittleDataError:
        cause = "is too small" if data.known is None else "has too many gaps"
        raise FileError(job.source, f"{cause} to tell its noise; give {cure}") from None
    if noise.doubt and not noise.is_absent:
        warnings.warn(f"{noise.doubt}; if too much is left, give {cure}", stacklevel=1)
    return noise


def sigma_map(data: Scaled, noise: Noise) -> Array:
    """Return the standard deviation of the noise at each pixel of f."""

    def of_box(signal: np.ndarray, box: Box) -> np.ndarray:
        f = _planes(signal, data.dims)
        return noise.of_channels(box[-data.dims - 1]).sigma_map(f).reshape(signal.shape).numpy()

    return local(of_box, _signal(data), [noise.reach(data.dims)] * data.dims)


def raised(data: Scaled, noise: Noise, sigma: Array, u: Array) -> Array:
    """Return a `sigma_map`, raised where the result u shows a brightness with more noise."""

    def of_box(box: Box) -> np.ndarray:
        maps = (_planes(part(x, box), data.dims) for x in (sigma, u))
        return noise.of_channels(box[-data.dims - 1]).raised(*maps).reshape(sizes(box)).numpy()

    return computed(u.shape, u.dtype, of_box)


def typical_sigma(sample: Scaled, noise: Noise) -> float:
    """Return the root mean square of the noise."""
    sigma, known = sample.tensor(sigma_map(sample, noise)), _observation(sample).mask
    return float((sigma if known is None else sigma[known > 0]).square().mean().sqrt())


def described(job: Job, data: Scaled, noise: Noise) -> str:
    """Say what the noise is, in the units of --sigma."""

    def number(sigma: float) -> str:
        return f"{sigma * data.to_user:.3g}"

    if job.arguments.sigma:
        return f"--sigma {number(noise.levels[0].sigmas[0])}"
    sigmas = [sigma for level in noise.levels for sigma in level.sigmas]
    if len(sigmas) == 1 or noise.is_uniform:
        noisy = [sigma for sigma in sigmas if sigma]
        parts = [f"an estimated --sigma {number(sum(noisy) / len(noisy))}"]
    elif len(noise.levels) > _MOST_LISTED:
        parts = [f"estimated noise between {number(min(sigmas))} and {number(max(sigmas))}"]
    else:
        listed = (" to ".join(map(number, level.sigmas)) for level in noise.levels)
        parts = [f"estimated noise of {' / '.join(listed)}"]
        parts[0] += " by channel" * (len(noise.levels) > 1)
        parts[0] += " from dark to bright" * (len(sigmas) > len(noise.levels))
    if not noise.correlation.is_white:
        along = (f"{max(each, 0):.2f}" for each in noise.correlation.of_neighbours())
        parts.append(f"correlated by {' and '.join(along)} between neighbours")
    if any(level.clipped for level in noise.levels):
        parts.append("clipped")
    return ", ".join(parts)


def _planes(values: np.ndarray, dims: int) -> Tensor:
    return canonical(torch.from_numpy(values.copy()), torch.Size(values.shape), dims)


def _signal(data: Scaled) -> Array:
    """Return f less its background, with NaN where it is not known."""
    signal = data.f if data.background is None else data.f - data.background
    return signal if data.known is None else np.where(data.known > 0, signal, np.nan)
