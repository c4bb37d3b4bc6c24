"""The derivative of the minimiser, by the implicit function theorem (Christianson 1994).

At a fixed point x = T(x, θ) the gradient is the Neumann series Σₖ Bᵀ (Jᵀ)ᵏ g, with J and B the
derivatives of T. That is the backward step of the unrolled gradient, repeated on one state. Every
step size gives the same sum.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._ir.derivative import seed_name, total_name
from .._ir.expr import Name
from .._problem.keys import F
from .._solvers.driver import Budget, Check, checked_block_length, repeat, warn_if_short
from .._solvers.executor import LONGEST_BLOCK
from .._solvers.method import AGE
from .._solvers.solver import Solver
from .._solvers.state import guess_name
from .._solvers.steppers.stepper import Stepper, Values
from .._solvers.steps.schedules import adjoint_iterations
from .._support.tensors import Tensors, length, per_sample

LANDING_STEPS = 4


def gradients(
    solver: Solver, tensors: Tensors, counts: Tensor, wanted: tuple[Name, ...]
) -> Tensors:
    """Return the gradients per pixel. `tensors` holds the inputs, the last state and the seeds."""
    assert solver.adjoint is not None
    executor, f = solver.executor, tensors[F]
    limit, tol = budget = Budget(solver.adjoint.limit or solver.budget.limit, solver.adjoint.tol)
    method, separable = solver.method.variant(warm=False, guessed=False), executor.operator is None
    guesses = [guess_name(key) for key in method.state_keys if solver.method.guessed]
    summed = tuple(name for name in wanted if name not in guesses)
    if tol and not separable and F not in summed:  # the one gradient that each sample has alone
        summed += (F,)

    def block(live: Tensors, terms: range) -> Check | None:
        at = adjoint_iterations(method.schedule, terms, limit, tol)
        goes_on = bool(guesses) or terms.stop < limit
        live |= executor.run(_series, method, live, 0, at, summed, terms.start > 0, goes_on)
        added = {name: live.pop(("added", name)) for name in summed}
        for name, more in added.items():
            total = total_name(name)
            live[total] = live[total].add_(more) if terms.start else more
        if tol is None:
            return None
        # The last block is an eighth of the sum or so; the rest of the tail is taken to be alike.
        # A gradient that is zero but for rounding is measured against the seeds instead.
        seeds = _largest([length(live[seed_name(name)]) for name in method.finish.outputs])
        changes = []
        for name in filter(method.problem.keys.__contains__, summed):
            size, scale = length(added[name]), length(live[total_name(name)]).maximum(0.1 * seeds)
            changes.append((size / scale).masked_fill(size == 0, 0.0))
        change = _largest(changes).flatten()
        return Check(change if separable else change.amax().expand(len(f)))

    def block_length(done: int) -> int:
        return checked_block_length(done) if tol else LONGEST_BLOCK

    age = per_sample(counts.to(f.dtype), f) + tensors.get(AGE, 0.0)
    kept = [*map(total_name, summed), *(map(seed_name, method.state_keys) if guesses else ())]
    outcome = repeat(block, block_length, tensors | {AGE: age}, kept, budget, separable)
    if tol:
        warn_if_short(outcome, "the adjoint solve of the implicit gradient", budget, "backward_")
    totals = {name: outcome.tensors[total_name(name)] for name in summed}
    if not guesses:
        return totals
    rest = executor.run(_remainder, solver.method, tensors | outcome.tensors, 0, wanted)
    return {name: x.add_(totals[name]) if name in totals else x for name, x in rest.items()}


def _series(
    stepper: Stepper, at: tuple[int, ...], wanted: tuple[Name, ...], resume: bool, goes_on: bool
) -> Any:
    """Sum one term for each iteration in `at`, whose step sizes it takes."""
    method, totals = stepper.method, stepper.zeros(wanted)
    state = stepper.start(resume=True)
    cotangent: Values = {}  # so that the first backward step reads the seeds among the tensors
    if not resume:
        # Over-relaxed iterates swing round the solution. Plain steps, with the step sizes at which
        # the sample stopped, take the swing out.
        landing = method.variant(warm=True, schedule=replace(method.schedule, relaxation=1.0))
        for k in range(LANDING_STEPS):
            state = stepper.call(landing.step, state, k)
        cotangent, totals = stepper.pull_back(method.finish, state, {}, totals, at[0])
    saved = stepper.record(state, at[0], wanted)[1] if len(set(at)) == 1 else state
    for k in at:
        cotangent, totals = stepper.pull_back(method.step, saved, cotangent, totals, k)
    found: Values = {("added", name): total for name, total in totals.items()}
    if goes_on:
        found |= {seed_name(key): x for key, x in cotangent.items()} | ({} if resume else state)
    return stepper.results(found)


def _remainder(stepper: Stepper, wanted: tuple[Name, ...]) -> Any:
    """Hand the rest of the series to the guess, as the gradient to that."""
    totals = stepper.pull_back(stepper.method.enter, {}, {}, stepper.zeros(wanted))[1]
    return stepper.results(totals)


def _largest(values: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values)).amax(0)
