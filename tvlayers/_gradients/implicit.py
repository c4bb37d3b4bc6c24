"""The derivative of the minimiser, by an adjoint solve at the final state.

At a fixed point x = T(x, θ) the gradient is Σ_k Bᵀ (Jᵀ)^k g, with J and B the derivatives of T.
That is the backward step of the unrolled gradient, repeated on one state. Every step size gives
the same fixed point, so the sum may also run through the solver's pace.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from .._backends.routine import Routine
from .._problem.derivative import seed_name
from .._solvers.loop import LONGEST_BLOCK, Tensors, settle, warn_if_short
from .._solvers.method import Method
from .adjoint import step_back
from .task import Task

SETTLED_ITERATION = 100


def gradients(
    task: Task,
    tensors: Mapping[str, Tensor],
    shape: Sequence[int],
    counts: Tensor,
    wanted: tuple[str, ...],
) -> dict[str, Tensor]:
    """Per pixel. `tensors` holds the task's inputs, the final state and the unknowns' seeds."""
    method, limit = task.method, task.backward_iterations
    at = min(task.iterations, SETTLED_ITERATION)

    def extend(live: Tensors, shape: Sequence[int], done: int, steps: int) -> Tensors:
        """Adds `steps` terms of the series to the totals in `live`, and returns their sum."""
        routine = _routine(method, steps, wanted, done > 0, done + steps < limit)
        found = task.run(routine, live, shape, at)
        added = {name: found.pop(name) for name in wanted}
        live |= found
        for name, more in added.items():
            live[_total(name)] = live[_total(name)].add_(more) if done else more
        return added

    def block(live: Tensors, shape: Sequence[int], done: int, steps: int) -> tuple[Tensor, Tensor]:
        added = extend(live, shape, done, steps)
        # The last block is an eighth of the sum or so; the rest of the tail is taken to be alike.
        change = torch.stack([_size(added[n]) / _size(live[_total(n)]) for n in wanted])
        change = change.masked_fill(torch.stack([_size(added[n]) == 0 for n in wanted]), 0.0)
        return change.amax(0), torch.zeros_like(change[0], dtype=torch.bool)

    live = dict(tensors)
    if task.backward_tol is None:
        for done in range(0, limit, LONGEST_BLOCK):
            extend(live, shape, done, min(LONGEST_BLOCK, limit - done))
    else:
        settled = settle(block, live, map(_total, wanted), shape, limit, task.backward_tol)
        what = "the adjoint solve of the implicit gradient"
        warn_if_short(
            settled, what, "backward_tol", task.backward_tol, "backward_iterations", limit
        )
        live = settled.tensors
    return {name: live[_total(name)] for name in wanted}


def _total(name: str) -> str:
    return f"gradient:{name}"


def _size(field: Tensor) -> Tensor:
    return torch.linalg.vector_norm(field.flatten(1), dim=1)


@lru_cache(maxsize=128)
def _routine(
    method: Method, count: int, wanted: tuple[str, ...], resume: bool, keep_cotangent: bool
) -> Routine:
    recorder = method.recorder()
    totals = recorder.zeros(wanted)
    if resume:
        cotangent = {name: recorder.read(seed_name(name)) for name in method.state_names}
    else:
        cotangent, totals = step_back(recorder, method, method.finish, {}, {}, totals, 0)
    for _ in range(count):
        cotangent, totals = step_back(recorder, method, method.step, {}, cotangent, totals, 0)
    kept = {seed_name(name): value for name, value in cotangent.items()} if keep_cotangent else {}
    return recorder.finish(totals | kept)
