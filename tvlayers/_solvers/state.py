"""The variables of an algorithm, and what one of its iterations gives."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._ir.expr import Fields, Name
from .._problem.fields import symbols
from .._problem.grid.terms import Unknown
from .._problem.keys import Key, Unit
from .._problem.problem import Problem

PRIMAL = Key("x", Unit.UNKNOWN)  # per unknown
DUAL = Key("p", Unit.WEIGHT)  # per row of each term
DATA_DUAL = Key("y", Unit.DATA_DUAL)  # of a data term that is split off
BOX_DUAL = Key("b", Unit.IMAGE_DUAL)  # of bounds that are split off
EXTRAPOLATED_DUAL = Key("extrapolated p", Unit.WEIGHT)
ANCHOR = Key("anchor")
RESULT = Key("result", Unit.UNKNOWN)  # per unknown


class State(NamedTuple):
    """The variables of an algorithm. It leaves out those that it does not have."""

    x: Mapping[Unknown, Fields]  # the unknowns, of which the image is held less the origin
    p: Sequence[Fields]  # the duals, in one array of shape (rows, channels) per term
    y: Fields | None = None  # the dual of a data term that is split off
    b: Fields | None = None  # the dual of bounds that are split off
    extrapolated_p: Sequence[Fields] = ()  # FISTA's
    anchor: Fields | None = None  # the image's part of x at the start of the round

    def keyed(self, problem: Problem) -> dict[Key, Fields]:
        """Return its fields by their keys. Stored solutions depend on their order."""
        found = keyed_primal(problem, self.x) | {DATA_DUAL: self.y, BOX_DUAL: self.b}
        found |= keyed_duals(self.p) | keyed_duals(self.extrapolated_p, EXTRAPOLATED_DUAL)
        return {key: x for key, x in (found | {ANCHOR: self.anchor}).items() if x is not None}

    def mapped(self, function: Callable[[Fields], Fields]) -> "State":
        return self.combined(self, lambda x, _: function(x))

    def combined(self, other: "State", function: Callable[[Fields, Fields], Fields]) -> "State":
        """Apply a function to each of its variables and to the same one of another state."""

        def optional(a: Fields | None, b: Fields | None) -> Fields | None:
            return None if a is None or b is None else function(a, b)

        return State(
            {j: function(x, other.x[j]) for j, x in self.x.items()},
            list(map(function, self.p, other.p)),
            optional(self.y, other.y),
            optional(self.b, other.b),
            list(map(function, self.extrapolated_p, other.extrapolated_p)),
            optional(self.anchor, other.anchor),
        )


class Step(NamedTuple):
    """One iteration, as expressions in the symbols of the state before it."""

    state: State  # the next one
    x: dict[Unknown, Fields]  # the best estimate of the minimiser that this state gives
    displacement: Fields  # u - origin, computed without the rounding of u
    duals: list[Fields]  # feasible duals that go with x
    movement: Fields  # the squared length of the step in the method's metric; zero at a solution
    # The others are those of a primal-dual step.
    increments: State = State({}, ())  # how far each variable moves before it is relaxed
    # What each variable's step sees of the others: Kᵀp for the unknowns, Kx for the duals.
    arguments: State = State({}, ())
    # M Δx and -Δp / σ. Each is zero at a solution; for the image it is -(∇G + Kᵀp).
    residuals: State = State({}, ())
    term_increments: Sequence[Fields] = ()  # |KΔx|², in ADMM and for a user's transform


def guess_name(key: Key) -> Name:
    """Name the initial guess of a variable that comes from a coarser grid."""
    return "guess", key


def variable(problem: Problem, key: Key) -> Fields:
    return symbols(
        key, len(problem.f) if key == DATA_DUAL else problem.field_count(problem.space_of(key))
    )


def primal_variables(problem: Problem, key: Key = PRIMAL) -> dict[Unknown, Fields]:
    return {j: variable(problem, key.at(place)) for place, j in enumerate(problem.unknowns)}


def dual_variables(problem: Problem, key: Key = DUAL) -> list[Fields]:
    """Return one array of shape (rows, channels) per term."""
    return [
        np.stack([variable(problem, key.at(place, row)) for row in range(len(term.rows))])
        for place, term in enumerate(problem.terms)
    ]


def keyed_primal(
    problem: Problem, x: Mapping[Unknown, Fields], key: Key = PRIMAL
) -> dict[Key, Fields]:
    return {key.at(problem.unknowns.index(j)): field for j, field in x.items()}


def keyed_duals(duals: Sequence[Fields], key: Key = DUAL) -> dict[Key, Fields]:
    return {key.at(k, i): row for k, dual in enumerate(duals) for i, row in enumerate(dual)}
