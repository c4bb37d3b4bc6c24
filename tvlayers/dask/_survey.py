"""Measures on a sample of the data how far the error of a cut reaches.

A few scattered windows, each as large as a tile with its halo, are solved twice: whole, and cut in
two along each axis. The two results differ most at the cuts. Their difference on the voxels that
are at least h from every cut estimates the error that a halo of h leaves, for every h at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from .._support.tiles import Span, cover, scattered_places
from ._solve import SHARE, TileSolver, squared
from ._sources import Source, Tasks, Tile, reading, unique
from ._tiling import Halo, Tiling

CUT = 0.38  # of a window's side; a cut through the middle of a symmetric object changes nothing
# The sample is this fraction of the values and at least so many, within a limit on its windows.
SAMPLED_FRACTION, LEAST_SAMPLED, MOST_WINDOWS = 1 / 16, 2**19, 8
SURVEY_SHARE = SHARE / 2  # two solves are compared, and their own errors must not pass for a cut's


@dataclass(frozen=True, eq=False)
class Survey:
    """For each halo that was tried, mean squares over the voxels that it keeps."""

    halos: Sequence[Halo]
    error: np.ndarray
    seam_error: np.ndarray  # on those next to the halo, with a column for each spatial axis
    change: np.ndarray  # of u - f

    def relative(self, halo: Halo) -> tuple[float, float]:
        """Return the relative error of a halo, and the one at its worst seam."""
        place = self.halos.index(halo)
        change = max(self.change[place], np.finfo(float).tiny) ** 0.5
        return self.error[place] ** 0.5 / change, self.seam_error[place].max() ** 0.5 / change


def surveyed(
    solver: TileSolver,
    sources: Sequence[Source],
    tiling: Tiling,
    halo: Halo,
    multiple: int = 1,
) -> Delayed:
    """Return a lazy `Survey` of this halo and the usual ones, on a `multiple` of the usual sample.

    The windows have the size of this halo's tiles, and so take no more memory.
    """
    sides, is_cut, lead = tiling.largest(halo), tiling.cuts(halo), -tiling.dims
    # An axis that is to be cut needs two voxels.
    spatial = [max(n, 1 + cut) for n, cut in zip(sides[lead:], is_cut, strict=True)]
    cuts = [round(CUT * n) * cut for n, cut in zip(spatial, is_cut, strict=True)]
    reach = [_distances(n, at, tiling.wraps).max() for n, at in zip(spatial, cuts, strict=True)]
    halos = [halo]
    for usual in tiling.usual_halos():
        # An axis that is whole in the windows must stay so, as they say nothing about it.
        usual = tuple(n if cut else own for n, own, cut in zip(usual, halo, is_cut, strict=True))
        if any(n > most for n, most, cut in zip(usual, reach, is_cut, strict=True) if cut):
            break
        halos.append(usual)

    tasks: Tasks = {(shared := unique("layer")): solver}
    reads, arrays = reading(sources, _windows(tiling, sides[:lead] + spatial, multiple), tasks)
    measure = partial(_measure, halos, [source.axes for source in sources])
    name, key = unique("window"), unique("survey")
    windows: Tasks = {
        (name, place): (partial(measure, _mirrored(cuts, spatial, place)), shared, read)
        for place, read in enumerate(reads)
    }
    tasks |= {**windows, key: (_pooled, list(windows))}
    return Delayed(key, HighLevelGraph.from_collections(key, tasks, arrays))


def _windows(tiling: Tiling, sides: Sequence[int], multiple: int) -> list[Tile]:
    shape, lead = tiling.shape, len(sides) - tiling.dims
    values, size = math.prod(shape), math.prod(sides)
    usual = min(math.ceil(max(SAMPLED_FRACTION * values, LEAST_SAMPLED) / size), MOST_WINDOWS)
    places = [n - side + 1 for n, side in zip(shape, sides, strict=True)]
    batch = places[: max(0, lead - 1)]
    # Windows of a small array overlap, but each has other cuts.
    count = min(multiple * usual, math.ceil(2 * values / size))
    samples, *others = scattered_places([math.prod(batch), *places[len(batch) :]], count)
    starts = np.array([*(np.unravel_index(samples.numpy(), batch) if batch else ()), *others])
    return [
        tuple(Span.plain(start, start + side) for start, side in zip(corner, sides, strict=True))
        for corner in starts.T.tolist()
    ]


def _mirrored(cuts: Sequence[int], sides: Sequence[int], place: int) -> list[int]:
    """Vary the corner of a window that is farthest from its cuts, as wide halos keep only that.

    In 2-D the places 0 to 3 mirror no cut, both, the second, and the first.
    """
    return [
        n - at if at and (place + (place >> axis if axis else 0)) % 2 else at
        for axis, (at, n) in enumerate(zip(cuts, sides, strict=True))
    ]


def _distances(side: int, cut: int, wraps: bool) -> np.ndarray:
    """Return for each index how many others lie between it and the cut, or zeros without a cut."""
    index = np.arange(side)
    distance = np.where(index < cut, cut - 1 - index, index - cut)
    if wraps:  # the two ends of the window were neighbours too
        distance = np.minimum(distance, np.minimum(index, side - 1 - index))
    return distance if cut else 0 * distance


def _measure(
    halos: Sequence[Halo],
    axes: Sequence[Any],
    cuts: Sequence[int],
    solver: TileSolver,
    arrays: Sequence[np.ndarray],
) -> Survey:
    """Survey one window. `cuts` has the index at which each spatial axis is cut, or zero."""
    shape, lead = arrays[0].shape, arrays[0].ndim - len(cuts)
    sources, places = list(map(Source, arrays, axes)), zip(shape, [*[0] * lead, *cuts], strict=True)
    with solver.permit():
        u, _ = solver.solve(arrays, SURVEY_SHARE)  # the tiles will give the layer's warnings
        difference = u.copy()
        for piece in product(*(cover([at, n - at] if at else [n], 0) for n, at in places)):
            part, _ = solver.solve([source.read(piece) for source in sources], SURVEY_SHARE)
            difference[tuple(span.parts[0] for span in piece)] -= part
        error = squared(solver.outside_gaps(arrays, difference))
        change = solver.squared_change(arrays, u)

    distances = [_distances(n, at, solver.wraps) for n, at in zip(shape[lead:], cuts, strict=True)]
    rows = []
    for halo in halos:
        depths = [min(n, each.max()) for n, each in zip(halo, distances, strict=True)]
        kept = [each >= n for each, n in zip(distances, depths, strict=True)]
        seams = [
            _mean_on(error, [*kept[:axis], each == n, *kept[axis + 1 :]]) if cuts[axis] else 0.0
            for axis, (each, n) in enumerate(zip(distances, depths, strict=True))
        ]
        rows.append((_mean_on(error, kept), seams, _mean_on(change, kept)))
    return Survey(halos, *map(np.array, zip(*rows, strict=True)))


def _mean_on(x: np.ndarray, kept: Sequence[np.ndarray]) -> float:
    """Return the mean of x on the indices that are kept along each of its last axes."""
    for each in reversed(kept):
        x = np.einsum("...i,i", x, each / each.sum())
    return float(x.mean())


def _pooled(surveys: Sequence[Survey]) -> Survey:
    """Take the mean error plus its standard error, and the worst of the seams."""
    errors = np.array([x.error for x in surveys])
    error = errors.mean(0) + errors.std(0) / math.sqrt(max(len(errors) - 1, 1))
    seam_error = np.max([x.seam_error for x in surveys], 0)
    return Survey(surveys[0].halos, error, seam_error, np.mean([x.change for x in surveys], 0))
