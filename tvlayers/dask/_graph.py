"""The tasks that solve the tiles, compare neighbours at their seams, and cut off the halos."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from operator import getitem
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ._halo import Verdict, seam_notices
from ._solve import SHARE, TileSolver, squared, tell
from ._sources import Source, Tasks, Tile, reading, unique
from ._tiling import Halo, Tiling


class _Part(NamedTuple):
    values: np.ndarray
    change: float  # the root mean square of u - f in the tile that they come from


def stitched(
    solver: TileSolver, sources: Sequence[Source], tiling: Tiling, halo: Halo, verdict: Delayed
) -> da.Array:
    """Return the lazy result, with one chunk per tile."""
    spans, lead = tiling.spans(halo), len(tiling.chunks) - tiling.dims
    indices, tiles = list(np.ndindex(*map(len, spans))), list(product(*spans))
    tasks: Tasks = {(shared := unique("layer")): solver}
    reads, arrays = reading(sources, tiles, tasks)
    name, solved, face = unique("apply"), unique("solve"), unique("face")
    finish = partial(_finish, tiling, halo)
    for index, tile, read in zip(indices, tiles, reads, strict=True):
        seams = [axis for axis, depth in enumerate(halo, lead) if depth]
        ahead = [axis for axis in seams if index[axis] + 1 < len(spans[axis])]
        tasks[solved, *index] = (partial(_solve, tile, ahead), shared, read)
        # Tasks of their own, so that a whole tile does not stay in memory for its neighbours.
        for place, axis in enumerate(ahead, 1):
            later = (*index[:axis], index[axis] + 1, *index[axis + 1 :])
            tasks[face, axis, *later] = (getitem, (solved, *index), place)
        behind = [axis for axis in seams if index[axis]]
        faces = [(face, axis, *index) for axis in behind]
        tasks[name, *index] = (partial(finish, behind), (solved, *index), faces, verdict.key)
    chunks = [tuple(x.core.stop - x.core.start for x in along) for along in spans]
    graph = HighLevelGraph.from_collections(name, tasks, [*arrays, verdict])
    return da.Array(graph, name, chunks, meta=np.empty([0] * len(spans), solver.dtype))


def _solve(
    tile: Tile, ahead: Sequence[int], solver: TileSolver, arrays: Sequence[np.ndarray]
) -> list[_Part]:
    """Return the tile's core, and its version of the first face of each tile that is `ahead`."""
    core = tuple(span.core for span in tile)
    with solver.permit():
        u, notices = solver.solve(arrays, SHARE)
        change = math.sqrt(solver.squared_change(arrays, u)[core].mean())
    tell(notices)
    faces = ((*core[:axis], core[axis].stop, *core[axis + 1 :]) for axis in ahead)
    return [_Part(u[index].copy(), change) for index in (core, *faces)]


def _finish(
    tiling: Tiling,
    halo: Halo,
    behind: Sequence[int],
    solved: Sequence[_Part],
    faces: Sequence[_Part],
    verdict: Verdict,
) -> np.ndarray:
    """Return a tile's core, and warn if a neighbour disagrees where the survey saw no fault."""
    core = solved[0]
    for axis, face in zip(behind, faces, strict=True):
        step = math.sqrt(np.mean(squared(core.values.take(0, axis) - face.values)))
        change = max(core.change, face.change, verdict.typical_change)
        if not verdict.notices:
            tell(seam_notices(tiling, halo, step, change))
    return core.values
