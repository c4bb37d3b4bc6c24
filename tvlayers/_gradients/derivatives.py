"""Every derivative of a solve's unknowns u(x), in two families.

Dⁿu(x)[t₁, …, tₙ]    and    ∇ₓ ⟨g, Dⁿu(x)[t₁, …, tₙ]⟩

The first is `jvp` applied n times to the solve, and the second is `jvp` applied n times to its
`vjp`. Each derivative of either is again a sum of such terms, as Dⁿu is symmetric and multilinear.
"""

import math
from dataclasses import replace

import torch

from .._backends.planes import by_groups
from .._ir.derivative import tangent_name
from .._ir.expr import Name
from .._problem.fields import as_fields
from .._problem.grid.spectra import keyed_eigenvalues
from .._problem.keys import F
from .._solvers.algorithms.primal_dual import ADMM
from .._solvers.choice import DEFAULT_ADJOINT
from .._solvers.goals import AGE, STOP, Goal
from .._solvers.linear_monitor import LAST_SHARE
from .._solvers.method import method_for
from .._solvers.monitor import AT_REST
from .._solvers.program import solve_on_grid
from .._solvers.solver import Solver
from .._solvers.stopping.change import PROMISE
from .._support.tensors import Tensors, summed_to
from .._support.torch_private import can_look
from . import implicit, multilevel, unrolled


def derivative(solver: Solver, tensors: Tensors, order: int, wanted: tuple[Name, ...]) -> Tensors:
    """Return the gradients to the `wanted` inputs, or if there are none, the unknowns' derivatives.

    `order` is n. `tensors` holds x, what the solve has kept, each t as `Tangent`s, and g. A result
    that is zero may be left out.
    """
    if order:
        solver = replace(solver, executor=replace(solver.executor, directions=order))
    problem, resting = solver.method.problem, tensors.get(AT_REST)

    def of_planes(at_rest: int, given: Tensors) -> Tensors:
        if at_rest:
            found = implicit.derivative(*_solved_again(solver, given), wanted)
        elif solver.adjoint:
            found = implicit.derivative(solver, given, wanted)
        elif wanted:
            found = multilevel.gradients(solver, given, wanted)
        else:
            found = unrolled.tangents(solver, given)
        names = {x: tangent_name(x, range(order)) for x in wanted or solver.method.finish.outputs}
        found = {x: found[name] for x, name in names.items() if name in found}
        if wanted and problem.calls_python:  # some of whose inputs have no planes
            return {name: x.sum_to_size(given[name].shape) for name, x in found.items()}
        return {name: summed_to(given[name], x) for name, x in found.items()} if wanted else found

    # Where u = f from the start, as on a flat image, too few iterations have run for their
    # derivative to be the minimiser's. Only the first order has an implicit one to take its place.
    is_first_order = order + bool(wanted) == 1
    if not (is_first_order and resting is not None and can_look(resting) and resting.any()):
        return of_planes(False, tensors)
    if problem.calls_python:  # which takes whole batches
        return of_planes(True, tensors)
    return by_groups(of_planes, resting, tensors, problem.norm.reduces_channels)


def _solved_again(solver: Solver, tensors: Tensors) -> tuple[Solver, Tensors]:
    """Return a solver with an implicit gradient, and its last state for the same inputs.

    Where it can it takes ADMM, whose count does not grow with the width of a flat region.
    """
    method, problem = solver.method, solver.method.problem
    if not (problem.calls_python or problem.eigenvalues):
        numbers = keyed_eigenvalues(problem.grid, tensors[problem.origin_key])
        inputs, _ = as_fields({F: tensors[F]} | numbers, coupled=False)
        problem, tensors = replace(problem, inputs=problem.inputs + inputs[1:]), tensors | numbers
    algorithm = method.algorithm if problem.calls_python else ADMM(problem, None)
    method, executor = method_for(algorithm, Goal.DEFAULT), replace(solver.executor, directions=0)
    found = solve_on_grid(executor, method, tensors, solver.budget, keep_state=True)
    # Here u = f is exact, so the second is worth taking to the promised error.
    adjoint = DEFAULT_ADJOINT._replace(tol=PROMISE * LAST_SHARE)
    adjoint = solver.adjoint if solver.adjoint and not solver.adjoint.is_default else adjoint
    again = Solver(method, executor, solver.budget, adjoint, keep_state=True)
    age = torch.full_like(found[STOP], math.inf)  # so the whole plane may be flat
    return again, tensors | found | {AGE: age}
