"""The way back through a nested iteration: from the finest level down, by either gradient.

The part of the gradient that one level has not yet summed is the gradient to its guess, and so the
cotangent of the next. That makes the implicit gradient's work, too, independent of the weight.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._backends.planes import by_groups
from .._ir.derivative import Cotangent
from .._ir.expr import Name
from .._problem.keys import COUNTS, MASK, F
from .._solvers.choice import AdjointBudget
from .._solvers.monitor import RESTART
from .._solvers.multilevel.levels import Level, climb
from .._solvers.program import solve_on_grid
from .._solvers.solver import Solver
from .._support import torch_private
from .._support.tensors import Tensors

Gradients = Callable[[Solver, Tensors, tuple[Name, ...]], Tensors]


def gradients(
    of_level: Gradients, solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]
) -> Tensors:
    """Take each plane back the way it came: through one grid, or through all the levels."""
    problem = solver.method.problem

    def of_planes(restarted: int, given: Tensors) -> Tensors:
        way = partial(_through_levels, of_level) if restarted else of_level
        found, axes = way(solver, given, wanted), tuple(range(-len(problem.grid.axes), 0))
        uniform = problem.uniform_keys
        kept = {name: found[name] for name in wanted if name in found}
        return kept | {name: kept[name].sum(axes, keepdim=True) for name in uniform if name in kept}

    if not solver.has_levels(tensors[F]):
        return of_planes(False, tensors)
    if not torch_private.can_look(tensors[F]):
        return of_planes(True, tensors)
    return by_groups(of_planes, tensors[RESTART], tensors, problem.norm.reduces_channels)


def _through_levels(
    of_level: Gradients, solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]
) -> Tensors:
    levels, keys = solver.levels(tensors[F]), solver.method.problem.keys
    if any(key.family == MASK and key in wanted for key in keys):  # it weighs the coarse data
        wanted += tuple(key for key in keys if key.family in (F, COUNTS) and key not in wanted)
    implicit = solver.adjoint is not None

    def on_level(level: Level, given: Tensors) -> Tensors:
        found = solve_on_grid(solver.executor, level.method, given, level.budget, implicit)
        given |= {key: x for key, x in found.items() if key not in level.method.finish.outputs}
        return found

    inputs = climb(levels, tensors, on_level, keep=True)
    totals: list[Tensors] = []
    for level, given in zip(levels, inputs, strict=True):
        own = replace(solver, method=level.method, budget=level.budget)
        if level.transfer:
            own = replace(own, adjoint=solver.adjoint and AdjointBudget(level.budget.limit))
            cotangents = level.transfer.prolonged_adjoint(totals[-1])
            given = given | {Cotangent(name): x for name, x in cotangents.items()}
        totals.append(of_level(own, given, (*wanted, *level.method.guess_keys)))

    for index in range(len(levels) - 1, 0, -1):
        transfer = levels[index].transfer
        assert transfer
        parts = transfer.restricted_adjoint(totals.pop(), inputs[index - 1], inputs[index])
        for name, part in parts:
            if name in totals[-1]:  # a uniform input's gradient is summed later: any pixel will do
                totals[-1][name][tuple(map(slice, part.shape))].add_(part)
    return totals[0]
