"""The tasks that solve the tiles, compare neighbours at their seams, and cut off the halos.

The tiles are coloured like a chessboard. The even ones hand their version of each seam to the odd
ones, which compare it with their own. So no solved tile waits in memory for another, and a part of
the result needs only its own tiles and their neighbours.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ._halo import Verdict, seam_notices
from ._notices import tell
from ._solve import SHARE, TileSolver, squared
from ._sources import Source, Tasks, Tile, reading, unique
from ._tiling import Halo, Tiling

SEAM_VALUES = 1024  # of each seam are compared, so that those which wait take next to no memory

Side = tuple[int, int]  # an axis, and -1 or 1 for the direction of a neighbour


class _Seam(NamedTuple):
    """One tile's version of the first slice of voxels past a seam."""

    values: np.ndarray
    change: float  # the root mean square of u - f in that tile


def stitched(
    solver: TileSolver, sources: Sequence[Source], tiling: Tiling, halo: Halo, verdict: Delayed
) -> da.Array:
    """Return the lazy result, with one chunk per tile."""
    spans, lead = tiling.spans(halo), len(tiling.chunks) - tiling.dims
    indices, tiles = list(np.ndindex(*map(len, spans))), list(product(*spans))
    tasks: Tasks = {(shared := unique("layer")): solver}
    reads, needed = reading(sources, tiles, tasks)
    name, solved, seam = unique("apply"), unique("solve"), unique("seam")
    for index, tile, read in zip(indices, tiles, reads, strict=True):
        sides = [
            (axis, step)
            for axis, depth in enumerate(halo, lead)
            for step in (-1, 1)
            if depth and 0 <= index[axis] + step < len(spans[axis])
        ]
        seams = [
            (seam, axis, *index[:axis], index[axis] + (step > 0), *index[axis + 1 :])
            for axis, step in sides
        ]
        solving = partial(_solve, tile, sides)
        if sum(index) % 2:
            checking = partial(_solve_and_compare, solving, tiling, halo)
            tasks[name, *index] = (checking, shared, read, seams, verdict.key)
        else:
            tasks[solved, *index] = (solving, shared, read)
            tasks[name, *index] = (_core, (solved, *index), verdict.key)
            tasks |= {key: (getitem, (solved, *index), n) for n, key in enumerate(seams, 1)}
    chunks = [tuple(x.core.stop - x.core.start for x in along) for along in spans]
    needed.append(verdict)
    graph = HighLevelGraph.from_collections(name, tasks, needed)
    return da.Array(graph, name, chunks, meta=np.empty([0] * len(spans), solver.dtype))


def _solve(
    tile: Tile, sides: Sequence[Side], solver: TileSolver, arrays: Sequence[np.ndarray]
) -> list[Any]:
    """Return the tile's core, and then its `_Seam` on each of the sides."""
    core = tuple(span.core for span in tile)
    with solver.permit():
        u, notices = solver.solve(arrays, SHARE)
        change = math.sqrt(solver.squared_change(arrays, u)[core].mean())
    tell(notices)
    seams, compared = [], solver.outside_gaps(arrays, u)
    for axis, step in sides:
        past = compared[
            *core[:axis], core[axis].stop if step > 0 else core[axis].start, *core[axis + 1 :]
        ]
        sample = np.linspace(0, past.size - 1, min(past.size, SEAM_VALUES), dtype=int)
        seams.append(_Seam(past.flat[sample], change))
    return [u[core].copy(), *seams]


def _core(solved: Sequence[Any], verdict: Verdict) -> np.ndarray:
    """Return a tile's core. It depends on the verdict, so that any part of the result warns."""
    return solved[0]


def _solve_and_compare(
    solving: Any,
    tiling: Tiling,
    halo: Halo,
    solver: TileSolver,
    arrays: Sequence[np.ndarray],
    neighbours: Sequence[_Seam],
    verdict: Verdict,
) -> np.ndarray:
    """Return a tile's core, and warn if a neighbour disagrees where the survey saw no fault."""
    core, *seams = solving(solver, arrays)
    for own, other in zip(seams, neighbours, strict=True):
        jump = math.sqrt(squared(own.values - other.values).mean())
        change = max(own.change, other.change, verdict.typical_change)
        if not verdict.notices:
            tell(seam_notices(tiling, halo, jump, change))
    return core
