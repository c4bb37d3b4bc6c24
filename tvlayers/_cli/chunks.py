"""Solves a plane that does not fit in memory, in overlapping chunks by `tvlayers.dask`."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from torch import Tensor

from .._support.notices import ConvergenceWarning
from .._support.tiles import cube
from . import footprint, report
from .files import memory, raw
from .files.lazy import Array, Box, deferred
from .job import Job
from .layers import call_for
from .scaled import Scaled

_HALOS_PER_TILE = 4  # so that a tile is at most half halo along each axis
_LEAST_HALO = 8  # what ordinary weights need on noisy volumes; with less room a job is refused
_FOR_DASK = 32 * 2**20  # its modules
_FOR_SHAPES = 32  # bytes per voxel: the CPU kernels keep a border mask for each of 32 shapes


def check_possible(job: Job, layer: Any, data: Scaled) -> None:
    """Refuse a solve that fits neither whole nor in chunks, and say what would make it fit."""
    whole = footprint.bytes_if_whole(job, layer, data)
    if layer._sobolev or (layer._summands and job.arguments.command == "decompose"):
        cure = "choose another --model, since this one cannot be solved in chunks"
        memory.require(whole, f"for --model {job.arguments.model}", cure)
    if not find_spec("dask"):
        cure = 'run pip install "tvlayers[volumes]" to have it solved in chunks'
        memory.require(whole, "to be solved whole", cure)
    reaches = [0] * job.dims if job.kernel is None else [n // 2 for n in job.kernel.shape]
    halo = max(_LEAST_HALO, 2 * max(reaches))  # the data term ties voxels two reaches apart
    memory.require(_needed(job, layer, data, halo), "to be solved even in chunks")


def solve(job: Job, layer: Any, data: Scaled, kernel: Tensor | None) -> Array:
    """Return u. One tile is solved at a time, on all torch's threads, so each can be large."""
    check_possible(job, layer, data)
    import dask

    from ..dask._apply import apply, halo_for

    room = memory.left(footprint.for_kernels(job, layer, data) + _FOR_DASK)
    sides = cube(data.space, room // _bytes_per_voxel(job, layer, data))
    widest = [
        side // _HALOS_PER_TILE * (side < n) for side, n in zip(sides, data.space, strict=True)
    ]

    def chunks_for(halo: Sequence[int]) -> tuple[int, ...]:
        """Cut each axis evenly, into as few chunks as fit with this halo."""
        axes = zip(data.space, sides, halo, strict=True)
        counts = [math.ceil(n / (side - 2 * depth)) if side < n else 1 for n, side, depth in axes]
        space = (math.ceil(n / count) for n, count in zip(data.space, counts, strict=True))
        return (*[1] * (data.f.ndim - job.dims - 1), data.channels_together(layer), *space)

    u, quiet = raw.scratch(data.f.shape, data.f.dtype), job.arguments.quiet
    call: dict[str, Any] = call_for(layer, data) | {"kernel": kernel}
    layer = layer.replace().to(data.device)  # `apply` solves on the device of its layer
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(record=True) as caught:
        # The chunks grow to fill what the halo leaves, so the halo has to be known before `apply`.
        with report.progress("choosing the halo", quiet, counted=False):
            halo = [*halo_for(layer, data.f, max_halo=widest, chunks=chunks_for(widest), **call)]

        def store(box: Box, values: np.ndarray) -> None:
            if halo != widest and _widest_asked(caught):
                raise _TooNarrow
            job.check_finite(values)
            u[box] = values
            meter.finish_part()

        while True:
            caught.clear()
            lazy = apply(layer, data.f, halo=halo, chunks=chunks_for(halo), **call)
            try:
                with report.progress("solving", quiet, False, lazy.npartitions) as meter:
                    lazy.store(_Sink(store), lock=False)
                break
            except _TooNarrow:  # the sample has missed something, and there is room to start anew
                halo = [min(max(_widest_asked(caught), 2 * max(halo)), most) for most in widest]

    _repeat_warnings(job, layer, data, caught, max(widest))
    job.notes.append(f"in {lazy.npartitions} chunks with a halo of {max(halo)}")
    return deferred(u)


class _TooNarrow(Exception):
    """Ends a solve whose chunks disagree."""


@dataclass(frozen=True)
class _Sink:
    """Takes the solved chunks from Dask."""

    store: Callable[[Box, np.ndarray], None]

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        self.store(box, values)


def _widest_asked(caught: Sequence[warnings.WarningMessage]) -> int:
    """Return the widest halo that a warning asks for, or zero."""
    from ..dask._halo import read_notice

    return max((read_notice(str(each.message))[1] for each in caught), default=0)


def _repeat_warnings(
    job: Job, layer: Any, data: Scaled, caught: Sequence[warnings.WarningMessage], widest: int
) -> None:
    """Repeat the warnings. Of those that ask for a wider halo, one asks for its memory instead."""
    from ..dask._halo import read_notice

    findings = []
    for each in caught:
        finding, halo = read_notice(str(each.message))
        if halo:
            findings.append(finding)
        else:
            warnings.warn(each.message, stacklevel=1)
    if findings:
        size = memory.FOR_BLOCKS + _needed(job, layer, data, max(_widest_asked(caught), widest + 1))
        message = f"{findings[0]}: pass --memory {memory.size_text(size, upwards=True)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


def _needed(job: Job, layer: Any, data: Scaled, halo: int) -> int:
    """Return the bytes for chunks with this halo, or for a whole solve if that takes fewer."""
    voxels = math.prod(min(n, _HALOS_PER_TILE * halo) for n in data.space)
    reserved = footprint.for_kernels(job, layer, data) + _FOR_DASK
    in_chunks = reserved + voxels * _bytes_per_voxel(job, layer, data)
    return min(in_chunks, footprint.bytes_if_whole(job, layer, data))


def _bytes_per_voxel(job: Job, layer: Any, data: Scaled) -> int:
    per_value = footprint.bytes_per_value(job, layer, data)
    return data.channels_together(layer) * per_value + _FOR_SHAPES
