"""What a solver is: one step, from a state that starts at zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._ir.expr import Fields
from ..._problem.grid.terms import Unknown
from ..._problem.problem import Problem, symbols
from ..steps.schedules import AnySchedule


class Step(NamedTuple):
    state: dict[str, Fields]  # the next one
    x: dict[Unknown, Fields]  # the best estimate that this state gives
    duals: list[Fields]  # feasible ones to go with it
    movement: Fields  # the squared length of the step in the method's metric; zero at a solution
    leading: Fields = None  # the image that an operator is to see next


Iteration = Callable[[Problem, AnySchedule, Fields], Step]


DATA_DUAL, BOX_DUAL = "y", "b"
FORCE = "force"  # an operator's adjoint, applied to the data term's dual
LEADING = "leading"
Role = Unknown | int | str  # what a field is: an unknown, a term's dual, or one of those two duals


def unknown_name(unknown: Unknown) -> str:
    return f"x_{unknown.label}"


def state(problem: Problem, name: str) -> Fields:
    return symbols(name, len(problem.f))


def dual_state(problem: Problem, name: str) -> list[Fields]:
    """One array of shape (rows, channels) per term."""
    return [
        np.stack([state(problem, f"{name}{k}_{row}") for row in range(len(term.rows))])
        for k, term in enumerate(problem.terms)
    ]


def name_duals(name: str, duals: list[Fields]) -> dict[str, Fields]:
    return {f"{name}{k}_{i}": row for k, dual in enumerate(duals) for i, row in enumerate(dual)}


def roles(problem: Problem) -> dict[str, tuple[Role, int]]:
    """For every name that a state may have, its role, and in a term its row."""
    places = [[(k, row) for row in range(len(t.rows))] for k, t in enumerate(problem.terms)]
    unknowns = {unknown_name(unknown): (unknown, 0) for unknown in problem.unknowns}
    duals = name_duals("p", places) | name_duals("y", places)
    return {**unknowns, **duals, DATA_DUAL: (DATA_DUAL, 0), BOX_DUAL: (BOX_DUAL, 0)}
