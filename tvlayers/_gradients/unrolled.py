"""The exact derivative of the iterations that ran, by reverse mode with checkpoints.

The forward pass keeps nothing. The backward pass runs the iterations again, keeps about √n states,
and recomputes one segment between two of them at a time (Griewank 1992).
"""

import math
from itertools import accumulate
from typing import Any

from .._ir.expr import Name
from .._problem.keys import F
from .._solvers.course import Course, Stretch
from .._solvers.driver import blocks_of, settings
from .._solvers.monitor import STOP, Goal
from .._solvers.planes import Planes
from .._solvers.solver import Solver
from .._solvers.steppers.stepper import Stepper, Values
from .._support import torch_private
from .._support.tensors import Tensors

# The CPU kernels hold the states of one small image at a time. Up to this many values they keep
# them all, which saves the recomputation.
CACHED_TAPE = 1 << 20


def gradients(solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]) -> Tensors:
    """Return the gradients per pixel, or per plane for uniform inputs.

    `tensors` holds the inputs, the cotangents of the unknowns, and any monitor's STOP. Steps that
    balance themselves are found again on the way.
    """
    executor, f, goal = solver.executor, tensors[F], solver.method.goal
    method = solver.method.variant(goal=None if solver.method.schedule else Goal.COUNT)
    on_cpu = executor.backend == "cpu"

    def through(count: int, given: Tensors, masks_updates: bool = False) -> Tensors:
        keep_all = on_cpu and count * len(method.state_keys) * math.prod(f.shape[2:]) <= CACHED_TAPE
        stretch = Stretch(tuple(blocks_of(method, count, count)), finishes=True)
        if method.monitor:
            given = given | settings(f, given[STOP] if masks_updates else count)
        own = method.variant(masks_updates=masks_updates)
        found = executor.run(backward, own, given, 0, stretch, wanted, keep_all)
        return {name: x[(..., *[None] * (f.ndim - x.ndim))] for name, x in found.items()}

    if goal in (None, Goal.COUNT):
        return through(solver.budget.limit, tensors)
    if not torch_private.can_look(f):
        return through(executor.limit(solver.budget.limit, f), tensors, masks_updates=True)
    counts = tensors[STOP].unique().long().tolist()
    if len(counts) == 1 or not on_cpu:  # launches cost more than idle planes, so all go together
        return through(counts[-1], tensors, masks_updates=not on_cpu)
    totals: Tensors = {}
    for count in counts:
        planes = Planes(tensors[STOP] == count, method.problem.norm.reduces_channels)
        part = through(count, planes.take(tensors))
        totals = totals or {n: f.new_empty(*f.shape[:2], *x.shape[2:]) for n, x in part.items()}
        planes.put(totals, part)
    return totals


def segments(count: int) -> list[range]:
    """Cut ever shorter segments, so that about √(2 count) states are kept at any time."""
    length = math.ceil((math.sqrt(8 * count + 1) - 1) / 2)
    found, start = [], 0
    while start < count:
        found.append(range(start, min(start + length, count)))
        start, length = start + length, length - 1
    return found


def backward(stepper: Stepper, stretch: Stretch, wanted: tuple[Name, ...], keep_all: bool) -> Any:
    """Pull the cotangents of a stretch's unknowns, or of its last state, back to its inputs."""
    method, course = stepper.method, Course(stepper, stretch.resumes)
    ends = list(accumulate(block.length for block in stretch.blocks))
    checks = {end for end, block in zip(ends, stretch.blocks, strict=True) if block.checked}
    count, summed = max(ends, default=0), tuple(x for x in wanted if x not in method.state_keys)

    # Forward, with a tape of the last segment, and the first state of each other one.
    *earlier, last = [range(count)] if keep_all or not count else segments(count)
    checkpoints: dict[int, Values] = {segment.start: {} for segment in earlier}
    controls, tape = [], []
    for k in range(count):
        if k in checks:
            course.check(k)
        if k in checkpoints:
            checkpoints[k] = course.state
        controls.append(course.control)
        if k in last:
            course.state, saved = stepper.record(course.state | course.control, k, summed)
            tape.append(saved)
        else:
            course.step(k)

    totals = stepper.zeros(summed)
    to_state: Values = {}  # so that the first backward step reads the cotangents among the tensors
    if stretch.finishes and stretch.is_last:
        given = course.state | course.control
        to_state, totals = stepper.pull_back(method.finish, given, {}, totals, count)
    for k in reversed(range(count)):
        if not tape:
            segment = earlier.pop()
            state = checkpoints.pop(segment.start)
            for again in segment:
                state, saved = stepper.record(state | controls[again], again, summed)
                tape.append(saved)
        to_state, totals = stepper.pull_back(method.step, tape.pop(), to_state, totals, k)
    if method.guessed:
        totals = stepper.pull_back(method.enter, {}, to_state, totals)[1]
    sums = {key: totals.pop(key) for key in method.problem.uniform_keys if key in totals}
    return stepper.results(totals | {key: x for key, x in to_state.items() if key in wanted}, sums)
