"""What a solver is: one step from a state that starts at zero, and the pace of its step sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._problem.expr import Fields, minimum
from .._problem.operators import Unknown
from .._problem.problem import Problem, symbols

MOST_AGILE = 1000.0  # the largest factor on the steps of the unknowns beside the image


@dataclass(frozen=True)
class Pace:
    """The dual step at iteration k is proportional to start + growth k + bend k², up to k = limit.

    Growing steps suit every weight in turn, so they need not depend on the data, and the unrolled
    gradient has nothing to account for. From `limit` on the method is the textbook one.
    """

    start: float
    growth: float = 0.0
    bend: float = 0.0
    limit: int = 2000
    relaxation: float = 1.9
    data_share: float = 1.0  # the dual step of a data term that is split off

    def at(self, k: Fields) -> Fields:
        k = minimum(k, self.limit)
        return self.start + k * (self.growth + self.bend * k)


class Step(NamedTuple):
    state: dict[str, Fields]  # the next one
    x: dict[Unknown, Fields]  # the best estimate that this state gives
    duals: list[Fields]  # feasible ones to go with it
    movement: Fields  # the squared length of the step in the method's metric; zero at a solution


Solver = Callable[[Problem, Pace, Fields], Step]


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


def unit_steps(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Primal steps per unknown and dual steps per term, in proportions that suit any spacing."""
    slope = sum(4 / h**2 for h in problem.grid.spacing)
    scale = np.array([slope ** (unknown.order / 2) for unknown in problem.unknowns])
    primal = scale**2 * [unknown.share for unknown in problem.unknowns]
    norms = np.array([np.linalg.norm(problem.norm_bounds(t) * scale, 2) for t in problem.terms])
    return primal, np.array([term.share for term in problem.terms]) / norms**2


def lipschitz(problem: Problem, primal: np.ndarray, dual: np.ndarray, data: float = 0.0) -> float:
    """A bound on ‖√dual K √primal‖². `data` is the step of one more row that takes the image."""
    rows = [np.sqrt(s) * problem.norm_bounds(t) for s, t in zip(dual, problem.terms, strict=True)]
    rows.append(np.sqrt(data) * np.eye(1, len(primal)))
    return float(np.linalg.norm(np.concatenate(rows) * np.sqrt(primal), 2) ** 2)


def spectrum_of_differences(problem: Problem) -> list[Fields]:
    return [problem.given[f"eigen{axis}"] for axis in problem.grid.axes]
