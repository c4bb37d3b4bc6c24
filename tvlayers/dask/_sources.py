"""The arrays that tiles are read from, and the tasks that read them."""

import math
import mmap
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from torch import Tensor

from .._support.tiles import Span

Tile = tuple[Span, ...]  # one span for each axis of the data
Tasks = dict[Any, Any]


def unique(name: str) -> str:
    """Name a task. No hash of its inputs would show that a stored array has changed."""
    return f"tvlayers-{name}-{uuid4().hex}"


def as_array(name: str, x: Any) -> Any:
    """Check that x is a Dask array, or can be sliced like a NumPy array. Nothing is read."""
    if isinstance(x, Tensor):
        x = x.detach()
        x = (x.float() if x.is_floating_point() and x.itemsize < 4 else x).numpy(force=True)
    elif isinstance(x, list | tuple):
        x = np.array(x)
    if not all(hasattr(x, each) for each in ("shape", "dtype", "__getitem__")):
        raise TypeError(f"{name} must be a Dask, Zarr or NumPy array, got {type(x).__name__}")
    if np.dtype(x.dtype).kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but its type is {x.dtype}")
    if isinstance(getattr(x, "_meta", x), np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, whose mask would be lost: pass its filled data, and to "
            "fill its holes also a mask= that is zero in them"
        )
    if any(math.isnan(n) for n in x.shape):
        raise ValueError(f"{name} has chunks of unknown size: call its compute_chunk_sizes()")
    return _MappedFile.of(x) or x if isinstance(x, np.memmap) else x


@dataclass(frozen=True, eq=False)
class _MappedFile:
    """A memory map that is opened for each read.

    NumPy's own would be pickled with all its values, and would keep every page that it has read.
    """

    path: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, view: np.memmap) -> "_MappedFile | None":
        """Return None unless a file holds the values of the view."""
        whole: Any = view
        while isinstance(whole.base, np.memmap):
            whole = whole.base
        if not isinstance(whole.base, mmap.mmap) or whole.mode == "c":
            return None
        if not (whole.filename and os.path.isfile(whole.filename) and view.size):
            return None
        offset = whole.offset + view.ctypes.data - whole.ctypes.data
        return cls(os.fspath(whole.filename), offset, view.shape, view.strides, view.dtype)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        file = np.memmap(self.path, mode="r")
        return np.array(np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)[index])


@dataclass(frozen=True, eq=False)
class Source:
    """The data, or an array that goes with them.

    Attributes:
        array: What `as_array` returns. It may lack leading axes, which then have length one.
        axes: For each of its axes, those included, the axis of the data along which it is cut.
            None stands for an axis that every tile has whole.
    """

    array: Any
    axes: tuple[int | None, ...]

    def parts(self, tile: Tile) -> list[tuple[slice, ...]]:
        """Return the slices that make up a tile, for each axis that the array has."""
        shape = self.array.shape
        axes = self.axes[len(self.axes) - len(shape) :]
        return [
            (slice(0, n),) if axis is None or n == 1 else tile[axis].parts
            for axis, n in zip(axes, shape, strict=True)
        ]

    def read(self, tile: Tile) -> np.ndarray:
        pieces = _nested(self.parts(tile), lambda index: np.asarray(self.array[index]))
        return _joined(len(self.axes), pieces)

    def reading(self, tiles: Sequence[Tile], tasks: Tasks) -> tuple[list[Any], list[da.Array]]:
        """Return a task that reads each tile, and the Dask arrays that those tasks refer to.

        A stored array is read with its halo in one task, so that nothing waits in memory for its
        neighbours. A computed one is cut wherever a tile starts or ends.
        """
        if (stored := _stored(self.array)) is not None:
            tasks[key := unique("source")] = Source(stored, self.axes)
            return [(partial(Source.read, tile=tile), key) for tile in tiles], []
        wanted = [self.parts(tile) for tile in tiles]
        cuts = [set(accumulate(sides, initial=0)) for sides in self.array.chunks]
        for parts in wanted:
            for along, found in zip(parts, cuts, strict=True):
                found.update(end for part in along for end in (part.start, part.stop))
        ends = [sorted(found) for found in cuts]
        cut = self.array.rechunk([tuple(b - a for a, b in pairwise(each)) for each in ends])
        numbers = [{end: number for number, end in enumerate(each)} for each in ends]

        def keys(parts: list[tuple[slice, ...]]) -> Any:
            blocks = [
                [block for part in along for block in range(at[part.start], at[part.stop])]
                for along, at in zip(parts, numbers, strict=True)
            ]
            return _nested(blocks, lambda index: (cut.name, *index))

        return [(partial(_joined, len(self.axes)), keys(parts)) for parts in wanted], [cut]


def reading(
    sources: Sequence[Source], tiles: Sequence[Tile], tasks: Tasks
) -> tuple[list[list[Any]], list[Any]]:
    """Do what `Source.reading` does, with a list of one task per source for each tile."""
    reads, arrays = zip(*(source.reading(tiles, tasks) for source in sources), strict=True)
    return list(map(list, zip(*reads, strict=True))), [x for each in arrays for x in each]


def _stored(array: Any) -> Any:
    """Return an array from which any part can be read at once, or None for one that is computed.

    That is the array itself, or the Zarr array that a Dask array only reads and rechunks. Dask
    shows the latter only in the names of its tasks. Under other names the array counts as computed,
    which gives the same result in more memory, and which a test would notice.
    """
    if not isinstance(array, da.Array):
        return array
    layers = array.dask.layers
    others = [name for name in layers if not name.startswith(("from-zarr-", "rechunk-"))]
    is_read = len(others) == 1 and others[0].startswith("original-from-zarr-")
    return layers[others[0]][others[0]] if is_read else None


def _nested(choices: Sequence[Sequence[Any]], entry: Any, index: tuple[Any, ...] = ()) -> Any:
    """Return nested lists with an `entry` for each combination of one choice per axis."""
    if len(index) == len(choices):
        return entry(index)
    return [_nested(choices, entry, (*index, choice)) for choice in choices[len(index)]]


def _joined(ndim: int, pieces: Any) -> np.ndarray:
    array = np.block(pieces)
    return array[(None,) * (ndim - array.ndim)]
