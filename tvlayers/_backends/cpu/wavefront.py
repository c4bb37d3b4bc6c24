"""Orders the sweeps over one large plane, so that several share a trip through the cache.

A sweep at one pixel depends on the sweeps before it only within `reach` pixels. So each sweep may
trail the one before by that much, and threads may take bands that shrink by that much per sweep.
The gaps between the bands are filled afterwards. The plane counts as a ring, which serves periodic
grids and gives as many gaps as bands.

The ranges of the last sweep start at multiples of a `grain`, so that a reduction sees whole blocks.
For that it lags a little further, which is safe because no sweep follows it.
"""

import numpy as np

from .layout import LANES


def longest_run(pixels: int, reach: int, bands: int, grain: int = LANES) -> int:
    """Return the most sweeps for which the gaps stay apart."""
    rounding = grain + 4 * (grain - LANES)  # of a cut, and twice at either end of a band
    return max(1, (pixels // bands - rounding) // (2 * reach) - 1)


def phases(
    pixels: int, reach: int, bands: int, sweeps: int, chunk: int, grain: int
) -> list[list[np.ndarray]]:
    """Return for each band, and then for each gap, a table of (sweep, first pixel, end pixel)."""
    cuts = [pixels // grain * band // bands * grain for band in range(bands)] + [pixels]
    lag = np.arange(sweeps) * reach
    lag[-1] += -lag[-1] % grain
    inside = [_trail(cuts[b] + lag, cuts[b + 1] - lag, lag, chunk) for b in range(bands)]
    gaps = [_wrap(_trail(cut - lag, cut + lag, lag, chunk), pixels) for cut in cuts[:-1]]
    for table in (*inside, *gaps):
        ends = table[:, 1:]
        ends -= ends % grain * ((table[:, :1] == sweeps - 1) & (ends < pixels))
    filled = ([table[table[:, 1] < table[:, 2]] for table in phase] for phase in (inside, gaps))
    found = ([table for table in phase if len(table)] for phase in filled)
    return [phase for phase in found if phase]


def _trail(lo: np.ndarray, hi: np.ndarray, lag: np.ndarray, chunk: int) -> np.ndarray:
    starts = np.arange((lo + lag).min(), (hi + lag).max(), chunk)[:, None] - lag
    sweep = np.broadcast_to(np.arange(len(lag)), starts.shape)
    table = np.stack([sweep, np.maximum(starts, lo), np.minimum(starts + chunk, hi)], axis=-1)
    return table[table[..., 1] < table[..., 2]]


def _wrap(table: np.ndarray, pixels: int) -> np.ndarray:
    """Move the negative part of each range to the end of the plane."""
    before, after = table.copy(), table.copy()
    before[:, 1:] = np.minimum(table[:, 1:], 0) + pixels
    after[:, 1:] = np.maximum(table[:, 1:], 0)
    both = np.stack([before, after], axis=1)
    return both[both[..., 1] < both[..., 2]]
