"""The derivative of the minimiser, by an adjoint solve at the final state.

At a fixed point x = T(x, θ) the gradient is Σ_k Bᵀ (Jᵀ)^k g, with J and B the derivatives of T.
That is the backward step of the unrolled gradient, repeated on one state. Every step size gives
the same sum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from .._ir.derivative import seed_name
from .._ir.routine import Routine
from .._problem.problem import Input
from .._solvers.driver import LONGEST_BLOCK, Settled, Tensors, settle, warn_if_short
from .._solvers.method import Method, method_for
from .._solvers.solver import Solver
from .._solvers.steps.schedules import AnySchedule, adjoint_iterations
from .._support.tensors import length
from .adjoint import notes_of, noting_step, step_back, through_guess

LANDING_STEPS = 4


def gradients(
    solver: Solver,
    tensors: Mapping[str, Tensor],
    shape: Sequence[int],
    counts: Tensor,
    wanted: tuple[str, ...],
) -> dict[str, Tensor]:
    """Per pixel. `tensors` holds the solver's inputs, the final state and the unknowns' seeds."""
    method, limit = solver.method, solver.backward_iterations or solver.iterations
    summed = tuple(name for name in wanted if name not in method.guess_names)
    seeds_of_state = [seed_name(name) for name in method.state_names]

    def extend(live: Tensors, shape: Sequence[int], done: int, steps: int) -> Tensors:
        """Adds `steps` terms of the series to the totals in `live`, and returns their sum."""
        at = adjoint_iterations(
            method.schedule, range(done, done + steps), limit, solver.backward_tol
        )
        goes_on, note = method.guessed or done + steps < limit, solver.backend == "cpu"
        routine = _routine(method, at, summed, done > 0, goes_on, note)
        found = solver.run(routine, live, shape, 0)
        added = {name: found.pop(name) for name in summed}
        live |= found
        for name, more in added.items():
            live[_total(name)] = live[_total(name)].add_(more) if done else more
        return added

    def block(live: Tensors, shape: Sequence[int], done: int, steps: int) -> tuple[Tensor, Tensor]:
        added = extend(live, shape, done, steps)
        # The last block is an eighth of the sum or so; the rest of the tail is taken to be alike.
        sizes = torch.stack([length(added[name]) for name in summed]).flatten(1)
        totals = torch.stack([length(live[_total(name)]) for name in summed]).flatten(1)
        # A gradient that is zero but for rounding is measured against the seeds instead.
        lengths = (length(live[seed_name(name)]).flatten() for name in method.finish.outputs)
        seeds = torch.stack([each.expand(shape[0]) for each in lengths])
        change = (sizes / totals.maximum(0.1 * seeds.amax(0))).masked_fill(sizes == 0, 0.0)
        return change.amax(0), torch.zeros_like(change[0], dtype=torch.bool)

    elapsed = counts.to(tensors["f.0"].dtype).reshape(-1, *[1] * (len(shape) - 1))
    live = {**tensors, "age.0": elapsed + tensors.get("age.0", 0.0)}
    if solver.backward_tol is None:
        for done in range(0, limit, LONGEST_BLOCK):
            extend(live, shape, done, min(LONGEST_BLOCK, limit - done))
    else:
        kept = [*map(_total, summed), *(seeds_of_state if method.guessed else ())]
        settled = settle(block, live, kept, shape, limit, solver.backward_tol)
        warn_if_unsettled(settled, solver.backward_tol, limit)
        live = settled.tensors
    totals = {name: live[_total(name)] for name in summed}
    if not method.guessed:
        return totals
    rest = solver.run(_remainder(method, wanted), {**tensors, **live}, shape, 0)
    return {
        name: part.add_(totals[name]) if name in totals else part for name, part in rest.items()
    }


def warn_if_unsettled(settled: Settled, tol: float, limit: int) -> None:
    what = "the adjoint solve of the implicit gradient"
    warn_if_short(settled, what, "backward_tol", tol, "backward_iterations", limit)


@lru_cache(maxsize=128)
def _remainder(method: Method, wanted: tuple[str, ...]) -> Routine:
    """The rest of the series is the gradient to the guess."""
    recorder = method.recorder()
    return recorder.finish(through_guess(recorder, method, {}, recorder.zeros(wanted)))


def _total(name: str) -> str:
    return f"gradient:{name}"


@lru_cache(maxsize=128)
def _routine(
    method: Method,
    at: tuple[int, ...],
    wanted: tuple[str, ...],
    resume: bool,
    keep_cotangent: bool,
    note: bool,
) -> Routine:
    def variant(inputs: tuple[Input, ...], schedule: AnySchedule) -> Method:
        return method_for(
            replace(method.problem, inputs=inputs), method.name, schedule, False, method.hands_on
        )

    # Over-relaxed iterates swing round the solution. Plain steps, with the step sizes at which
    # the sample stopped, take the swing out.
    ageless = tuple(each for each in method.problem.inputs if each.name != "age")
    landing = variant((*ageless, Input("age", True, 1)), replace(method.schedule, relaxation=1.0))
    method = variant(ageless, method.schedule)
    recorder = method.recorder()
    state = landing.start(recorder, resume=True)
    for k in range(LANDING_STEPS):
        state = recorder.call(landing.step, state, k)
    totals = recorder.zeros(wanted)
    if resume:
        cotangent = {name: recorder.read(seed_name(name)) for name in method.state_names}
    else:
        cotangent, totals = step_back(recorder, method, method.finish, state, {}, totals, at[0])
    if note and len(set(at)) == 1:  # then the notes are the same for every term
        state |= notes_of(recorder.call(noting_step(method, wanted), state, at[0]))
    for k in at:
        cotangent, totals = step_back(recorder, method, method.step, state, cotangent, totals, k)
    kept = {seed_name(name): value for name, value in cotangent.items()} if keep_cotangent else {}
    return recorder.finish(totals | kept)
