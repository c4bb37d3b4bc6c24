"""Small blocks of the data in which noise can be measured: whole, and not blank."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .._support.tiles import scattered

FLAT_SHARE = 0.25  # of the blocks; only the flattest are measured
_CLEAN_TIES = 0.6  # where more neighbours than this are equal, a block has no noise
_LEAST_NOISY_SHARE = 0.02


def whole_blocks(planes: Tensor, sides: Sequence[int], most: int) -> np.ndarray:
    """Return the blocks without NaN among at most `most` of (planes, 1, *spatial)."""
    blocks = scattered(planes, sides, most)[:, 0]
    return blocks[~blocks.flatten(1).isnan().any(1)].numpy()


def noisy_rows(blocks: np.ndarray) -> np.ndarray:
    """Return a row for each block that is not blank, or none if nearly all are."""
    if not len(blocks):
        return blocks.reshape(0, np.prod(blocks.shape[1:]))
    steps = [np.diff(blocks, axis=axis).reshape(len(blocks), -1) for axis in range(1, blocks.ndim)]
    rows = blocks.reshape(len(blocks), -1)[(np.hstack(steps) == 0).mean(1) <= _CLEAN_TIES]
    return rows if len(rows) >= _LEAST_NOISY_SHARE * len(blocks) else rows[:0]


def by_brightness(means: np.ndarray, count: int) -> list[np.ndarray]:
    """Split the blocks' indices into at most `count` groups, from dark to bright.

    The groups lie halfway between equal sizes and equal widths, so that a few bright spots on a
    dark ground get groups of their own.
    """
    order = np.argsort(means, kind="stable")
    low, high = np.quantile(means, [0.002, 0.998])
    width = ((means[order] - low) / (high - low or 1)).clip(0, 1)
    place = (np.linspace(0, 1, len(means)) + width) / 2
    groups = np.split(order, np.searchsorted(place, np.arange(1, count) / count))
    return [group for group in groups if len(group)]


def flattest(group: np.ndarray, roughness: np.ndarray, least: int) -> np.ndarray:
    """Return the indices of a group's flattest blocks, and no fewer than `least`."""
    order = np.argsort(roughness[group], kind="stable")
    return group[order[: max(round(FLAT_SHARE * len(group)), least)]]
