"""The derivatives of the minimiser, by the implicit function theorem.

Each is a second solve, of the problem linearised at the first one's last state. It has steps and a
stop of its own, and keeps no tape. `_solvers/algorithms/linearised.py` states that problem.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._ir.derivative import Cotangent, Tangent
from .._ir.expr import Graph, Name, substituted, symbol
from .._ir.jvp import jvp
from .._ir.program import Block, Call, Program, Repeat, copies, skip, steps_in
from .._ir.vjp import gradients_in, vjp, with_scalars_summed
from .._problem.functionals.squared import Squared
from .._problem.keys import F
from .._problem.problem import Problem
from .._solvers.algorithms.linearised import POINT, SUBGRADIENT, Linearised, point_of, prefixed
from .._solvers.algorithms.primal_dual import PDHG, PrimalDual
from .._solvers.calls import calls
from .._solvers.goals import AGE, STOP, Budget, Goal, Start
from .._solvers.graphs import graph_of, scalar_graph
from .._solvers.method import Method, method_for
from .._solvers.program import as_run_by, iterating, program_of, settings
from .._solvers.quality import warn_if_short
from .._solvers.solver import Solver
from .._solvers.state import PRIMAL, RESULT, State
from .._solvers.steps.adaptive import RINGING, ROUND_END, ROUND_START
from .._solvers.steps.frozen.schedules import schedule_for
from .._solvers.stopping.change import PROMISE
from .._solvers.stopping.tolerance import CRITERION
from .._support import torch_private
from .._support.tensors import Tensors

# Steps that come before the point is taken. Over-relaxed iterates on a schedule oscillate, which a
# few plain steps end. Auxiliary unknowns may not have settled when a default call stops.
LANDING_STEPS, SETTLING_STEPS = 4, 32

_INCREMENT, _RESIDUAL = "increment", "residual"


def derivative(solver: Solver, tensors: Tensors, wanted: tuple[Name, ...]) -> Tensors:
    """Return the gradients to the `wanted` inputs, or if there are none, the unknowns' tangents.

    `tensors` holds the inputs, the last state and control, and the cotangents or some tangents.
    """
    assert solver.adjoint is not None
    executor, first, f = replace(solver.executor, directions=0), solver.method, tensors[F]
    problem, (limit, tol, is_default) = first.problem, solver.adjoint
    inputs = (*problem.keys, *problem.parameters)  # the minimiser depends on no others
    varied: tuple[Name, ...] = tuple(x for x in inputs if Tangent(x) in tensors)
    wanted = tuple(x for x in wanted if x in inputs)
    if not (varied or wanted):
        return {}
    kind = type(first.algorithm) if isinstance(first.algorithm, PrimalDual) else PDHG
    if not set(varied).isdisjoint(problem.parameters):
        outputs = _of_parameters(first.generic.problem, kind, varied).outputs
        varied += tuple(x.of for x in outputs if isinstance(x, Tangent))
    if first.schedule and not (tol or problem.has_operator):
        # A short count leaves no time to adapt the steps, and the schedule suits this problem too.
        second = method_for(Linearised(problem, schedule_for(problem, kind.name), kind, varied))
    else:
        goal = Goal.TOL if tol else Goal.COUNT
        second = method_for(Linearised(problem, None, kind, varied), goal)
    second, limit = as_run_by(executor, second, limit, f)

    count = tensors[STOP] if first.monitor else f.new_full([1] * f.ndim, solver.budget.limit)
    given = tensors | settings(f, limit, tol) | {AGE: count + tensors.get(AGE, 0.0)}
    program = _program(first.generic, second.generic, limit, wanted)
    found = executor.run(program, given, problem.grid.spacing)
    if tol:
        criterion, counts = found.pop(CRITERION), found.pop(STOP)
        if torch_private.can_look(f):
            what = "the adjoint solve of the implicit gradient"
            asked = Budget(limit, PROMISE if is_default else tol)  # ours has a margin
            warn_if_short(criterion, counts, what, asked, "backward_")
    return gradients_in(found, tensors) if wanted else {Tangent(x): t for x, t in found.items()}


@lru_cache(maxsize=256)
def _program(first: Method, second: Method, limit: int, wanted: tuple[Name, ...]) -> Program:
    program = _backward(second, limit, wanted) if wanted else _forward(second, limit)
    body = _to_the_point(first) + program.body
    control = (CRITERION, STOP) if second.goal is Goal.TOL else ()
    return replace(program, body=body, outputs=(*program.outputs, *control))


def _to_the_point(method: Method) -> Block:
    """Return the statements that take a solve's last state to the point and its subgradients."""
    problem, resumed = method.problem, method.variant(goal=None, start=Start.STATE)
    steps: Block = ()
    if method.schedule and isinstance(method.algorithm, PrimalDual):
        plain = replace(method.algorithm, schedule=replace(method.schedule, relaxation=1.0))
        steps = (Repeat(LANDING_STEPS, calls(problem, [resumed.variant(algorithm=plain).step])),)
    elif method.goal is Goal.DEFAULT and problem.unknowns[1:]:
        one_round = scalar_graph({ROUND_START: 0, ROUND_END: SETTLING_STEPS, RINGING: 0})
        steps = (
            *calls(problem, [one_round]),
            Repeat(SETTLING_STEPS, calls(problem, [resumed.step])),
        )
    point, subgradients = point_of(method.algorithm, resumed.traced)
    graph = _graph(problem, {POINT: point, SUBGRADIENT: subgradients})
    # The second solve counts its iterations from zero.
    return steps + calls(problem, [graph]) + skip(-steps_in(steps))


