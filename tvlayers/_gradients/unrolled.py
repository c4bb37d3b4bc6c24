"""The exact derivative of the iterations that ran, by reverse mode with checkpoints.

The forward pass keeps nothing. The backward pass runs the iterations again, keeps about √n states,
and recomputes one stretch between two of them at a time (Griewank 1992).
"""

import math
from typing import Any

from torch import Tensor

from .._ir.expr import Name
from .._problem.keys import F
from .._solvers.driver import by_count
from .._solvers.executor import Block
from .._solvers.method import STOP
from .._solvers.solver import Solver
from .._solvers.steppers.stepper import Stepper, Values
from .._support.tensors import Tensors, per_sample

# The CPU kernels hold the states of one small image at a time. Up to this many values they keep
# them all, which saves the recomputation.
CACHED_TAPE = 1 << 20


def gradients(
    solver: Solver, tensors: Tensors, counts: Tensor, wanted: tuple[Name, ...]
) -> Tensors:
    """Return the gradients per pixel. `tensors` holds the inputs, and the unknowns' seeds."""
    method, executor, f = solver.method, solver.executor, tensors[F]
    on_cpu = executor.backend == "cpu"

    def through(count: int, given: Tensors, stops: bool = False) -> Tensors:
        keep_all = on_cpu and count * len(method.state_keys) * f[0, 0].numel() <= CACHED_TAPE
        block = Block(count, resume=method.warm, finish=True)
        return executor.run(
            backward, method.variant(stops=stops), given, 0, block, wanted, keep_all
        )

    if solver.budget.tol is None:
        return through(solver.budget.limit, tensors)
    if not on_cpu:  # launches cost more than idle samples, so all go back together
        return through(int(counts.max()), tensors | {STOP: per_sample(counts.to(f), f)}, stops=True)
    totals = {name: f.new_empty(f.shape) for name in wanted}
    for count, samples, part in by_count(tensors, counts):
        for name, found in through(count, part).items():
            totals[name][samples] = found
    return totals


def stretches(count: int) -> list[range]:
    """Cut ever shorter stretches, so that about √(2 count) states are kept at any time."""
    length = math.ceil((math.sqrt(8 * count + 1) - 1) / 2)
    found, start = [], 0
    while start < count:
        found.append(range(start, min(start + length, count)))
        start, length = start + length, length - 1
    return found


def backward(stepper: Stepper, block: Block, wanted: tuple[Name, ...], keep_all: bool) -> Any:
    """Pull the seeds of a block's unknowns, or else of its last state, back to its inputs."""
    method, count = stepper.method, block.iterations
    summed = tuple(name for name in wanted if name not in method.state_keys)

    def taped(state: Values, stretch: range) -> tuple[list[Values], Values]:
        tape = []
        for k in stretch:
            state, saved = stepper.record(state, k, summed)
            tape.append(saved)
        return tape, state

    state = stepper.start(block.resume)
    *earlier, last = [range(count)] if keep_all or not count else stretches(count)
    checkpoints = []
    for stretch in earlier:
        checkpoints.append((stretch, state))
        for k in stretch:
            state = stepper.call(method.step, state, k)
    tape, state = taped(state, last)

    totals = stepper.zeros(summed)
    cotangent: Values = {}  # so that the first backward step reads the seeds among the tensors
    if block.finish:
        cotangent, totals = stepper.pull_back(method.finish, state, {}, totals, count)
    for k in reversed(range(count)):
        if not tape:
            stretch, checkpoint = checkpoints.pop()
            tape = taped(checkpoint, stretch)[0]
        cotangent, totals = stepper.pull_back(method.step, tape.pop(), cotangent, totals, k)
    if method.guessed:
        totals = stepper.pull_back(method.enter, {}, cotangent, totals)[1]
    return stepper.results(totals | {key: x for key, x in cotangent.items() if key in wanted})
