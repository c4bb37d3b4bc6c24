"""Measures on a sample of the data how far the error of a cut reaches.

A few scattered windows, each as large as a tile with its halo, are solved twice: whole, and cut in
two along each axis. The two results differ most at the cuts. Their difference on the voxels that
are at least h from every cut estimates the error that a halo of h leaves, for every h at once.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, product, takewhile
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from .._support.tiles import Span, cover, scattered_places
from ._solve import TileSolver, squared
from ._sources import Source, Tasks, Tile, reading, unique
from ._tiling import Halo, Tiling

CUT = 0.38  # of a window's side; a cut through the middle of a symmetric object changes nothing
SAMPLED_SHARE, LEAST_SAMPLED, MOST_WINDOWS = 1 / 16, 2**19, 8


@dataclass(frozen=True, eq=False)
class Survey:
    """Sums over the voxels that each combination of halos keeps, with one axis per spatial axis."""

    halos: Sequence[Sequence[int]]  # those that were tried along each axis
    squared_error: np.ndarray
    squared_change: np.ndarray
    voxels: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The relative errors."""
        return _root_of_ratio(self.squared_error, self.squared_change)

    @property
    def typical_change(self) -> float:
        """The root mean square of u - f, away from the cuts."""
        return math.sqrt(self.squared_change.flat[-1] / self.voxels.flat[-1])

    @property
    def seam_errors(self) -> np.ndarray:
        """The relative errors on the kept voxels that are nearest to a cut, on the worst axis."""
        worst = np.zeros_like(self.voxels)
        for axis, tried in enumerate(self.halos):
            error, voxels = (
                -np.diff(x, 1, axis, append=0) for x in (self.squared_error, self.voxels)
            )
            worst = np.maximum(worst, error / voxels * (len(tried) > 1))
        return _root_of_ratio(worst, self.squared_change / self.voxels)


def _root_of_ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.sqrt(top) / np.maximum(np.sqrt(bottom), np.finfo(np.float32).tiny)


def round_halos() -> Iterator[int]:
    """Yield 0, 1, 2, 3, 4, 6, 8, 12, and so on."""
    yield from (0, 1)
    yield from (factor << power for power in count() for factor in (2, 3))


def surveyed(solver: TileSolver, sources: Sequence[Source], tiling: Tiling, halo: Halo) -> Delayed:
    """Return a lazy `Survey` with windows like the tiles of this halo."""
    tasks: Tasks = {(shared := unique("layer")): solver}
    sides, name = tiling.largest(halo), unique("window")
    cuts = [
        round(CUT * n) * cut
        for n, cut in zip(sides[-tiling.dims :], tiling.cuts(halo), strict=True)
    ]
    measure = partial(_measure, cuts, [source.axes for source in sources])
    reads, arrays = reading(sources, _windows(tiling, sides), tasks)
    windows = {(name, place): (measure, shared, read) for place, read in enumerate(reads)}
    tasks |= {**windows, (key := unique("survey")): (_summed, list(windows))}
    return Delayed(key, HighLevelGraph.from_collections(key, tasks, arrays))


def _windows(tiling: Tiling, sides: Sequence[int]) -> list[Tile]:
    shape, lead = tiling.shape, len(sides) - tiling.dims
    values = math.prod(shape)
    wanted = max(SAMPLED_SHARE * values, min(LEAST_SAMPLED, values)) / math.prod(sides)
    places = [n - side + 1 for n, side in zip(shape, sides, strict=True)]
    flat = math.prod(places[:lead]), *places[lead:]
    batch, *spatial = scattered_places(flat, min(math.ceil(wanted), MOST_WINDOWS))
    starts = np.array([*(np.unravel_index(batch.numpy(), places[:lead]) if lead else ()), *spatial])
    return [
        tuple(Span.plain(start, start + side) for start, side in zip(corner, sides, strict=True))
        for corner in starts.T.tolist()
    ]


def _measure(
    cuts: Sequence[int], axes: Sequence[Any], solver: TileSolver, arrays: Sequence[np.ndarray]
) -> Survey:
    """Survey one window. `cuts` has the index at which each spatial axis is cut, or zero."""
    whole, _ = solver.solve(arrays)  # the tiles will give the layer's warnings
    shape, lead = whole.shape, whole.ndim - len(cuts)
    sources = list(map(Source, arrays, axes))
    difference = whole.copy()
    halves = (
        [cut, n - cut] if cut else [n] for n, cut in zip(shape, [0] * lead + [*cuts], strict=True)
    )
    for piece in product(*(cover(sides, 0) for sides in halves)):
        u, _ = solver.solve([source.read(piece) for source in sources])
        difference[tuple(span.parts[0] for span in piece)] -= u

    halos, kept = zip(*map(partial(_kept, solver.wraps), shape[lead:], cuts), strict=True)

    def sums(x: np.ndarray) -> np.ndarray:
        x = x.sum(tuple(range(lead)))
        for each in kept:
            x = np.einsum("i...,hi->...h", x, each)
        return x

    densities = squared(difference), solver.squared_change(arrays, whole), np.ones(shape, float)
    return Survey(halos, *map(sums, densities))


def _kept(wraps: bool, side: int, cut: int) -> tuple[list[int], np.ndarray]:
    """Return the halos that can be tried along an axis, and for each the indices that it keeps."""
    index = np.arange(side)
    distance = np.where(index < cut, cut - 1 - index, index - cut)
    if wraps:  # the two ends of the window were neighbours too
        distance = np.minimum(distance, np.minimum(index, side - 1 - index))
    widest = 3 / 4 * distance.max() if cut else 0
    halos = list(takewhile(lambda halo: halo <= widest, round_halos()))
    return halos, distance >= np.array(halos)[:, None]


def _summed(surveys: Sequence[Survey]) -> Survey:
    sums = ((x.squared_error, x.squared_change, x.voxels) for x in surveys)
    return Survey(surveys[0].halos, *map(sum, zip(*sums, strict=True)))
