"""The noise in the data: its model, its level at each pixel, and its description."""

import warnings

import numpy as np
import torch
from torch import Tensor

from .._layer.shapes import canonical
from .._tuning.noise import Noise, TooLittleDataError, estimate_noise
from .files import FileError
from .files.lazy import Array, Box, computed, load, local, sizes
from .job import Job
from .scaled import Scaled

_MOST_NOISE = 3  # times the standard deviation of the data
_MOST_LISTED = 4  # channels


def noise_in(job: Job, data: Scaled, cure: str = "a weight") -> Noise:
    """Return the noise that the user states, or else its estimate from a sample of the data.

    Warn if that is in doubt.
    """
    if stated := job.arguments.sigma:
        spread = float(_where_known(data, data.f).std(correction=0)) * data.to_user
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
        maps = (_planes(load(x, box), data.dims) for x in (sigma, u))
        return noise.of_channels(box[-data.dims - 1]).raised(*maps).reshape(sizes(box)).numpy()

    return computed(u.shape, u.dtype, of_box)


def typical_sigma(sample: Scaled, noise: Noise) -> float:
    """Return the root mean square of the noise."""
    return float(_where_known(sample, sigma_map(sample, noise)).square().mean().sqrt())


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


def _where_known(data: Scaled, array: Array) -> Tensor:
    """Load an array's values at the pixels where f is known, or at all if it is known nowhere."""
    values = data.tensor(array)
    if data.known is None or not data.known.any():
        return values
    return values[data.tensor(data.known) > 0]


def _planes(values: np.ndarray, dims: int) -> Tensor:
    return canonical(torch.from_numpy(values.copy()), torch.Size(values.shape), dims)


def _signal(data: Scaled) -> Array:
    """Return f less its background, with NaN where it is not known."""
    signal = data.without_background()
    return signal if data.known is None else np.where(data.known > 0, signal, np.nan)
