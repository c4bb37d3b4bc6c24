"""The problem linearised at its solution, whose own solution is the minimiser's derivative.

A solve ends near a fixed point, but not at one. Its last step gives a *point* (x̃, p̃), and for each
proximal map the *subgradient* that holds there exactly. With those in place of Kᵀp̃ and Kx̃, the
point is a fixed point for any step sizes. The derivative of the step there is then the same
algorithm for the quadratic problem

    minimise  ½ ⟨v, ∇²G v⟩ + Σₖ ½ ⟨Kₖv, ∇²Fₖ Kₖv⟩ - ⟨g, v⟩,

in which a Hessian is infinite across a kink. So it can take steps of its own. As that problem is
symmetric, v is both the change in u for a term -⟨g, u⟩ in the energy, and the adjoint of a
cotangent g.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._ir.derivative import Cotangent, Tangent, tangents_of
from ..._ir.expr import ITERATION, Expr, Fields, Graph, Name, lift, substituted, symbol
from ..._problem.fields import symbols
from ..._problem.grid.terms import IMAGE
from ..._problem.keys import Key
from ..._problem.problem import Problem
from ..._problem.spaces import Applied
from ..state import RESULT, State, Step, primal_variables
from ..steps.sizes import ascent_steps
from .algorithm import Algorithm
from .primal_dual import PrimalDual

POINT, SUBGRADIENT, ARGUMENT = "point", "subgradient", "argument"
# An offset is a symbol that is added to an expression to make it a node of its own. After the
# differentiation that node is replaced by a stored field, so no offset is ever given a value.
_OFFSET = "offset"


def prefixed(prefix: str, key: Key) -> Key:
    return key._replace(name=f"{prefix} {key.name}")


def renamed(state: State, prefix: str) -> State:
    """Return other symbols for the variables of a state."""
    return state.mapped(_each(lambda x: symbol(prefixed(prefix, x.attr))))


def point_of(algorithm: Algorithm, step: Step) -> tuple[State, State]:
    """Return the point and its subgradients, from a step at a solve's last state."""
    problem, state = algorithm.problem, algorithm.state()
    if isinstance(algorithm, PrimalDual):
        in_pixels = {j: algorithm.to_pixels(x) for j, x in step.residuals.x.items()}
        subgradients = step.arguments.combined(step.residuals._replace(x=in_pixels), np.add)
        return state.combined(step.increments, np.add), subgradients
    # The dual algorithms' image is the exact minimiser for their duals, which lack only a step.
    duals, subgradients_p = [], []
    for old, slope, weight, norm, size in zip(
        state.p,
        problem.apply(step.x),
        problem.weights,
        problem.norms,
        ascent_steps(problem),
        strict=True,
    ):
        duals.append(norm.dual_prox(old + size * slope, weight, size))
        subgradients_p.append(slope - (duals[-1] - old) / size)
    return State({IMAGE: step.displacement}, duals), State(problem.adjoint(state.p), subgradients_p)


@dataclass(frozen=True)
class Linearised(Algorithm):
    """Its state is the tangent of another algorithm's state at the point."""

    kind: type[PrimalDual]
    # The inputs whose tangents give its linear term. Without any, g is the unknowns' cotangent.
    # The parameters of a user's map act through the `arguments_at_the_point`, which are listed too.
    varied: tuple[Name, ...] = ()

    name = "linearised"

    @property
    def spectral(self) -> bool:  # type: ignore[override]
        return self.kind.spectral

    @property
    def base(self) -> PrimalDual:
        return self.kind(self.problem, self.schedule)

    def state(self) -> State:
        return self.base.state()

    def step(self, state: State, k: Expr) -> Step:
        problem, point, offsets = self.problem, renamed(state, POINT), renamed(state, _OFFSET)
        step = self.base.iteration(point, k, offsets)
        # The first part only holds the unknowns, to map them like the others.
        parts = State(step.x, ()), step.increments, step.arguments, step.residuals

        seeds = dict(zip(_entries(point), _entries(state), strict=True))
        for j, result in ({} if self.varied else primal_variables(problem, RESULT)).items():
            forces = (-symbol(Cotangent(x.attr)) for x in result)
            seeds |= zip(offsets.x[j], forces, strict=True)
        for offset, argument in zip(
            *map(_entries, (offsets, renamed(state, ARGUMENT))), strict=True
        ):
            if argument.attr in self.varied:
                seeds[offset] = symbol(Tangent(argument.attr))
        fields = [x for part in parts for x in _entries(part)]
        pinned = self._pinned_tangents(fields, seeds, _pins(problem, step))

        image, increments, arguments, residuals = (
            part.mapped(_each(pinned.__getitem__)) for part in parts
        )
        found = Step(state, dict(image.x), image.x[IMAGE], [], 0 * image.x[IMAGE], increments)
        found = found._replace(arguments=arguments, residuals=residuals)
        return self.base.completed(state, found, k)

    def _pinned_tangents(
        self, fields: Sequence[Expr], seeds: dict[Expr, Expr], pins: Mapping[Expr, Expr]
    ) -> Mapping[Expr, Expr]:
        """Return the tangent of each field. The `seeds` are those of the state and the offsets."""
        graph, seeds = Graph({x: x for x in fields}), dict(seeds)
        for name, x in graph.inputs.items():
            if isinstance(name, Applied):  # the map is linear
                of_arguments = self._pinned_tangents(name.arguments, seeds, pins)
                seeds[x] = name.to(of_arguments[each] for each in name.arguments)
            elif name in self.varied:
                seeds[x] = symbol(Tangent(name), x.uniform)
        tangents = tangents_of(graph, seeds)
        return substituted(Graph({x: tangents[x] for x in fields}), pins).outputs

    def arguments_at_the_point(self) -> dict[Key, Fields]:
        """Return what each variable's step sees, in which alone a map's parameters appear."""
        point = renamed(self.state(), POINT)
        step = self.base.iteration(point, ITERATION, extrapolation=0.0)
        return {prefixed(ARGUMENT, key): x for key, x in step.arguments.keyed(self.problem).items()}

    def optimality(self) -> tuple[Step, dict[Expr, Expr]]:
        """Return a step whose increments vanish at a solution, and the values of some of its nodes.

        No variable sees another's increment. Derivatives hold u fixed, and not u less its origin.
        """
        problem, base, state = self.problem, self.base, self.state()
        x = (
            state.x[IMAGE]
            - base.from_pixels(problem.origin)
            + symbols(Key(_OFFSET), len(problem.origin))
        )
        held = state._replace(x={**state.x, IMAGE: x})
        step = base.iteration(held, ITERATION, renamed(state, _OFFSET), extrapolation=0.0)
        return step, _pins(problem, step) | dict(zip(x, state.x[IMAGE], strict=True))


def _pins(problem: Problem, step: Step) -> dict[Expr, Expr]:
    """Map each argument, which its offset makes a node of its own, to its subgradient."""
    return {
        lift(x): symbol(prefixed(SUBGRADIENT, each))
        for key, field in step.arguments.keyed(problem).items()
        for each, x in zip(key.channels(len(field)), field, strict=True)
    }


def _entries(state: State) -> list[Expr]:
    fields = [*state.x.values(), *state.p, state.y, state.b]
    return [lift(x) for field in fields if field is not None for x in field.flat]


def _each(function: Callable[[Expr], Expr]) -> Callable[[Fields], Fields]:
    return np.frompyfunc(lambda x: function(lift(x)), 1, 1)
