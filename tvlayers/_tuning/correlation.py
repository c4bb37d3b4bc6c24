"""How the noise of neighbours is correlated, read from the spectrum of the flattest blocks.

Resampling, compression and optics make noise coarser than a pixel. Texture is coarse too, but its
spectrum keeps rising toward low frequencies, while that of noise levels off. So the spectrum is
fitted as the sum of white noise, low-pass noise and a power law.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import nnls
from torch import Tensor

from .blocks import by_brightness, flattest, noisy_rows, whole_blocks

_SIDES = {1: 32, 2: 16, 3: 8, 4: 5}
_MOST_VALUES = 2**19
_LEAST_SIDE = 4  # of an axis along which a correlation is looked for
_LEAST_BLOCKS = 8
_ENOUGH_BLOCKS = 32  # with fewer side by side, any texture may look as even as noise
_LEAST_WAVES = 14
_ROUNDING = 1e-14  # of the power in data that span one
_CUTOFFS = (math.inf, *(4.0 * 0.94**step for step in range(35)))  # in radians per pixel
_ORDERS = (2, 8)  # a Gaussian filter, and one as steep as zero-filling
_FREQUENCIES = 128
_TEXTURE_EXPONENTS = (2.0, 3.5)
_FLOOR = 0.1  # of the mean power; what is weaker hardly affects a weight, and is fitted loosely

# These tell noise from texture. They were set on photographs with and without added noise.
_WHITE_MISFIT = 0.08
_LEAST_WHITE_SHARE = 0.1
_LEAST_SHARE = 0.65
_MOST_SPREAD = 0.5


@dataclass(frozen=True)
class Correlation:
    """A share of the noise is white. The rest has the spectrum exp(-Σ (ω / cutoff)^order)."""

    cutoffs: tuple[float, ...]  # one for each axis
    order: int = 2
    white: float = 1.0

    @property
    def is_white(self) -> bool:
        return self.white == 1

    def of_neighbours(self) -> list[float]:
        """Return the correlation of next neighbours along each axis."""
        return [(1 - self.white) * _covariance(c, self.order, 2)[0, 1] for c in self.cutoffs]

    def covariance(self, sides: Sequence[int]) -> np.ndarray:
        """Return the matrix of correlations between the pixels of a block."""
        axes = (_covariance(c, self.order, n) for c, n in zip(self.cutoffs, sides, strict=True))
        coarse = reduce(np.kron, axes)
        return self.white * np.eye(len(coarse)) + (1 - self.white) * coarse

    def imposed_on(self, white: np.ndarray) -> np.ndarray:
        """Filter white noise along its last axes, so that it has this correlation."""
        if self.is_white:
            return white
        axes = range(-len(self.cutoffs), 0)
        spectra = (
            _spectrum(cutoff, self.order, white.shape[axis])
            for cutoff, axis in zip(self.cutoffs, axes, strict=True)
        )
        power = self.white + (1 - self.white) * reduce(np.multiply.outer, spectra)
        return np.fft.ifftn(np.fft.fftn(white, axes=axes) * np.sqrt(power), axes=axes).real


def white(dims: int) -> Correlation:
    return Correlation((math.inf,) * dims)


def estimate_correlation(planes: Tensor) -> Correlation | None:
    """Return that of (planes, 1, *spatial), or None if the finest detail may all be texture."""
    spectrum, plain = _measured(planes), white(planes.ndim - 2)
    if spectrum is None:
        return plain
    as_white = _fit(spectrum, plain.cutoffs, _ORDERS[0])
    if as_white.misfit < _WHITE_MISFIT:
        return plain if as_white.share > _LEAST_WHITE_SHARE else None
    if planes.numel() < _ENOUGH_BLOCKS * math.prod(spectrum.sides):
        return None
    best = min(_best_fit(spectrum, order) for order in _ORDERS)
    levels_off = best.misfit < as_white.misfit / 2 and best.share > _LEAST_SHARE
    if levels_off and spectrum.spread < _MOST_SPREAD:
        return Correlation(best.cutoffs, best.order, best.white)
    return None


class _Spectrum(NamedTuple):
    sides: list[int]  # of a block
    used: np.ndarray  # which of a block's coefficients
    frequency: np.ndarray  # of each one that is used
    power: np.ndarray  # likewise, with a mean of one
    spread: float  # of the logarithm of the flat blocks' power


class _Fit(NamedTuple):
    misfit: float
    share: float  # of the noise in the spectrum; the rest is texture
    cutoffs: tuple[float, ...]
    order: int
    white: float


def _measured(planes: Tensor) -> _Spectrum | None:
    """Return the spectrum of the flat blocks, unless there are too few.

    Noise puts a floor under the blocks of one brightness, on which the flat ones gather. The
    brightnesses where that floor is sharpest are the ones that are measured.
    """
    spatial = planes.shape[2:]
    sides = [min(n, _SIDES[max(1, sum(n > 1 for n in spatial))]) for n in spatial]
    size = math.prod(sides)
    rows = noisy_rows(whole_blocks(planes, sides, _MOST_VALUES // size))
    # Stripes, and edges along an axis, have all their power at index zero of another axis.
    index = np.indices(sides).reshape(len(sides), -1)
    used = (index[np.array(sides) >= _LEAST_SIDE] > 0).all(0) & (index.sum(0) > 1)
    if min(len(rows), planes.numel() // size) < _LEAST_BLOCKS or used.sum() < _LEAST_WAVES:
        return None
    waves = ((rows - rows.min()) / np.ptp(rows)).reshape(-1, *sides)
    for side in sides:
        waves = np.tensordot(waves, _cosines(side), (1, 0))
    power = waves.reshape(len(rows), -1)[:, used] ** 2 + _ROUNDING
    shares = power / power.mean(1, keepdims=True)
    energy = np.log(power @ (1 / (shares.mean(0) + 3 * _FLOOR)))

    def spread(group: np.ndarray) -> float:
        return float(np.ptp(np.quantile(energy[group], [0.03, 0.3])))

    groups = by_brightness(rows.mean(1), min(8, planes.numel() // (_LEAST_BLOCKS * size)))
    groups = [group for group in groups if len(group) >= len(rows) / 16]
    groups = sorted(groups, key=spread)[: math.ceil(len(groups) / 3)]
    kept = np.concatenate([flattest(group, energy, _LEAST_BLOCKS) for group in groups])
    frequency = np.linalg.norm(math.pi * index.T / sides, axis=1)[used]
    return _Spectrum(sides, used, frequency, shares[kept].mean(0), spread(groups[0]))


def _best_fit(spectrum: _Spectrum, order: int) -> _Fit:
    """Search for one cutoff for all the axes, and then for each axis' own."""
    long = np.array(spectrum.sides) >= _LEAST_SIDE
    cutoffs = (math.inf,) * len(long)
    for axes in (long, *np.diag(long)[long], *np.diag(long)[long]):
        tried = (tuple(np.where(axes, cutoff, cutoffs).tolist()) for cutoff in _CUTOFFS)
        best = min(_fit(spectrum, each, order) for each in tried)
        cutoffs = best.cutoffs
    return best


