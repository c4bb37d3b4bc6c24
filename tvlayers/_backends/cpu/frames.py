"""Compiles a routine to frames, each of which names a kernel and its operands, for any shape."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import numpy as np

from ..._ir.expr import Name
from ..._ir.transforms import ACROSS
from ..routine import Routine
from ..slots import Pass, lower
from ..stages import Stage
from . import channels, jit, scalars, worker
from .emit import emit
from .layout import FIRST_CELL
from .merging import merged
from .transforms import AxisPass, axis_passes

PER_PLANE = "scalars", *scalars.PASSES  # the kinds of pass that visit no pixel
KEPT_KERNELS = 1024  # each takes a few of the 65,530 memory maps that Linux allows a process


@dataclass(frozen=True, eq=False)
class Compiled:
    """This is a routine as machine code, which serves any shape."""

    passes: list[Pass]
    slots: int
    cells: int
    reductions: int  # the most in one sweep
    frames: np.ndarray
    kernels: set[jit.Code]  # kept alive: the frames hold only their addresses
    tensors: list[tuple[str, Name]]  # the kind of pass that uses each, and its name
    axes: list[AxisPass]
    reach: list[int]
    footprint: int  # the most slots that one sweep touches


@lru_cache(maxsize=KEPT_KERNELS)
def _kernel(stage: Stage, periodic: bool, item_bytes: int) -> jit.Code:
    return _by_source(emit(stage, periodic, item_bytes), "sweep")


_by_source = lru_cache(maxsize=KEPT_KERNELS)(jit.Code)  # different stages may read alike


def _with_own_kernels(
    passes: list[Pass], dims: int, axes: dict[AxisPass, int] | None
) -> Iterator[Pass]:
    """Expand the passes that take other kernels on the CPU.

    Given `axes`, a transform becomes "axis" passes, whose iteration is their number in there.
    A sweep leaves only partial results of its reductions, so a pass for each follows it.
    """
    for each in passes:
        if each.kind == "transform" and each.what == ACROSS:
            yield each._replace(kind=ACROSS)
        elif each.kind == "transform" and axes is not None:
            for later, part in enumerate(axis_passes(str(each.what), dims)):
                reads = each.writes if later else each.reads
                number = axes.setdefault(part, len(axes))
                yield each._replace(kind="axis", what=part.kind, reads=reads, iteration=number)
        elif each.kind == "sweep":
            yield each
            for n, (item, cell) in enumerate(zip(each.what.scalars, each.cell_writes, strict=True)):
                yield Pass(item.op, None, iteration=n, cell_writes=[cell], status=each.status)
        else:
            yield each


@lru_cache(maxsize=128)
def compile_routine(routine: Routine, item_bytes: int, by_axes: bool) -> Compiled:
    placed, axes = lower(routine, depth=1, rewrite=merged), dict[AxisPass, int]()
    passes = list(_with_own_kernels(placed.passes, routine.dims, axes if by_axes else None))
    axis_kernels = [each.kernel(item_bytes) for each in axes]
    tensors: dict[tuple[str, Name], int] = {}
    rows, kernels = [], set[jit.Code]()
    for kind, what, reads, writes, iteration, cell_reads, cell_writes, status, _ in passes:
        operands = [*reads, *writes, *[FIRST_CELL + n for n in (*cell_reads, *cell_writes)]]
        if kind in ("import", "export", "import scalar"):
            operands.append(tensors.setdefault((kind, what), len(tensors)))
        elif kind == "export scalars":
            iteration = len(what)
            operands += [tensors.setdefault((kind, None), len(tensors)), *what]
        if isinstance(what, Stage):
            kernels.add(kernel := _kernel(what, routine.periodic, item_bytes))
            (address,) = kernel.addresses
        elif kind == "axis":
            address = axis_kernels[iteration]
        elif kind == ACROSS:
            address = channels.sum_address(item_bytes)
        elif kind == "transform":
            address = 0  # Python runs it
        elif kind in scalars.PASSES:
            address = scalars.pass_address(kind, item_bytes)
        else:
            address = worker.mover_address(kind, item_bytes)
        rows.append([address, iteration, status, *operands])
    stages = {each.what for each in placed.passes if each.kind == "sweep"}
    return Compiled(
        passes=passes,
        slots=placed.slots,
        cells=placed.cells,
        reductions=max((len(stage.scalars) for stage in stages), default=0),
        frames=_padded(rows),
        kernels=kernels,
        tensors=list(tensors),
        axes=list(axes),
        reach=[max((s.reach[axis] for s in stages), default=0) for axis in range(routine.dims)],
        footprint=max(1, *(len({*each.reads, *each.writes}) for each in placed.passes)),
    )


def _padded(rows: list[list[int]]) -> np.ndarray:
    """Stack some rows, with zeros after the shorter ones."""
    lengths = np.array([len(row) for row in rows])
    table = np.zeros((len(rows), lengths.max()), np.int64)
    table[np.arange(lengths.max()) < lengths[:, None]] = np.fromiter(chain(*rows), np.int64)
    return table
