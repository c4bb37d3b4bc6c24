"""Cuts large data into tiles: a cover in which each has a halo, or a scattered sample."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

_PRIMES = (2, 3, 5, 7, 11)  # multiples of their roots never line up with a pattern


class Span(NamedTuple):
    """The extent of a tile along one axis."""

    parts: tuple[slice, ...]  # of the axis; joined in this order, they are the tile with its halo
    core: slice  # of the joined parts: the tile without its halo

    @classmethod
    def plain(cls, start: int, stop: int) -> "Span":
        return cls((slice(start, stop),), slice(0, stop - start))

    @property
    def length(self) -> int:
        return sum(part.stop - part.start for part in self.parts)


def cover(sides: Sequence[int], halo: int, wraps: bool = False) -> list[Span]:
    """Return the spans of tiles with these sides, which together make up an axis.

    If the axis `wraps`, a halo that passes one end goes on at the other. The parts stay in the
    order of the axis, so that its two ends are also the ends of the tile.
    """
    n, spans = sum(sides), []
    for start, stop in pairwise(accumulate(sides, initial=0)):
        low, high = start - halo, stop + halo
        if wraps and high - low >= n:
            low, high = 0, n
        before = [slice(0, high - n)] if wraps and high > n else []
        after = [slice(n + low, n)] if wraps and low < 0 else []
        own = slice(max(low, 0), min(high, n))
        shift = sum(part.stop for part in before) - own.start
        spans.append(Span((*before, own, *after), slice(start + shift, stop + shift)))
    return spans


def cube(space: Sequence[int], most: int) -> list[int]:
    """Return the sides of a near cube of at most so many voxels, or else of one voxel.

    The short axes of the space stay whole, and the others share what they leave.
    """
    sides, most = list(space), max(most, 1)
    for done, axis in enumerate(sorted(range(len(space)), key=space.__getitem__)):
        root = int((most + 0.5) ** (1 / (len(space) - done)))  # an exact root must not round down
        sides[axis] = max(1, min(space[axis], root))
        most //= sides[axis]
    return sides


def scattered_places(places: Sequence[int], count: int) -> tuple[Tensor, ...]:
    """Return the indices of `count` evenly scattered entries of the shape (batch, *spatial)."""
    steps = torch.arange(count, dtype=torch.float64, device="cpu") + 0.5
    shares = [steps / count, *(steps * math.sqrt(prime) % 1 for prime in _PRIMES)]
    return tuple((share * n).long() for share, n in zip(shares, places, strict=False))


def scattered(
    f: Tensor, sides: Sequence[int], most: int, which: Tensor | slice = slice(None)
) -> Tensor:
    """Cut (batch, channels, *spatial) to (tiles, channels, *sides), on the CPU in float64.

    `which` picks some of those tiles.
    """
    for axis, side in enumerate(sides, 2):
        f = f.unfold(axis, side, 1)
    f = f.movedim(1, 1 + len(sides))
    places = f.shape[: 1 + len(sides)]
    if math.prod(places) <= most:
        indices = torch.ones(places, dtype=torch.bool, device="cpu").nonzero(as_tuple=True)
    else:
        indices = scattered_places(places, most)
    return f[tuple(index[which].to(f.device) for index in indices)].cpu().double()
