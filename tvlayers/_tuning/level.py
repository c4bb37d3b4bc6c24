"""The variance of one channel's noise at each brightness, read from the flattest blocks.

In a basis of orthonormal polynomials, a block's low degrees tell whether it is flat and its high
degrees measure the noise. White Gaussian noise is independent between the two, so the choice of
blocks does not bias the measurement.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri, ndtr

from .blocks import FLAT_SHARE, by_brightness, flattest
from .correlation import Correlation, white

_MOST_GROUPS = 12
_VALUES_PER_GROUP = 320
_LEAST_KEPT = 256  # blocks, over all the groups; they overlap, so fewer would be little data
_LEAST_CLIPPED = 1e-3  # the share of the values that lie at an end
_CLIPPED = 0.98  # clipping that leaves more of the variance is not worth a mention
# The degree of a polynomial and its power: constant noise, counts, speckle, and any mixture.
_CURVES = ((0, 1), (1, 1), (1, 2), (2, 1))
_KNOTS = 65
_TOLERANCE = 0.05  # of a variance; a smaller departure from a curve does not matter
_ROUNDING = 1e-30
_FLAT_MIDDLE = 0.75  # the middle degrees over the high ones, in the flattest blocks of pure noise
_PLAIN_EXCESS = 0.2  # over that; noise with a correlation worth knowing of has more when flat
_LEAST_TELLING = 25  # values in a block; among smaller ones, some look flat by chance
_LEAKAGE = 0.5  # how much of the texture in the middle degrees may reach the high ones
_RISE = 1.5  # likewise, of the rise from a group's flattest blocks to all of them
_PURE = 0.08  # texture that exceeds the scatter by less counts as none
_EVIDENCE = 8.0  # the fall in the squared misfit that earns a curve one more degree
_MOSTLY_ABOVE = 0.4  # of the blocks, far above the curve; chance puts 1% there
_AS_NOISE = 1.35  # the most that the middle degrees of noise hold, over the high ones


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """A table of the noise's variance against the local mean of the data."""

    means: np.ndarray
    variances: np.ndarray
    sigmas: tuple[float, ...]  # before clipping: the only one, or in the darkest and brightest part
    clipped: bool = False
    pure: bool = True  # whether the flat blocks hold nothing but noise of the assumed correlation
    plain_somewhere: bool = False  # whether they do so at one brightness at least
    explained: float = 1.0  # the share of the blocks whose fine detail is no more than the noise
    uneven: bool = False  # whether the others hold noise too, whose mean the table then has

    @classmethod
    def constant(cls, sigma: float) -> "NoiseLevel":
        return cls(np.zeros(1), np.array([sigma**2]), (sigma,))

    @property
    def is_constant(self) -> bool:
        return not np.ptp(self.variances)


class _Blocks(NamedTuple):
    means: np.ndarray
    fine: np.ndarray  # the noise's variance, to judge by the high degrees
    middle: np.ndarray  # the same by the middle ones
    roughness: np.ndarray
    clipped: np.ndarray  # the share of the pixels
    freedom: float  # the degrees of freedom of `fine`


class _Groups(NamedTuple):
    """What was measured at each brightness. The errors are those of the variance's logarithm."""

    means: np.ndarray
    variances: np.ndarray
    scatter: np.ndarray
    texture: np.ndarray  # which can only have raised the variance
    excess: np.ndarray  # of the middle degrees in the flattest blocks, over those of pure noise


