"""The noise in some data: how strong it is at each pixel, and how neighbours are correlated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import correlate1d, uniform_filter
from torch import Tensor

from .blocks import noisy_rows, whole_blocks
from .correlation import Correlation, estimate_correlation, white
from .level import NoiseLevel, estimate_level

_SIDES = {1: 8, 2: 7, 3: 4, 4: 3}
_LEAST_SIDE = 3
_MOST_BLOCKS = 2**15
_MOST_CHANNELS = 256  # more share one level, and so do smaller ones
_LEAST_CHANNEL = 1024
_LEAST_VALUES = 32
_LEAST_BLOCKS = 256
_LEAST_EXPLAINED = 0.4  # coarse detail at the level of fewer blocks than this is taken for texture
_BLURRED = 1.15  # in blurred data, detail with a lower cutoff than this is the scene itself
_ALIKE = 1.25
# By the number of axes, the sides over which a pixel's brightness and its uneven noise are taken.
_BRIGHTNESS_SIDES = {1: 15, 2: 5, 3: 3, 4: 3}
_NOISE_SIDES = {1: 255, 2: 15, 3: 7, 4: 5}


class TooLittleDataError(ValueError):
    """The data are too small, or have too many gaps, to tell their noise."""


@dataclass(frozen=True, eq=False)
class Noise:
    """A model of the noise in data of the shape (batch, channels, *spatial)."""

    levels: Sequence[NoiseLevel]  # one for each channel, or one for all
    correlation: Correlation
    hidden: bool = False  # whether the finest detail may be texture, or may hide coarser noise

    @classmethod
    def white(cls, sigma: float, dims: int) -> "Noise":
        return cls([NoiseLevel.constant(sigma)], white(dims))

    @property
    def is_absent(self) -> bool:
        return not any(level.variances.any() for level in self.levels)

    @property
    def is_additive(self) -> bool:
        """Tell whether each channel's noise is the same everywhere, whatever the signal."""
        return all(level.is_constant and not level.uneven for level in self.levels)

    @property
    def follows_signal(self) -> bool:
        """Tell whether the noise differs much between dark and bright parts."""
        return any(max(level.sigmas) > _ALIKE * min(level.sigmas) for level in self.levels)

    @property
    def is_uniform(self) -> bool:
        """Tell whether one σ describes every channel and brightness, apart from clipping."""
        sigmas = [sigma for level in self.levels for sigma in level.sigmas if sigma]
        even = not any(level.uneven for level in self.levels)
        return even and (not sigmas or max(sigmas) < _ALIKE * min(sigmas))

    @property
    def doubt(self) -> str | None:
        """Say how the data depart from every model of noise, if they do."""
        if self.hidden:
            return "the noise cannot be told from the texture, so only the finest detail counts"
        if any(level.uneven for level in self.levels):
            return (
                "the noise varies in a way that the brightness does not explain, as with outliers "
                "or an uneven gain, so it is measured around each pixel"
            )
        return None

    def of_channels(self, channels: slice) -> "Noise":
        """Return the model of some of the channels."""
        return replace(self, levels=self.levels[channels]) if len(self.levels) > 1 else self

    def reach(self, dims: int) -> int:
        """Return how far from a pixel the values lie on which its σ depends."""
        if any(level.uneven for level in self.levels):
            return _NOISE_SIDES[dims] // 2 + 1
        return 0 if self.is_additive else _BRIGHTNESS_SIDES[dims] // 2

    def sigma_map(self, f: Tensor) -> Tensor:
        """Return the standard deviation at each pixel of f. A NaN in f is left out."""
        return self._map(f, skewed=False)

    def probe_map(self, f: Tensor) -> Tensor:
        """Return what takes the place of σ in Stein's identity.

        Noise that grows with the signal is skewed, and so the variance that counts is the one
        halfway from the local mean to the pixel's own value. Without that, a rule smooths too
        little.
        """
        return self._map(f, skewed=True)

    def raised(self, sigma: Tensor, denoised: Tensor) -> Tensor:
        """Return a `sigma_map`, raised where a first result shows a brightness with more noise.

        The local means of `sigma_map` flatten small bright spots, and so understate their noise.
        """
        sigma = sigma.clone()
        for channel in range(sigma.shape[1]):
            level = self.levels[channel % len(self.levels)]
            if not level.uneven:
                own = np.interp(denoised[:, channel].cpu().numpy(), level.means, level.variances)
                sigma[:, channel].clamp_(min=torch.from_numpy(np.sqrt(own.clip(0))).to(sigma))
        return sigma

    def _map(self, f: Tensor, skewed: bool) -> Tensor:
        dims = f.ndim - 2
        if self.is_additive:
            sigmas = f.new_tensor([math.sqrt(level.variances[0]) for level in self.levels])
            return sigmas.reshape(-1, *[1] * dims).expand(f.shape)
        sigma = torch.empty_like(f)
        for channel in range(f.shape[1]):
            level = self.levels[channel % len(self.levels)]
            planes = f[:, channel].detach().cpu().numpy()
            means = _local_means(planes, _BRIGHTNESS_SIDES[dims])
            variance = np.interp(means, level.means, level.variances)
            if level.uneven:
                variance = _local_variances(planes)
            elif skewed and not level.is_constant:
                slope = np.interp(means, level.means, np.gradient(level.variances, level.means))
                variance += slope * np.nan_to_num(planes - means) / 2
            sigma[:, channel] = torch.from_numpy(np.sqrt(variance.clip(0)))
        return sigma


