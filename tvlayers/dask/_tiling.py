"""Chooses the chunks of an array, and the tiles that are solved for a given halo."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, count
from numbers import Integral
from operator import add
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks

from .._layer.options import Options
from .._support.tiles import Span, cover, cube

Halo = tuple[int, ...]  # in voxels, along each spatial axis
Chunks = tuple[tuple[int, ...], ...]

CHUNK_VALUES = 2**21  # where the array gives no better size
THIN = 16  # the ratio of two sides from which a chunk would be mostly halo


@dataclass(frozen=True)
class Tiling:
    """An array's chunks, of which the spatial axes have a halo."""

    chunks: Chunks
    spacing: tuple[float, ...]
    blur: Halo  # how far the kernel reaches
    wraps: bool

    @property
    def dims(self) -> int:
        return len(self.spacing)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    def halo_of(self, width: int) -> Halo:
        """Return the halo that reaches equally far past the kernel along each axis.

        `width` counts the voxels of the finest spacing.
        """
        depths = (math.ceil(width * (min(self.spacing) / step)) for step in self.spacing)
        return tuple(map(add, depths, self.blur))

    def usual_halos(self) -> Iterator[Halo]:
        """Yield the halos of the widths 1, 2, 3, 4, 6, 8, 12, and so on."""
        widths = (factor << power for power in count() for factor in (2, 3))
        return map(self.halo_of, chain([1], widths))

    def spans(self, halo: Halo) -> list[list[Span]]:
        """Return the spans of the tiles along each axis."""
        depths = (0,) * (len(self.chunks) - self.dims) + halo
        return [self._along(axis, depth) for axis, depth in enumerate(depths)]

    def _along(self, axis: int, depth: int) -> list[Span]:
        """Join chunks that are thinner than their halo, and all if one tile spans the axis."""
        sides = self.chunks[axis]
        group = max(1, math.ceil(depth / max(sides)))
        joined = [sum(sides[start : start + group]) for start in range(0, len(sides), group)]
        spans = cover(joined, depth, self.wraps)
        return cover([sum(sides)], 0) if any(x.length == sum(sides) for x in spans) else spans

    def largest(self, halo: Halo) -> list[int]:
        """Return the shape of the largest tile, with its halo."""
        return [max(span.length for span in spans) for spans in self.spans(halo)]

    def cuts(self, halo: Halo) -> list[bool]:
        """Tell for each spatial axis whether it has several tiles."""
        return [len(spans) > 1 for spans in self.spans(halo)[-self.dims :]]


def chunks_of(array: Any, options: Options, wanted: Any) -> Chunks:
    """Return the chunks that are wanted, or a Dask array's own, or else near cubes."""
    shape, lead = tuple(array.shape), len(array.shape) - options.dims
    if wanted is not None:
        try:
            chunks = normalize_chunks(wanted, shape, dtype=array.dtype)
        except (ValueError, TypeError, ZeroDivisionError) as error:
            raise ValueError(
                f"chunks must be a positive size, or one for each of the {len(shape)} axes of the "
                f"array, got {wanted!r:.80}"
            ) from error
    elif isinstance(array, da.Array) and not _is_thin(array.chunks[lead:]):
        chunks = array.chunks
    else:
        chunks = _default_chunks(shape, lead, options.couple_channels)
    coupled_axis = lead - 1 if options.couple_channels else None
    return tuple(
        (sum(sides),) if axis == coupled_axis else tuple(n for n in sides if n)
        for axis, sides in enumerate(chunks)
    )


def _is_thin(chunks: Chunks) -> bool:
    longest = max(map(max, chunks))
    return any(len(sides) > 1 and THIN * max(sides) <= longest for sides in chunks)


def _default_chunks(shape: tuple[int, ...], lead: int, coupled: bool) -> Chunks:
    """Return near cubes, which take in as many channels and then samples as still fit."""
    together = shape[lead - 1] if lead and coupled else 1
    sides = cube(shape[lead:], CHUNK_VALUES // max(together, 1))
    for n in reversed(shape[:lead]):
        sides.insert(0, max(1, min(n, CHUNK_VALUES // math.prod(sides))))
    return normalize_chunks(tuple(sides), shape)


def per_axis(name: str, halo: Any, dims: int) -> Halo:
    """Check a halo that is given as one number, or as one for each spatial axis."""
    depths = tuple(halo) if isinstance(halo, list | tuple | np.ndarray) else (halo,) * dims
    if not all(isinstance(n, Integral) and not isinstance(n, bool) for n in depths):
        raise TypeError(f"{name} must be a whole number of voxels, or one per axis, got {halo!r}")
    if len(depths) != dims:
        raise ValueError(
            f"{name} needs one value for each of the dims={dims} spatial axes, got {halo!r}"
        )
    if min(depths) < 0:
        raise ValueError(f"{name} must not be negative, got {halo!r}")
    return tuple(map(int, depths))
