"""The derivative of the minimiser, by the implicit function theorem (Christianson 1994).

At a fixed point x = T(x, θ) the gradient is the Neumann series Σₖ Bᵀ (Jᵀ)ᵏ g, with J and B the
derivatives of T. That is the backward step of the unrolled gradient, repeated on one state. Every
step size gives the same sum.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._ir.derivative import cotangent_name, total_name
from .._ir.expr import Name
from .._problem.keys import F
from .._solvers.driver import Budget, repeat, solve
from .._solvers.executor import LONGEST_STRETCH
from .._solvers.method import AGE
from .._solvers.monitor import STOP, USUAL, Goal
from .._solvers.quality import warn_if_short
from .._solvers.solver import Solver
from .._solvers.state import guess_name
from .._solvers.steppers.stepper import Stepper, Values
from .._solvers.steps.adaptive import BLOCK_END, BLOCK_START, RINGING
from .._solvers.stopping.change import PROMISE
from .._solvers.stopping.tolerance import CRITERION
from .._support import torch_private
from .._support.tensors import Tensors

LANDING_STEPS = 4
REFINING_LIMIT = 512  # by then the regions have merged, and a hard solve need not run twice


def gradients(solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]) -> Tensors:
    """Return the gradients per pixel, from the inputs, the last state and the cotangents."""
    assert solver.adjoint is not None
    executor, f, (limit, tol, is_default) = solver.executor, tensors[F], solver.adjoint
    if tol and not torch_private.can_look(f):
        limit, tol = executor.limit(limit, f), None
    if (
        solver.method.goal is Goal.DEFAULT
        and not solver.method.coarse
        and torch_private.can_look(f)
    ):
        tensors = _refined(solver, tensors)
    method = solver.method.variant(goal=None, warm=False, guessed=False)
    separable, reduces_channels = executor.operator is None, method.problem.norm.reduces_channels
    guesses = [guess_name(key) for key in method.lasting_keys if solver.method.guessed]
    summed = tuple(name for name in wanted if name not in guesses)
    if tol and not separable and F not in summed:  # the one gradient that each sample has alone
        summed += (F,)
    # The iteration whose steps, on a frozen schedule, settle the series soonest.
    at = 0 if method.schedule is None else min(limit // 4, 100) if tol else limit // 4

    def length(x: Tensor) -> Tensor:
        axes = range(2 if separable and not reduces_channels else 1, x.ndim)
        return torch.linalg.vector_norm(x, dim=tuple(axes), keepdim=True)

    def advance(live: Tensors, terms: range) -> Tensor | None:
        goes_on = bool(guesses) or terms.stop < limit
        live |= executor.run(
            _series, method, live, 0, len(terms), at, summed, terms.start > 0, goes_on
        )
        added = {name: live.pop(("added", name)) for name in summed}
        for name, more in added.items():
            total = total_name(name)
            live[total] = live[total].add_(more) if terms.start else more
        if tol is None:
            return None
        # The last block is an eighth of the sum or so; the rest of the tail is taken to be alike.
        # A gradient that is zero but for rounding is measured against the cotangents instead.
        outputs = method.finish.outputs
        least = 0.1 * _largest([length(live[cotangent_name(name)]) for name in outputs])
        changes = []
        for name in filter(method.problem.keys.__contains__, summed):
            size, scale = length(added[name]), length(live[total_name(name)]).maximum(least)
            changes.append((size / scale).masked_fill(size == 0, 0.0))
        live[CRITERION] = _largest(changes)
        live[STOP] = torch.full_like(live[CRITERION], terms.stop)
        return live[CRITERION] > tol

    point = f.new_zeros([1] * f.ndim)
    age = tensors.get(STOP, point + solver.budget.limit) + tensors.get(AGE, 0.0)
    live = tensors | {AGE: age, BLOCK_START: point, BLOCK_END: point + math.inf, RINGING: point}
    kept = [*map(total_name, summed), *(map(cotangent_name, method.state_keys) if guesses else ())]
    kept += (CRITERION, STOP) if tol else ()
    found = repeat(
        advance, _blocks(limit, tol), live, kept if separable else None, reduces_channels
    )
    if tol:
        what = "the adjoint solve of the implicit gradient"
        asked = Budget(limit, PROMISE if is_default else tol)  # ours has a margin
        warn_if_short(found[CRITERION], found[STOP], what, asked, "backward_")
    totals = {name: found[total_name(name)] for name in summed}
    if not guesses:
        return totals
    rest = executor.run(_remainder, solver.method.variant(goal=None), tensors | found, 0, wanted)
    return {name: x.add_(totals[name]) if name in totals else x for name, x in rest.items()}


def _refined(solver: Solver, tensors: Tensors) -> Tensors:
    """Run a default call for as long again, with the steps at which it stopped.

    The series is the derivative at that state. It is far off while two regions have yet to merge,
    although the step between them is too small to matter to the result.
    """
    count = tensors[STOP].clamp(USUAL, REFINING_LIMIT)
    method = solver.method.variant(goal=None, warm=True, guessed=False, masks_updates=True)
    point = count.new_zeros([1] * count.ndim)
    given = tensors | {STOP: count, BLOCK_END: count, BLOCK_START: point, RINGING: point}
    found = solve(solver.executor, method, given, Budget(int(count.max())), keep_state=True)
    return tensors | {key: found[key] for key in method.state_keys}


def _blocks(limit: int, tol: float | None) -> Iterator[range]:
    """Cut the series into blocks. With a tolerance each is about an eighth of those before."""
    done, length = 0, 10 if tol else LONGEST_STRETCH
    while done < limit:
        length *= 2 if 8 * length <= done and length < LONGEST_STRETCH else 1
        yield range(done, done := min(done + length, limit))


def _series(
    stepper: Stepper, count: int, at: int, wanted: tuple[Name, ...], resume: bool, goes_on: bool
) -> Any:
    """Sum some terms, with the steps of the iteration `at`."""
    method, totals = stepper.method, stepper.zeros(wanted)
    state = stepper.start(resume=True)
    to_state: Values = {}  # so that the first backward step reads the cotangents among the tensors
    lands = method.schedule is not None and not resume
    if method.schedule and lands:
        # Over-relaxed iterates swing round the solution. Plain steps, with the step sizes at which
        # the plane stopped, take the swing out. An adaptive solve has ended on one.
        landing = method.variant(warm=True, schedule=replace(method.schedule, relaxation=1.0))
        for k in range(LANDING_STEPS):
            state = stepper.call(landing.step, state, k)
    if not resume:
        to_state, totals = stepper.pull_back(method.finish, state, {}, totals, at)
    saved = stepper.record(state, at, wanted)[1]
    for _ in range(count):
        to_state, totals = stepper.pull_back(method.step, saved, to_state, totals, at)
    found: Values = {("added", name): total for name, total in totals.items()}
    if goes_on:
        found |= {cotangent_name(key): x for key, x in to_state.items()} | (state if lands else {})
    return stepper.results(found)


def _remainder(stepper: Stepper, wanted: tuple[Name, ...]) -> Any:
    """Hand the rest of the series to the guess, as the gradient to that."""
    totals = stepper.pull_back(stepper.method.enter, {}, {}, stepper.zeros(wanted))[1]
    return stepper.results(totals)


def _largest(values: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values)).amax(0)