def estimate_level(
    rows: np.ndarray, sides: Sequence[int], values: int, correlation: Correlation | None
) -> NoiseLevel:
    """Fit a curve to blocks, which are the rows and were drawn from so many values.

    The curve is constant, straight as for photon counts, or a parabola as for speckle. Without a
    correlation the noise is hidden by texture, and only the flattest blocks of all can be trusted.
    """
    low, span = rows.min(), np.ptp(rows)
    rows = (rows - low) / span
    ends = [end for end in (0, 1) if np.mean(rows == end) > max(_LEAST_CLIPPED, 8 / values)]
    blocks = _measured(rows, sides, ends, correlation or white(len(sides)))
    count = min(max(values // _VALUES_PER_GROUP, 1), _MOST_GROUPS) if correlation else 1
    groups = _grouped(blocks, count, overlap=rows.size / values)
    dark, bright = np.quantile(blocks.means, [0.001, 0.999])
    bright = min(bright + (bright - dark) / 2, 1)  # bright spots are smaller than a block
    knots = np.linspace(0 if 0 in ends else dark, 1 if 1 in ends else bright, _KNOTS)
    curve = _curve(groups, knots, ends)
    variances = _after_clipping(curve, knots, ends)

    # Texture lifts blocks above the curve too, but has more coarse than fine detail.
    expected = np.interp(blocks.means, knots, variances)
    above = blocks.fine > expected * chdtri(blocks.freedom, 0.01) / blocks.freedom
    white_above = above.mean() > _MOSTLY_ABOVE and correlation and correlation.is_white
    uneven = bool(white_above and np.median(blocks.middle[above] / blocks.fine[above]) < _AS_NOISE)
    if uneven:
        curve = variances = np.full(_KNOTS, blocks.fine.mean())
    shown = np.interp(groups.means[[0, -1] if np.ptp(curve) else [0]], knots, curve)
    unclipped = np.interp(blocks.means, knots, curve)
    return NoiseLevel(
        means=low + span * knots,
        variances=span**2 * variances,
        sigmas=tuple((span * np.sqrt(shown)).tolist()),
        clipped=bool(not uneven and expected.sum() < _CLIPPED * unclipped.sum()),
        pure=bool(np.quantile(groups.texture - groups.scatter, FLAT_SHARE, method="lower") < _PURE),
        plain_somewhere=bool(
            rows.shape[1] >= _LEAST_TELLING and groups.excess.min() < _PLAIN_EXCESS
        ),
        explained=float(1 - above.mean()),
        uneven=uneven,
    )


def _grouped(blocks: _Blocks, count: int, overlap: float) -> _Groups:
    groups = by_brightness(blocks.means, count)

    def measured(group: np.ndarray) -> tuple[float, ...]:
        kept = flattest(group, blocks.roughness, _LEAST_KEPT // len(groups))
        fine = np.median(blocks.fine[kept])
        variance = fine * blocks.freedom / chdtri(blocks.freedom, 0.5)
        freedom = blocks.freedom * min(len(kept), FLAT_SHARE * len(group) / overlap)
        # Clipped noise is not Gaussian, so the choice of blocks does bias it.
        scatter = math.hypot(math.sqrt(2 / freedom), _TOLERANCE, blocks.clipped[kept].mean())
        excess = max(np.median(blocks.middle[kept]) / variance - _FLAT_MIDDLE, 0)
        rise = math.log(np.median(blocks.fine[group]) / fine)
        return blocks.means[kept].mean(), variance, scatter, excess, rise

    means, variances, scatter, excess, rise = np.array([measured(group) for group in groups]).T
    # Noise with heavy tails rises alike in every group.
    texture = np.maximum(_LEAKAGE * excess, _RISE * (rise - rise.min()))
    return _Groups(means, variances, scatter, texture, excess)


def _measured(
    rows: np.ndarray, sides: Sequence[int], ends: Sequence[int], correlation: Correlation
) -> _Blocks:
    """Take as high the degrees that hold as much of this noise as the upper half of white noise."""
    basis, degree = _polynomials(sides)
    covariance = basis.T @ correlation.covariance(sides) @ basis
    expected = np.diag(covariance)
    wanted = np.mean(degree > degree.max() / 2) * expected[1:].sum()
    split = min(
        range(1, max(2, degree.max())), key=lambda d: abs(expected[degree > d].sum() - wanted)
    )
    high, middle = degree > split, (degree <= split) & (degree > split / 2)
    power = (rows @ basis) ** 2 + _ROUNDING
    return _Blocks(
        means=rows.mean(1),
        fine=power[:, high].sum(1) / expected[high].sum(),
        middle=power[:, middle].sum(1) / expected[middle].sum(),
        roughness=power[:, ~high & (degree > 0)].sum(1),
        clipped=np.isin(rows, ends).mean(1),
        freedom=expected[high].sum() ** 2 / np.sum(covariance[high][:, high] ** 2),
    )


def _curve(groups: _Groups, knots: np.ndarray, ends: Sequence[int]) -> np.ndarray:
    """Return the variance before clipping at the knots: the simplest curve that fits."""
    t = np.linspace(0, 1, len(knots))
    start = math.log(np.median(groups.variances))

    def fit(degree: int, power: int) -> tuple[float, np.ndarray]:
        # Bernstein's polynomials, whose sum is positive if its coefficients are.
        terms = [math.comb(degree, k) * t**k * (1 - t) ** (degree - k) for k in range(degree + 1)]

        def curve(logarithms: np.ndarray) -> np.ndarray:
            return math.exp(start) * (np.exp(logarithms.clip(-20, 20)) @ terms) ** power

        def errors(logarithms: np.ndarray) -> np.ndarray:
            seen = np.interp(groups.means, knots, _after_clipping(curve(logarithms), knots, ends))
            excess = np.log(groups.variances / seen)
            return excess / np.hypot(groups.scatter, groups.texture * (excess > 0))

        best = least_squares(errors, np.zeros(degree + 1), loss="soft_l1", max_nfev=30)
        return 2 * best.cost + _EVIDENCE * degree, curve(best.x)

    fits = [fit(*shape) for shape in _CURVES if shape[0] < max(1, len(groups.means) - 1)]
    return min(fits, key=lambda each: each[0])[1]


def _after_clipping(variances: np.ndarray, means: np.ndarray, ends: Sequence[int]) -> np.ndarray:
    """Return what is left of Gaussian noise, where these are the means after clipping."""
    z = np.linspace(-4, 5, 37)  # how far inside the end the mean was before, in units of σ
    inside, density = ndtr(z), np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    distance = z * inside + density
    left = (z * z + 1) * inside + z * density - distance**2
    shares = (np.interp(abs(means - end) / np.sqrt(variances), distance, left) for end in ends)
    return reduce(np.multiply, shares, variances)


def _polynomials(sides: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of a block, in columns, and the total degree of each."""
    bases = [
        np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, side), side - 1)).Q
        for side in sides
    ]
    return reduce(np.kron, bases), np.indices(sides).sum(0).ravel()
