"""Notices an input that is valid, but most likely not what its file says."""

import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np

from .._support.fill_values import fill_values, telling_values
from .files import Picture
from .files.lazy import BLOCK, Array, in_blocks
from .files.picture import MAX_COLOUR_CHANNELS

_LEAST_ROWS = 16  # of a table; fewer may be in order by chance
_LARGEST_OUTLIER = 1e18  # that L¹ can remove: a sum of a few hundred such squares overflows float32


def with_fill_values(picture: Picture, holes: Array | None, arguments: Namespace) -> Picture:
    """Return the picture with gaps where it holds a fill value that its file does not declare."""
    if picture.has_white and picture.pixels.dtype.kind != "i":  # those extremes are saturation
        return picture
    missing = picture.gaps if holes is None else picture.gaps | holes
    values = np.empty(0, picture.pixels.dtype)
    for pixels, left_out in in_blocks(picture.pixels, missing):
        values = telling_values(np.append(values, pixels[~left_out & np.isfinite(pixels)]))
    fills = fill_values(values)
    if arguments.fidelity == "l1":  # which is there to remove outliers
        fills = [fill for fill in fills if abs(fill) > _LARGEST_OUTLIER]
    for fill in fills:
        warnings.warn(
            f"the value {fill:g} lies far from all others, so it is taken for no-data and stays as "
            "it is; to confirm that, declare it as the no-data value or replace it by NaN, and to "
            "fill such pixels, mark them in a --mask",
            stacklevel=1,
        )
    return replace(picture, fills=tuple(fills)) if fills else picture


def warn_if_table(picture: Picture, arguments: Namespace) -> None:
    """Warn of a bare array that would be smoothed as a picture, but holds signals side by side."""
    if not picture.is_bare or arguments.dims or picture.pixels.shape[2:] != (1,):
        return
    array = picture.pixels[..., 0]
    for axis, table, name in ((1, array, "column"), (0, array.transpose((1, 0)), "row")):
        rows, columns = table.shape
        if rows < _LEAST_ROWS or not 1 < columns < rows:
            continue
        in_order = (_is_in_order(np.asarray(table[:BLOCK, n])) for n in range(columns))
        has_axis = next(in_order) and not all(in_order)
        if has_axis or columns <= MAX_COLOUR_CHANNELS:
            warnings.warn(
                f"its shape {array.shape} looks like a table with a signal in each {name}, but it "
                f"is smoothed as a picture, which mixes the {name}s; "
                f"{f'leave out the first {name} if that is the axis, and ' * has_axis}"
                f"pass --dims 1 --channel-axis {axis}, or --dims 2 if it is a picture",
                stacklevel=1,
            )


def _is_in_order(x: np.ndarray) -> bool:
    return bool((x[1:] > x[:-1]).all() or (x[1:] < x[:-1]).all())
