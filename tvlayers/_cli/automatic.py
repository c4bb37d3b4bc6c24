"""Weights from the noise, where the user gave none."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from .._layer.shapes import canonical
from .._support.progress import reporting
from .._tuning.choose import tune_for
from .._tuning.noise import Noise, TooLittleDataError, estimate_noise
from .._tuning.observation import ObservedData
from . import layers, report
from .files import FileError
from .gaps import bridged
from .job import Job
from .scaled import Scaled

_MOST_NOISE = 3  # times the standard deviation of the data
_MOST_LISTED = 4  # channels
# A blur is never known exactly, so data without noise must not be taken at their word.
_LEAST_NOISE = 1e-3  # about that of rounding to 8 bits
_LEAST_NOISE_IF_LOSSY = 5e-3  # compression errs in ways that a noise estimate cannot see


class AutomaticWeight(NamedTuple):
    layer: Any
    how: str = ""  # empty if the user gave the weights
    profile: Tensor | None = None  # see `Scaled`


def for_denoising(layer: Any, job: Job, data: Scaled) -> AutomaticWeight:
    """Choose the weights. With least squares they follow the noise, if that is not uniform."""
    noise = noise_in(job, data)
    if job.holds_counts:
        return _chosen(layer, job, data, _observation(data), None if noise.is_absent else noise)
    if noise.is_absent:
        return AutomaticWeight(layers.with_strength(layer, 0.0), " (no noise found)")
    sigma = sigma_map(data, noise)
    typical, profile = root_mean_square(data, sigma), None
    if not noise.is_uniform:
        if layer.options.couple_channels:
            sigma = sigma.square().mean(-job.dims - 1, keepdim=True).sqrt()
        profile = sigma / typical
    # With its gaps bridged the picture serves every model, and its solves are quick.
    filled = ObservedData(bridged(job, data, typical), known=data.known, profile=profile)
    return _chosen(layer, job, data, filled, noise)._replace(profile=profile)


def for_deblurring(
    layer: Any, job: Job, data: Scaled, padded: Scaled, kernel: Tensor
) -> AutomaticWeight:
    """Choose the weights for the solve of `padded`, which is the data with a masked margin."""
    noise = noise_in(job, data)
    least = _LEAST_NOISE_IF_LOSSY if job.picture.lossy else _LEAST_NOISE
    faint = noise.is_absent or root_mean_square(data, sigma_map(data, noise)) < least
    if faint and not job.arguments.sigma:
        noise = Noise.white(least, job.dims)
    seen = replace(_observation(padded), kernel=kernel[None, None])
    return _chosen(layer, job, data, seen, noise)


def _observation(data: Scaled) -> ObservedData:
    return ObservedData(data.f, data.known, data.background)


def _chosen(
    layer: Any, job: Job, data: Scaled, seen: ObservedData, noise: Noise | None
) -> AutomaticWeight:
    method, shape = job.arguments.method or "sure", seen.f.shape
    with report.progress(job.arguments.quiet, counted=False) as meter, reporting(meter.advance):
        meter.begin("choosing weights")
        layer = tune_for(layer, seen.each(lambda x: canonical(x, shape, job.dims)), noise, method)
    if noise is None:
        return AutomaticWeight(layer, " (chosen by cross-validation)")
    rule = "SURE" if method == "sure" else "the discrepancy principle"
    follows = "" if seen.profile is None else "; scaled at each pixel by its noise"
    return AutomaticWeight(layer, f" (chosen by {rule} for {described(job, data, noise)}{follows})")


def noise_in(job: Job, data: Scaled, cure: str = "a weight") -> Noise:
    """Return the noise that the user states, or else an estimate. Warn if that is in doubt."""
    if stated := job.arguments.sigma:
        values = data.f if data.known is None or not data.known.any() else data.f[data.known > 0]
        spread = float(values.std(correction=0)) * data.to_user
        if stated > _MOST_NOISE * spread > 0:
            raise FileError(
                job.source,
                f"varies by only {spread:.3g}, far less than --sigma {stated:g}; {data.units}",
            )
        return Noise.white(stated / data.to_user, job.dims)
    try:
        blurred = job.kernel is not None
        noise = estimate_noise(_with_nan(data), blurred, counts=job.holds_counts)
    except TooLittleDataError:
        cause = "is too small" if data.known is None else "has too many gaps"
        raise FileError(job.source, f"{cause} to tell its noise; give {cure}") from None
    if noise.doubt and not noise.is_absent:
        warnings.warn(f"{noise.doubt}; if too much is left, give {cure}", stacklevel=1)
    return noise


def sigma_map(data: Scaled, noise: Noise) -> Tensor:
    """Return the standard deviation of the noise at each pixel of f."""
    return noise.sigma_map(_with_nan(data)).reshape(data.f.shape)


def root_mean_square(data: Scaled, values: Tensor) -> float:
    return float((values if data.known is None else values[data.known > 0]).square().mean().sqrt())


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


def _with_nan(data: Scaled) -> Tensor:
    return canonical(_observation(data).signal(), data.f.shape, data.dims)
