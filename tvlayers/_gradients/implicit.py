"""The derivative of the minimiser, by the implicit function theorem (Christianson 1994).

At a fixed point x = T(x, θ) the gradient is the Neumann series Σₖ Bᵀ (Jᵀ)ᵏ g, with J and B the
derivatives of T. That is the backward step of the unrolled gradient, repeated on one state. Every
step size gives the same sum.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .._ir.derivative import Cotangent
from .._ir.expr import Name
from .._ir.program import Block, Extern, Program, Repeat, Round, Until, skip
from .._ir.vjp import Reversal, gradients_in
from .._problem.keys import F, Key
from .._solvers.goals import AGE, STOP, Budget, Goal, Role, Start
from .._solvers.method import Method
from .._solvers.monitor import USUAL
from .._solvers.operator import calls
from .._solvers.program import program_of, solve_on_grid
from .._solvers.quality import warn_if_short
from .._solvers.solver import Solver
from .._solvers.steps.adaptive import RINGING, ROUND_END, ROUND_START
from .._solvers.stopping.change import PROMISE
from .._solvers.stopping.tolerance import CRITERION
from .._support import torch_private
from .._support.tensors import Tensors

_SETTLED = Key("settled")
LONGEST_ROUND = 640
LANDING_STEPS = 4
REFINING_LIMIT = 512  # by then the regions have merged, and a hard solve need not run twice


def gradients(solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]) -> Tensors:
    """Return the gradients per pixel, from the inputs, the last state and the cotangents."""
    assert solver.adjoint is not None
    executor, f, (limit, tol, is_default) = solver.executor, tensors[F], solver.adjoint
    if tol and not torch_private.can_look(f):
        limit, tol = executor.limit(limit, f), None
    method = solver.method
    if method.goal is Goal.DEFAULT and method.role is not Role.COARSE and torch_private.can_look(f):
        tensors = _refined(solver, tensors)
    point = f.new_zeros([1] * f.ndim)
    age = tensors.get(STOP, point + solver.budget.limit) + tensors.get(AGE, 0.0)
    given = tensors | {AGE: age, ROUND_START: point, ROUND_END: point + math.inf, RINGING: point}
    if tol and executor.operator is not None and F not in wanted:
        wanted += (F,)  # the one gradient that each sample has alone
    saves = executor.backend == "cpu" and executor.operator is None
    program = _series(method.variant(goal=None).generic, Budget(limit, tol), wanted, saves)
    found = executor.run(program, given, method.problem.grid.spacing)
    if tol:
        what = "the adjoint solve of the implicit gradient"
        asked = Budget(limit, PROMISE if is_default else tol)  # ours has a margin
        warn_if_short(found.pop(CRITERION), found.pop(STOP), what, asked, "backward_")
    return gradients_in(found, tensors)


def _refined(solver: Solver, tensors: Tensors) -> Tensors:
    """Run a default call for as long again, with the steps at which it stopped.

    The series is the derivative at that state. It is far off while two regions have yet to merge,
    although the step between them is too small to matter to the result.
    """
    count = tensors[STOP].clamp(USUAL, REFINING_LIMIT)
    method = solver.method.variant(goal=None, start=Start.STATE, masks_updates=True)
    point = count.new_zeros([1] * count.ndim)
    given = tensors | {STOP: count, ROUND_END: count, ROUND_START: point, RINGING: point}
    found = solve_on_grid(solver.executor, method, given, Budget(int(count.max())), keep_state=True)
    return tensors | {key: found[key] for key in method.state_keys}


@lru_cache(maxsize=256)
def _series(method: Method, budget: Budget, wanted: tuple[Name, ...], saves: bool) -> Program:
    """Return the program that sums the series. What it leaves is the gradient to a guess."""
    problem, (limit, tol) = method.problem, budget
    enter = calls(problem, [method.enter]) if method.guess_keys else ()
    fixed = method.variant(start=Start.ZERO)  # so that its steps do not depend on AGE
    step, finish = calls(problem, fixed.step), calls(problem, [fixed.finish])
    results, varied = tuple(fixed.finish.outputs), (*wanted, *method.state_keys)

    reversal = Reversal((*enter, *step, *finish), results, varied, saves)
    of_finish = reversal.of_block(finish)
    zeros, of_step = reversal.of_pass(step)
    summed = reversal.cotangents_of(name for name in wanted if name in problem.keys)
    loop: Block = (Repeat(limit, of_step.backward, stride=0),)
    if tol:
        by_sample = problem.has_operator or problem.norm.reduces_channels
        test = _Test(summed, tuple(map(Cotangent, results)), by_sample, tol)
        rounds = tuple(_rounds(test, limit))
        loop = (Until(_SETTLED, of_step.backward, rounds, problem.has_operator, by_sample, 0),)
    remainder = reversal.of_block(enter).backward
    outputs = reversal.cotangents_of(wanted)

    body = _landing(method, budget) + of_finish.forward + of_finish.backward + of_step.forward
    body += zeros + loop + remainder
    return program_of(method, body, (*outputs, *((CRITERION, STOP) if tol else ())))


def _landing(method: Method, budget: Budget) -> Block:
    """Return the statements that prepare a state on a frozen schedule for the series.

    Over-relaxed iterates swing round the solution. Plain steps, with the step sizes at which the
    plane stopped, take the swing out. An adaptive solve has ended on one.
    """
    if method.schedule is None:
        return ()
    plain = replace(method.algorithm, schedule=replace(method.schedule, relaxation=1.0))
    step = calls(method.problem, method.variant(algorithm=plain, start=Start.STATE).step)
    # The iteration whose steps settle the series soonest.
    at = min(budget.limit // 4, 100) if budget.tol else budget.limit // 4
    return (Repeat(LANDING_STEPS, step), *skip(at - LANDING_STEPS))


@dataclass(frozen=True)
class _Test(Extern):
    """Tells whether the last round has changed each sum by less than `tol` of itself.

    That round is an eighth of the series or so; the rest of the tail is taken to be alike. A sum
    that is zero but for rounding is measured against the outputs' cotangents instead.
    """

    sums: tuple[Cotangent, ...]
    cotangents: tuple[Cotangent, ...]
    by_sample: bool
    tol: float
    terms: range = range(0)  # of that round

    @property
    def _earlier(self) -> dict[Name, Cotangent]:
        return {("earlier", name): name for name in self.sums}

    @property
    def reads(self) -> Collection[Name]:
        return [*self.sums, *self.cotangents, *(self._earlier if self.terms.start else ())]

    @property
    def writes(self) -> Collection[Name]:
        return [CRITERION, STOP, _SETTLED, *self._earlier]

    def __call__(self, tensors: Tensors, context: Any) -> Tensors:
        def length(x: Tensor) -> Tensor:
            axes = tuple(range(1 if self.by_sample else 2, x.ndim))
            return torch.linalg.vector_norm(x, dim=axes, keepdim=True)

        least, changes = 0.1 * _largest([length(tensors[x]) for x in self.cotangents]), []
        for earlier, name in self._earlier.items():
            size = length(tensors[name] - tensors[earlier] if self.terms.start else tensors[name])
            changes.append((size / length(tensors[name]).maximum(least)).masked_fill(size == 0, 0))
        change = _largest(changes)
        found = {CRITERION: change, STOP: torch.full_like(change, self.terms.stop)}
        earlier_sums: Tensors = {earlier: tensors[name] for earlier, name in self._earlier.items()}
        return earlier_sums | found | {_SETTLED: ~(change > self.tol)}


def _rounds(test: _Test, limit: int) -> Iterator[Round]:
    """Cut the series into rounds, each of which is about an eighth of those before."""
    done, length = 0, 10
    while done < limit:
        length *= 2 if 8 * length <= done and length < LONGEST_ROUND else 1
        terms = range(done, done := min(done + length, limit))
        yield Round(len(terms), (replace(test, terms=terms),))


def _largest(values: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values)).amax(0)