def _forward(method: Method, limit: int) -> Program:
    """Return the second solve, whose result is the unknowns' tangents."""
    problem, algorithm = method.problem, method.algorithm
    assert isinstance(algorithm, Linearised)
    body = iterating(method, limit) + calls(problem, [method.finish])
    if not set(algorithm.varied).isdisjoint(problem.parameters):
        body = _of_parameters(problem, algorithm.kind, algorithm.varied).body + body
    return program_of(method, body, tuple(method.finish.outputs))


@lru_cache(maxsize=64)
def _of_parameters(problem: Problem, kind: type[PrimalDual], varied: tuple[Name, ...]) -> Program:
    """Return the program from the tangents of users' maps to those of the steps' arguments."""
    algorithm = Linearised(problem, None, kind)
    graph = graph_of(algorithm.arguments_at_the_point())
    program = program_of(method_for(algorithm), calls(problem, [graph]), tuple(graph.outputs))
    return jvp(program, frozenset(varied).intersection(problem.parameters))


def _backward(method: Method, limit: int, wanted: tuple[Name, ...]) -> Program:
    """Return the second solve, and a `vjp` of the optimality conditions that gives the gradients.

    For its solution (v, q), the cotangents of the residuals M Δx and -Δp / σ are v and q, and
    those of the increments Δx and Δp are g - Kᵀq and -Kv.
    """
    problem, algorithm, linear = method.problem, method.algorithm, method.traced
    assert isinstance(algorithm, Linearised)
    arguments = linear.arguments.mapped(lambda x: -x)
    arguments = arguments._replace(x={j: algorithm.from_pixels(x) for j, x in arguments.x.items()})
    state = algorithm.state()._replace(anchor=None)
    cotangents = _graph(problem, {_INCREMENT: arguments, _RESIDUAL: state})
    names = tuple(cotangents.outputs)

    step, pins = algorithm.optimality()
    conditions = {_INCREMENT: step.increments, _RESIDUAL: step.residuals}
    body = calls(problem, [_graph(problem, conditions)])
    back = with_scalars_summed(vjp(program_of(method, body, names), wanted))
    pinned = tuple(
        Call(substituted(x.graph, pins), x.like) if isinstance(x, Call) else x for x in back.body
    )
    seeded = calls(problem, [cotangents]) + copies({Cotangent(name): name for name in names})
    at_the_point = copies({key: prefixed(POINT, key) for key in method.lasting_keys})
    iterations = iterating(method, limit, _adjoint_start(method))
    return replace(back, body=iterations + seeded + at_the_point + pinned)


def _adjoint_start(method: Method) -> Block:
    """Return the start that a schedule expects: the minimum of the data term alone, less ⟨g, v⟩."""
    problem = method.problem
    if not (method.schedule and problem.denoises and isinstance(problem.loss, Squared)):
        return ()
    g = np.array([symbol(Cotangent(key)) for key in RESULT.channels(len(problem.f))])
    v = method.algorithm.from_pixels(problem.loss.conjugate_gradient(g))
    return calls(problem, [graph_of({PRIMAL: v})])


def _graph(problem: Problem, states: Mapping[str, State]) -> Graph:
    """Return the graph of some states, each under a prefix."""
    keyed = {prefix: state.keyed(problem) for prefix, state in states.items()}
    return graph_of({prefixed(x, key): keyed[x][key] for x in keyed for key in keyed[x]})