def estimate_noise(f: Tensor, blurred: bool = False, counts: bool = False) -> Noise:
    """Estimate the noise in f, of the shape (batch, channels, *spatial). NaN are left out.

    If f is `blurred`, all its fine detail is noise. `counts` may be too few to fill a block.
    """
    f, dims = f.detach(), f.ndim - 2
    low, high = float(f.nan_to_num(math.inf).min()), float(f.nan_to_num(-math.inf).max())
    if low >= high:
        return Noise.white(0.0, dims)
    sides = [min(n, _SIDES[dims]) for n in f.shape[2:]]
    if f.numel() < _LEAST_VALUES or math.prod(sides) < 4:
        raise TooLittleDataError("f is too small to tell its noise: give sigma")
    if counts and (sigma := _of_sparse_counts(f)):
        return Noise.white(sigma, dims)
    planes = f.flatten(0, 1).unsqueeze(1)
    apart = f.shape[1] <= _MOST_CHANNELS and f[:, 0].numel() >= _LEAST_CHANNEL
    channels = f.split(1, 1) if apart else [planes]
    most = max(_MOST_BLOCKS // len(channels), 8 * _LEAST_BLOCKS)
    rounding = torch.finfo(torch.promote_types(f.dtype, torch.float32)).eps * max(high, -low)

    def levels_for(correlation: Correlation | None) -> list[NoiseLevel]:
        levels = [_level(channel, sides, most, correlation) for channel in channels]
        if not any(levels):
            raise TooLittleDataError("f has too many gaps to tell its noise: give sigma")
        return [x if x and max(x.sigmas) > rounding else NoiseLevel.constant(0.0) for x in levels]

    correlation = estimate_correlation(planes)
    if blurred and correlation and min(correlation.cutoffs) < _BLURRED:
        correlation = None
    # Small blocks may show white noise between edges that no large block avoids.
    levels = levels_for(white(dims))
    if correlation and not correlation.is_white:
        # Noise is correlated alike at every brightness, but blurred edges lie at only some.
        if all(level.plain_somewhere for level in levels):
            return Noise(levels, white(dims))
        coarse = levels_for(correlation)
        if np.mean([level.explained for level in coarse]) > _LEAST_EXPLAINED:
            return Noise(coarse, correlation)
    if blurred or (correlation and correlation.is_white) or all(level.pure for level in levels):
        return Noise(levels, white(dims))
    return Noise(levels_for(None), white(dims), hidden=True)


def _of_sparse_counts(f: Tensor) -> float | None:
    """Return σ if most of f is zero, and neighbours differ as counts of its least value would."""
    if (f > 0).sum() > (f == 0).sum() or not (f > 0).any():
        return None
    variance = float(f[f > 0].min() * f.nanmean())
    observed = float(f.diff().square().nanmean()) / 2
    return math.sqrt(variance) if variance / _ALIKE < observed < variance * _ALIKE else None


def _level(
    planes: Tensor, sides: Sequence[int], most: int, correlation: Correlation | None
) -> NoiseLevel | None:
    """Return None if too few blocks are whole. Small ones fit between scattered gaps."""
    for shape in (sides, [min(side, _LEAST_SIDE) for side in sides]):
        places = (n - side + 1 for n, side in zip(planes.shape[2:], shape, strict=True))
        drawn, blocks = len(planes) * math.prod(places), whole_blocks(planes, shape, most)
        if len(blocks) >= min(drawn, _LEAST_BLOCKS):
            break
    if len(blocks) < min(drawn, _LEAST_VALUES):
        return None
    if not len(rows := noisy_rows(blocks)):
        return NoiseLevel.constant(0.0)
    values = min(rows.size, math.ceil(planes.numel() * len(rows) / min(drawn, most)))
    return estimate_level(rows, shape, values, correlation)


def _local_variances(planes: np.ndarray) -> np.ndarray:
    """Return the power of the finest detail around each pixel."""
    for axis in (axis for axis in range(1, planes.ndim) if planes.shape[axis] >= _LEAST_SIDE):
        planes = correlate1d(planes, np.array([1, -2, 1]) / math.sqrt(6), axis)
    return _local_means(planes**2, _NOISE_SIDES[planes.ndim - 1])


def _local_means(planes: np.ndarray, side: int) -> np.ndarray:
    window = (1, *[side] * (planes.ndim - 1))
    known = ~np.isnan(planes)
    sums = uniform_filter(np.where(known, planes, 0), window)
    if known.all():
        return sums
    return sums / uniform_filter(known.astype(planes.dtype), window).clip(1e-6)
