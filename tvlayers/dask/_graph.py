"""The tasks that solve the tiles, compare neighbours at their seams, and cut off the halos."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ._halo import Verdict, seam_notices
from ._solve import TileSolver, squared, tell
from ._sources import Source, Tasks, Tile, reading, unique
from ._tiling import Halo, Tiling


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
        for place, axis in enumerate(ahead, 2):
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
) -> tuple[Any, ...]:
    """Return the tile's core, its typical |u - f|, and its version of the next tiles' faces."""
    u, notices = solver.solve(arrays)
    tell(notices)
    core = tuple(span.core for span in tile)
    change = math.sqrt(solver.squared_change(arrays, u)[core].mean())
    faces = (u[*core[:axis], core[axis].stop, *core[axis + 1 :]].copy() for axis in ahead)
    return np.ascontiguousarray(u[core]), change, *faces


def _finish(
    tiling: Tiling,
    halo: Halo,
    behind: Sequence[int],
    solved: tuple[Any, ...],
    faces: Sequence[np.ndarray],
    verdict: Verdict,
) -> np.ndarray:
    """Return a tile's core, and warn if its neighbours disagree where the survey saw no fault."""
    core, change = solved[0], max(solved[1], verdict.typical_change)
    pairs = zip(behind, faces, strict=True)
    step = max((math.sqrt(squared(core.take(0, axis) - x).mean()) for axis, x in pairs), default=0)
    if not verdict.notices:
        tell(seam_notices(tiling, halo, step, change))
    return core
