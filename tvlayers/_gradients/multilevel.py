"""The way back through a nested iteration: from the finest level down, by either gradient.

The part of the gradient that one level has not yet summed is the gradient to its guess, and so the
cotangent of the next. That makes the implicit gradient's work, too, independent of the weight.
"""

from collections.abc import Callable
from dataclasses import replace

from .._ir.derivative import cotangent_name
from .._ir.expr import Name
from .._problem.keys import COUNTS, MASK, F
from .._solvers import driver
from .._solvers.choice import AdjointBudget
from .._solvers.monitor import RESTART
from .._solvers.multilevel.levels import Level, climb
from .._solvers.planes import Planes
from .._solvers.solver import Solver
from .._solvers.state import guess_name
from .._support import torch_private
from .._support.tensors import Tensors

Gradients = Callable[[Solver, Tensors, tuple[Name, ...]], Tensors]


def gradients(
    of_level: Gradients, solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]
) -> Tensors:
    """Take each plane back the way it came: through one grid, or through all the levels."""
    f, problem = tensors[F], solver.method.problem

    if not solver.has_levels(f):
        return _summed(solver, of_level(solver, tensors, wanted), wanted)
    restarted = tensors[RESTART] > 0
    if not torch_private.can_look(f) or restarted.all():
        return _summed(solver, _through_levels(of_level, solver, tensors, wanted), wanted)
    if not restarted.any():
        return _summed(solver, of_level(solver, tensors, wanted), wanted)
    totals: Tensors = {}
    for chosen in (restarted, ~restarted):
        planes = Planes(chosen, problem.norm.reduces_channels)
        part = gradients(of_level, solver, planes.take(tensors), wanted)
        totals = totals or {n: f.new_empty(*f.shape[:2], *x.shape[2:]) for n, x in part.items()}
        planes.put(totals, part)
    return totals


def _summed(solver: Solver, found: Tensors, wanted: tuple[Name, ...]) -> Tensors:
    """Sum the gradients to uniform inputs over each plane."""
    uniform, axes = (
        solver.method.problem.uniform_keys,
        tuple(range(-len(solver.method.problem.grid.axes), 0)),
    )
    return {n: found[n].sum(axes, keepdim=True) if n in uniform else found[n] for n in wanted}


def _through_levels(
    of_level: Gradients, solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]
) -> Tensors:
    levels, keys = solver.levels(tensors[F]), solver.method.problem.keys
    if any(key.family == MASK and key in wanted for key in keys):  # it weighs the coarse data
        wanted += tuple(key for key in keys if key.family in (F, COUNTS) and key not in wanted)
    implicit = solver.adjoint is not None

    def solve(level: Level, given: Tensors) -> Tensors:
        found = driver.solve(solver.executor, level.method, given, level.budget, implicit)
        given |= {key: x for key, x in found.items() if key not in level.method.finish.outputs}
        return found

    inputs = climb(levels, tensors, solve, keep=True)
    totals: list[Tensors] = []
    for level, given in zip(levels, inputs, strict=True):
        own = replace(solver, method=level.method, budget=level.budget)
        if level.transfer:
            own = replace(own, adjoint=solver.adjoint and AdjointBudget(level.budget.limit))
            cotangents = level.transfer.prolonged_adjoint(totals[-1])
            given = given | {cotangent_name(name): x for name, x in cotangents.items()}
        guesses = (guess_name(key) for key in level.method.lasting_keys if level.method.guessed)
        totals.append(of_level(own, given, (*wanted, *guesses)))

    for index in range(len(levels) - 1, 0, -1):
        transfer = levels[index].transfer
        assert transfer
        parts = transfer.restricted_adjoint(totals.pop(), inputs[index - 1], inputs[index])
        for name, part in parts:
            if name in totals[-1]:  # a uniform input's gradient is summed later: any pixel will do
                totals[-1][name][tuple(map(slice, part.shape))].add_(part)
    return totals[0]
