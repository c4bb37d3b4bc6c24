"""The public call."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
from dask import delayed

from .._public import Layer
from .._support.notices import warn
from ._arguments import checked
from ._graph import stitched
from ._halo import Verdict, chosen, judged
from ._notices import tell
from ._solve import TileSolver
from ._sources import Source
from ._survey import Survey, surveyed
from ._tiling import Halo, Tiling, chunks_of, per_axis


def apply(
    layer: Layer,
    array: Any,
    *,
    halo: int | Sequence[int] | None = None,
    max_halo: int | Sequence[int] | None = None,
    chunks: Any = None,
    **arguments: Any,
) -> da.Array:
    """Return the layer's result for a whole array, as a lazy Dask array.

    Each chunk is solved with a halo of its neighbours' voxels, which is then cut off. The result is
    within 1% of the whole array's minimiser, as far as a sample and the seams can show. Otherwise a
    `ConvergenceWarning` names the halo that would do. Dask runs the work: on threads, or on the
    cluster of your `distributed.Client`. The input is read while the result is computed, so never
    write the result over it.

    Args:
        layer: ROF, TV2, TVTV2, InfConv, TGV, or a layer with your own `terms`. The chunks are
            solved on its device, without gradients. Its weights are in the units of the stored
            numbers.
        array: A Dask, Zarr, HDF5 or NumPy array or a memory map, of shape (..., C, *spatial).
        halo: Its width in voxels, as one number or as one per spatial axis. By default it is
            measured, for which this call solves a sample of the data. With a halo, the call reads
            nothing.
        max_halo: A bound on the measured halo, and so on the memory. By default a chunk with its
            halo has at most 2^dims times the chunk's values, or four million if that is more.
        chunks: The chunks to solve along all axes, in any form that Dask takes. By default they
            are those of a Dask array, unless they are thin slices, and else near cubes of two
            million values.
        **arguments: The layer's `mask`, `kernel`, `background`, `direction` and `bounds`, and
            weights that replace its own. Each map may be any kind of array that `array` may be.

    Returns:
        An array of the same shape, in float32 unless the data need float64 or are complex.

    Example:
        >>> import dask.array as da
        >>> noisy = da.random.default_rng(0).normal(0, 0.1, (48, 48), chunks=24)
        >>> lazy = tvlayers.dask.apply(tvlayers.ROF(lam=0.03), noisy)
        >>> lazy.compute().shape
        (48, 48)
    """
    if halo is not None and max_halo is not None:
        raise TypeError("max_halo bounds a halo that is measured, and does not apply with halo=")
    solver, sources, tiling = _planned(layer, array, chunks, arguments)
    depths = None if halo is None else per_axis("halo", halo, tiling.dims)
    if not math.prod(tiling.shape):
        return da.empty(tiling.shape, dtype=solver.dtype)
    if depths is None:
        depths, found = chosen(solver, sources, tiling, _bound(max_halo, tiling))
        for notice in found.notices:
            warn(*notice)
        verdict = delayed(found, traverse=False)
    elif any(tiling.cuts(depths)):
        verdict = delayed(partial(_judge_and_warn, tiling, depths))(
            surveyed(solver, sources, tiling, depths)
        )
    else:
        verdict = delayed(Verdict(0.0, []), traverse=False)
    return stitched(solver, sources, tiling, depths, verdict).rechunk(tiling.chunks)


def halo_for(
    layer: Layer,
    array: Any,
    *,
    max_halo: int | Sequence[int] | None = None,
    chunks: Any = None,
    **arguments: Any,
) -> Halo:
    """Return the halo that `apply` would choose. If it is too narrow, `apply` will say so."""
    solver, sources, tiling = _planned(layer, array, chunks, arguments)
    return chosen(solver, sources, tiling, _bound(max_halo, tiling))[0]


def _planned(
    layer: Layer, array: Any, chunks: Any, arguments: dict[str, Any]
) -> tuple[TileSolver, list[Source], Tiling]:
    solver, sources = checked(layer, array, arguments)
    chunks = chunks_of(sources[0].array, layer.options, chunks)
    spacing, kernel = layer.options.grid.spacing, solver.arguments.get("kernel")
    sides = sources[kernel.place].array.shape[-len(spacing) :] if kernel else [1] * len(spacing)
    return solver, sources, Tiling(chunks, spacing, tuple(n // 2 for n in sides), solver.wraps)


def _bound(max_halo: Any, tiling: Tiling) -> Halo | None:
    return None if max_halo is None else per_axis("max_halo", max_halo, tiling.dims)


def _judge_and_warn(tiling: Tiling, halo: Halo, survey: Survey) -> Verdict:
    verdict = judged(tiling, halo, survey)
    tell(verdict.notices)
    return verdict
