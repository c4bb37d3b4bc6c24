"""The way back through a nested iteration: from the finest level down, by either gradient.

What one level leaves unsettled of the gradient is the gradient to its guess, and so the seed of the
next. That makes the implicit gradient's work, too, independent of the weight.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from .._ir.derivative import seed_name
from .._ir.expr import Name
from .._problem.keys import MASK, F
from .._solvers import driver
from .._solvers.driver import Budget
from .._solvers.multilevel.levels import Level, climb
from .._solvers.solver import Solver
from .._solvers.state import guess_name
from .._support.tensors import Tensors

Gradients = Callable[[Solver, Tensors, Tensor, tuple[Name, ...]], Tensors]


def gradients(
    of_level: Gradients, solver: Solver, tensors: Tensors, counts: Tensor, wanted: tuple[Name, ...]
) -> Tensors:
    levels, keys = solver.levels(tensors[F].shape), solver.method.problem.keys
    if any(key.family == MASK and key in wanted for key in keys):  # it weighs the coarse data
        wanted += tuple(key for key in keys if key.family == F and key not in wanted)
    implicit = solver.adjoint is not None

    def solve(level: Level, given: Tensors) -> Tensors:
        budget = Budget(level.iterations)
        found = driver.solve(solver.executor, level.method, given, budget, implicit).tensors
        given |= {key: found[key] for key in level.method.state_keys if implicit}
        return found

    inputs = climb(levels, tensors, solve, keep=True)
    totals: list[Tensors] = []
    for level, given in zip(levels, inputs, strict=True):
        own = replace(solver, method=level.method)
        if level.transfer:
            budget = Budget(level.iterations)
            own = replace(own, budget=budget, adjoint=solver.adjoint and budget)
            counts = counts.new_full(counts.shape, level.iterations)
            seeds = level.transfer.prolonged_adjoint(totals[-1])
            given = given | {seed_name(name): seed for name, seed in seeds.items()}
        guesses = (guess_name(key) for key in level.method.state_keys if level.method.guessed)
        totals.append(of_level(own, given, counts, (*wanted, *guesses)))

    for index in range(len(levels) - 1, 0, -1):
        transfer = levels[index].transfer
        assert transfer
        parts = transfer.restricted_adjoint(totals.pop(), inputs[index - 1], inputs[index])
        for name, part in parts:
            if name in totals[-1]:  # a uniform input's gradient is summed later: any pixel will do
                totals[-1][name][tuple(map(slice, part.shape))].add_(part)
    return totals[0]
