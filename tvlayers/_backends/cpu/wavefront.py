"""Orders the sweeps over one large plane, so that several share a trip through the cache.

A sweep at one pixel depends on the sweeps before it only within `reach` pixels. So each sweep may
trail the one before by that much, and threads may take bands that shrink by that much per sweep.
The gaps between the bands are filled afterwards. The plane counts as a ring, which serves periodic
grids and gives as many gaps as bands.
"""

import numpy as np

from .layout import LANES


def longest_run(pixels: int, reach: int, bands: int) -> int:
    """The most sweeps for which the gaps stay apart."""
    return max(1, (pixels // bands - LANES) // (2 * reach) - 1)


def phases(pixels: int, reach: int, bands: int, sweeps: int, chunk: int) -> list[list[np.ndarray]]:
    """For the bands and then the gaps, one table each of (sweep, first pixel, end pixel)."""
    cuts = [pixels // LANES * band // bands * LANES for band in range(bands + 1)]
    lag = np.arange(sweeps) * reach
    inside = [_trail(cuts[b] + lag, cuts[b + 1] - lag, lag, chunk) for b in range(bands)]
    gaps = [_wrap(_trail(cut - lag, cut + lag, lag, chunk), pixels) for cut in cuts[:-1]]
    found = ([table for table in phase if len(table)] for phase in (inside, gaps))
    return [phase for phase in found if phase]


def _trail(lo: np.ndarray, hi: np.ndarray, lag: np.ndarray, chunk: int) -> np.ndarray:
    starts = np.arange((lo + lag).min(), (hi + lag).max(), chunk)[:, None] - lag
    sweep = np.broadcast_to(np.arange(len(lag)), starts.shape)
    table = np.stack([sweep, np.maximum(starts, lo), np.minimum(starts + chunk, hi)], axis=-1)
    return table[table[..., 1] < table[..., 2]]


def _wrap(table: np.ndarray, pixels: int) -> np.ndarray:
    """Moves the negative part of each range to the end of the plane."""
    before, after = table.copy(), table.copy()
    before[:, 1:] = np.minimum(table[:, 1:], 0) + pixels
    after[:, 1:] = np.maximum(table[:, 1:], 0)
    both = np.stack([before, after], axis=1)
    return both[both[..., 1] < both[..., 2]]
