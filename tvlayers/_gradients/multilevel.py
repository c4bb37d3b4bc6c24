"""The way back through a nested iteration, from the finest level down.

The gradient to one level's guess gives the cotangent of the next coarser level's result.
"""

from dataclasses import replace

from .._backends.planes import by_groups
from .._ir.derivative import without_tangents
from .._ir.expr import Name
from .._problem.keys import COUNTS, MASK, F
from .._solvers.goals import STOP
from .._solvers.monitor import RESTART
from .._solvers.multilevel.levels import Level, climb
from .._solvers.program import solve_on_grid
from .._solvers.solver import Solver
from .._support import torch_private
from .._support.tensors import Tensors, summed_to
from . import unrolled


def gradients(solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]) -> Tensors:
    """Take each plane back the way it came: through one grid, or through all the levels."""
    problem = solver.method.problem

    def of_planes(restarted: int, given: Tensors) -> Tensors:
        found = (_through_levels if restarted else unrolled.gradients)(solver, given, wanted)
        inputs = {name: x for name in found if (x := without_tangents(name)[0]) in wanted}
        return {name: summed_to(given[x], found[name]) for name, x in inputs.items()}

    if not solver.has_levels(tensors[F]):
        return unrolled.gradients(solver, tensors, wanted)
    if solver.nested or not torch_private.can_look(tensors[F]):
        return of_planes(True, tensors)
    return by_groups(of_planes, tensors[RESTART], tensors, problem.norm.reduces_channels)


def _through_levels(solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]) -> Tensors:
    levels, keys = solver.levels(tensors[F]), solver.method.problem.keys
    if any(key.family == MASK and key in wanted for key in keys):  # it weighs the coarse data
        wanted += tuple(key for key in keys if key.family in (F, COUNTS) and key not in wanted)

    def on_level(level: Level, given: Tensors) -> Tensors:
        found = solve_on_grid(solver.executor, level.method, given, level.budget)
        given[STOP] = found[STOP]
        return found

    inputs = climb(levels, tensors, on_level, keep=True)
    totals: list[Tensors] = []
    for level, given in zip(levels, inputs, strict=True):
        own = replace(solver, method=level.method, budget=level.budget)
        if level.transfer:
            given = given | level.transfer.prolonged_adjoint(totals[-1])
        totals.append(unrolled.gradients(own, given, (*wanted, *level.method.guess_keys)))

    for index in range(len(levels) - 1, 0, -1):
        transfer = levels[index].transfer
        assert transfer
        parts = transfer.restricted_adjoint(totals.pop(), inputs[index - 1], inputs[index])
        for name, part in (item for each in parts for item in each.items()):
            if name not in totals[-1]:
                totals[-1][name] = part
            else:  # a uniform input's gradient is summed later, so any pixel will do
                totals[-1][name][tuple(map(slice, part.shape))].add_(part)
    return totals[0]