def _fit(spectrum: _Spectrum, cutoffs: tuple[float, ...], order: int) -> _Fit:
    """Find how much there is of each noise and of texture, by least relative error."""
    axes = (_power(c, order, n) for c, n in zip(cutoffs, spectrum.sides, strict=True))
    coarse = reduce(np.multiply.outer, axes).ravel()[spectrum.used]
    texture = [spectrum.frequency**-exponent for exponent in _TEXTURE_EXPONENTS]
    columns = np.column_stack([np.ones_like(coarse), coarse, *texture])
    fitted = spectrum.power
    for _ in range(2):
        scale = fitted + _FLOOR
        amounts, _ = nnls(columns / scale[:, None], spectrum.power / scale, maxiter=100)
        fitted = columns @ amounts
    misfit = np.mean(np.log((spectrum.power + _FLOOR) / (fitted + _FLOOR)) ** 2)
    share = (columns[:, :2] @ amounts[:2]).sum() / fitted.sum()
    white = amounts[0] / amounts[:2].sum() if amounts[1] and min(cutoffs) < math.inf else 1.0
    return _Fit(float(misfit), float(share), cutoffs, order, float(white))


def _spectrum(cutoff: float, order: int, size: int) -> np.ndarray:
    """Return the power along one axis at the frequencies of an FFT. Its mean is one."""
    power = np.exp(-((2 * math.pi * np.fft.fftfreq(size) / cutoff) ** order))
    return power / power.mean()


def _covariance(cutoff: float, order: int, side: int) -> np.ndarray:
    return toeplitz(np.fft.ifft(_spectrum(cutoff, order, _FREQUENCIES)).real[:side])


@lru_cache(1024)
def _power(cutoff: float, order: int, side: int) -> np.ndarray:
    """Return the variance of each of `_cosines` in noise with this spectrum."""
    basis = _cosines(side)
    return np.diag(basis.T @ _covariance(cutoff, order, side) @ basis)


@lru_cache(64)
def _cosines(side: int) -> np.ndarray:
    """Return a cosine basis in columns. A ramp is the first wave, so a slope leaks nowhere."""
    places = (np.arange(side) + 0.5) / side
    waves = np.cos(math.pi * np.outer(places, np.arange(side)))
    waves[:, 1:2] = places[:, None]
    return np.linalg.qr(waves).Q
