"""The variables of an algorithm, and what one of its iterations gives."""

from collections.abc import Mapping, Sequence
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
BOX_DUAL = Key("b", Unit.IMAGE_DUAL)  # and of bounds that are
RESULT = Key("result", Unit.UNKNOWN)  # per unknown


class Step(NamedTuple):
    """One iteration, as expressions in the symbols of the state before it."""

    state: dict[Key, Fields]  # the next one
    x: dict[Unknown, Fields]  # the best estimate of the minimiser that this state gives
    displacement: Fields  # its image less the origin, with the digits that their sum loses
    duals: list[Fields]  # feasible ones to go with it
    movement: Fields  # the squared length of the step in the method's metric; zero at a solution
    extrapolated: Fields = None  # the image at which the duals take their step
    increments: Mapping[Key, Fields] = {}  # how far each variable moves before it is relaxed
    residual: Fields = None  # ∇G + Kᵀp of the image for the data term G, in the state's basis
    term_increments: Sequence[Fields] = ()  # in ADMM, the square of K times the unknowns' increment


def guess_name(key: Key) -> Name:
    """Name what a coarser grid hands to a finer one for a variable."""
    return "guess", key


def variable(problem: Problem, key: Key) -> Fields:
    return symbols(key, len(problem.f if key == DATA_DUAL else problem.origin))


def primal_variables(problem: Problem, key: Key = PRIMAL) -> dict[Unknown, Fields]:
    return {j: variable(problem, key.at(place)) for place, j in enumerate(problem.unknowns)}


def dual_variables(problem: Problem, key: Key = DUAL) -> list[Fields]:
    """Return one array of shape (rows, channels) per term."""
    return [
        np.stack([variable(problem, key.at(place, row)) for row in range(len(term.rows))])
        for place, term in enumerate(problem.terms)
    ]


def keyed_primal(
    problem: Problem, x: dict[Unknown, Fields], key: Key = PRIMAL
) -> dict[Key, Fields]:
    return {key.at(problem.unknowns.index(j)): field for j, field in x.items()}


def keyed_duals(duals: Sequence[Fields], key: Key = DUAL) -> dict[Key, Fields]:
    return {key.at(k, i): row for k, dual in enumerate(duals) for i, row in enumerate(dual)}
