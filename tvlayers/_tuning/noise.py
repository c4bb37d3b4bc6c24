"""The level of white noise, read from the fine detail of the flattest blocks."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from .windows import scattered

_SIDES = {1: 8, 2: 7, 3: 4, 4: 3}
_LEAST_SIDE = 3
_MOST_BLOCKS = 2**15
_LEAST_VALUES = 32
_FLAT_SHARE = 0.25
_LEAST_BLOCKS = 256  # of those measured; they overlap, so fewer would be little data
_CLEAN_TIES = 0.6  # where more neighbours than this are equal, a block has no noise
_LEAST_NOISY_SHARE = 0.02


def estimate_sigma(f: Tensor, dims: int) -> float:
    """The standard deviation of the white noise in f, or zero if it has none.

    In a basis of orthonormal polynomials, a block's low degrees tell whether it is flat and its
    high degrees measure the noise. White Gaussian noise is independent between the two, so the
    choice of blocks does not bias the measurement. Blocks with a NaN are left out.
    """
    planes = f.detach().reshape(-1, 1, *f.shape[-dims:])
    low, high = float(planes.nan_to_num(math.inf).min()), float(planes.nan_to_num(-math.inf).max())
    if low >= high:
        return 0.0
    sides = [min(n, _SIDES[dims]) for n in planes.shape[2:]]
    if f.numel() < _LEAST_VALUES or math.prod(sides) < 4:
        raise ValueError(f"f of shape {tuple(f.shape)} is too small to tell its noise: give sigma")
    blocks = _whole_blocks(planes, sides)
    sides, blocks = list(blocks.shape[1:]), _noisy(blocks, low, high)
    if not len(blocks):
        return 0.0

    basis, degree = _polynomials(sides)
    power = ((blocks - low) / (high - low) @ basis) ** 2
    fine = degree > degree.max() / 2
    flattest = np.argsort(power[:, ~fine & (degree > 0)].sum(1), kind="stable")
    kept = flattest[: max(round(_FLAT_SHARE * len(blocks)), _LEAST_BLOCKS)]
    variance = np.median(power[kept][:, fine].sum(1)) / chdtri(fine.sum(), 0.5)
    sigma = math.sqrt(variance) * (high - low)
    rounding = torch.finfo(torch.promote_types(f.dtype, torch.float32)).eps * max(high, -low)
    return sigma if sigma > rounding else 0.0


def _whole_blocks(planes: Tensor, sides: Sequence[int]) -> np.ndarray:
    """Those without NaN. Smaller ones fit between gaps that are scattered all over."""
    for shape in (sides, [min(side, _LEAST_SIDE) for side in sides]):
        blocks = scattered(planes, shape, _MOST_BLOCKS)[:, 0]
        whole = blocks[~blocks.flatten(1).isnan().any(1)]
        if len(whole) >= min(len(blocks), _LEAST_BLOCKS):
            break
    if len(whole) < min(len(blocks), _LEAST_VALUES):
        raise ValueError("f has too many gaps to tell its noise: give sigma")
    return whole.numpy()


def _noisy(blocks: np.ndarray, low: float, high: float) -> np.ndarray:
    """One row for each block that is neither blank nor, if that can be helped, clipped."""
    rows = blocks.reshape(len(blocks), -1)
    steps = [np.diff(blocks, axis=axis).reshape(len(blocks), -1) for axis in range(1, blocks.ndim)]
    rows = rows[(np.hstack(steps) == 0).mean(1) <= _CLEAN_TIES]
    least = _LEAST_NOISY_SHARE * len(blocks)
    if len(rows) < least:
        return rows[:0]
    unclipped = rows[((rows == low) | (rows == high)).sum(1) < 2]
    return unclipped if len(unclipped) >= least else rows


def _polynomials(sides: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of a block, in columns, and the total degree of each."""
    bases = [
        np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, side), side - 1)).Q
        for side in sides
    ]
    return reduce(np.kron, bases), np.indices(sides).sum(0).ravel()
