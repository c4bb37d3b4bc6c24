"""The exact derivative of the iterations that ran.

The forward pass keeps nothing. The backward pass runs them again, keeps about √n states as
checkpoints, and recomputes one stretch between checkpoints at a time.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

from torch import Tensor

from .._ir.routine import Routine
from .._solvers.driver import by_count
from .._solvers.method import Method
from .._solvers.solver import Solver
from .adjoint import Values, notes_of, noting_step, step_back, through_guess

# The CPU kernels hold the states of one small image at a time. Up to this many values they keep
# them all, which saves the recomputation.
CACHED_TAPE = 1 << 20


def gradients(
    solver: Solver,
    tensors: Mapping[str, Tensor],
    shape: Sequence[int],
    counts: Tensor,
    wanted: tuple[str, ...],
) -> dict[str, Tensor]:
    """Per pixel. `tensors` holds the solver's inputs, and the seeds of the unknowns."""

    def routine(count: int) -> Routine:
        tape = count * len(solver.method.state_names) * math.prod(shape[2:])
        on_cpu = solver.backend == "cpu"
        return _routine(solver.method, count, wanted, on_cpu, on_cpu and tape <= CACHED_TAPE)

    if solver.tol is None:
        return solver.run(routine(solver.iterations), tensors, shape, 0)
    if solver.backend != "cpu":  # launches cost more than idle samples, so all go back together
        stop = counts.to(tensors["f.0"].dtype).reshape(-1, *[1] * (len(shape) - 1))
        together = _routine(solver.method.stopping, int(counts.max()), wanted)
        return solver.run(together, {**tensors, "stop.0": stop}, shape, 0)
    totals = {name: tensors["f.0"].new_empty(shape) for name in wanted}
    for count, samples, part in by_count(tensors, counts):
        found = solver.run(routine(count), part, (len(samples), *shape[1:]), 0)
        for name, total in totals.items():
            total[samples] = found[name]
    return totals


def stretches(count: int) -> list[range]:
    """Ever shorter, so that checkpoints plus one stretch never exceed about √(2 count) states."""
    length = math.ceil((math.sqrt(8 * count + 1) - 1) / 2)
    found, start = [], 0
    while start < count:
        found.append(range(start, min(start + length, count)))
        start, length = start + length, length - 1
    return found


@lru_cache(maxsize=64)
def _routine(
    method: Method, count: int, wanted: tuple[str, ...], note: bool = False, keep_all: bool = False
) -> Routine:
    recorder, step = method.recorder(), noting_step(method, wanted) if note else method.step

    def taped(state: Values, stretch: range) -> tuple[list[Values], Values]:
        """What each backward step reads, and the state after them. What is unused never runs."""
        tape = []
        for k in stretch:
            results = recorder.call(step, state, k)
            tape.append(state | notes_of(results))
            state = {name: results[name] for name in state}
        return tape, state

    state = method.start(recorder, method.warm)
    *earlier, last = [range(count)] if keep_all else stretches(count)
    checkpoints = []
    for stretch in earlier:
        checkpoints.append((stretch, state))
        for k in stretch:
            state = recorder.call(method.step, state, k)
    tape, state = taped(state, last)
    totals = recorder.zeros(wanted)
    cotangent, totals = step_back(recorder, method, method.finish, state, {}, totals, count)
    for k in reversed(range(count)):
        if not tape:
            stretch, checkpoint = checkpoints.pop()
            tape = taped(checkpoint, stretch)[0]
        cotangent, totals = step_back(
            recorder, method, method.step, tape.pop(), cotangent, totals, k
        )
    return recorder.finish(through_guess(recorder, method, cotangent, totals))
