"""The exact derivative of the iterations that ran.

The forward pass keeps no iterate, only each plane's count. The backward pass is the `vjp` of a
solve with that count, and so runs the iterations again, with checkpoints.
"""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate

from .._backends.planes import by_groups, distinct
from .._ir.checkpoint import Stops, checkpoint
from .._ir.expr import Name
from .._ir.program import Program
from .._ir.vjp import gradients_in, vjp, with_scalars_summed
from .._problem.keys import F
from .._solvers.goals import STOP, Goal
from .._solvers.method import Method
from .._solvers.monitor import LIMIT, round_lengths
from .._solvers.program import replaying, settings
from .._solvers.solver import Solver
from .._support import progress, torch_private
from .._support.tensors import Tensors

# The CPU kernels hold the states of one small image at a time. Up to this many values they keep
# them all, which saves the recomputation.
CACHED_TAPE = 1 << 20


def gradients(solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]) -> Tensors:
    """Return the gradients per pixel, or per plane for uniform inputs.

    `tensors` holds the inputs, the cotangents of the unknowns, and any monitor's STOP. Steps that
    adapt are found again on the way.
    """
    executor, method, f = solver.executor, solver.method, tensors[F]
    fused_on_cpu = executor.backend == "cpu" and executor.context is None

    def through(count: int, given: Tensors, masks_updates: bool = False) -> Tensors:
        tape = count * len(method.state_keys) * math.prod(f.shape[2:])
        own = method.variant(masks_updates=masks_updates).generic
        checkpointed = not (fused_on_cpu and tape <= CACHED_TAPE)
        skips = masks_updates and executor.skips_planes
        program = backward(own, count, wanted, checkpointed, fused_on_cpu, skips)
        if not method.schedule:
            given = given | settings(f, given[STOP] if masks_updates else count)
        return gradients_in(executor.run(program, given, method.problem.grid.spacing), given)

    if method.goal in (None, Goal.COUNT):
        return through(solver.budget.limit, tensors)
    if not torch_private.can_look(f):
        return through(executor.limit(solver.budget.limit, f), tensors, masks_updates=True)
    if fused_on_cpu:
        return by_groups(through, tensors[STOP], tensors, method.problem.norm.reduces_channels)
    # A user's map takes whole batches, and on a GPU each group would take launches of its own.
    counts = distinct(tensors[STOP])
    return through(counts[-1], tensors, masks_updates=len(counts) > 1)


@lru_cache(maxsize=512)
def backward(
    method: Method,
    count: int,
    wanted: tuple[Name, ...],
    checkpointed: bool,
    saves_intermediates: bool,
    skips: bool = False,
) -> Program:
    """Return the program from the cotangents of the unknowns to those of the wanted inputs.

    If it `skips`, a plane whose updates are masked leaves out the segments beyond its count.
    """
    # A plane stops at the end of a round. A schedule is given each plane's count as STOP. A monitor
    # writes STOP itself, and is given the count as its LIMIT.
    ends = tuple(accumulate(round_lengths(method.problem, count)))
    stops = Stops(STOP if method.schedule else LIMIT, ends) if skips else None
    forward = replaying(method, count)
    forward = checkpoint(forward, stops) if checkpointed else forward
    return with_scalars_summed(vjp(forward, wanted, saves_intermediates))


def tangents(solver: Solver, tensors: Tensors) -> Tensors:
    """Solve again, with the tangents that `tensors` holds beside the inputs."""
    can_look = torch_private.can_look(tensors[F])
    with progress.reporting(None):
        return replace(solver, keep_state=False).on_grids(tensors, solver.executor, can_look)
