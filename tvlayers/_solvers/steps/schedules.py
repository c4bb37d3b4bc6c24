"""Which iteration suits a problem, how its steps grow, and how many it takes by default.

All of it follows from the problem's structure, so a user's regulariser gets the schedule of the
model that it resembles. The figures are fixed: nets were trained through these iterates.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from ..._ir.expr import Fields, minimum
from ..._problem.functionals.norms import Norm
from ..._problem.grid.terms import order_of
from ..._problem.problem import Problem
from .cascades import Cascade, cascade_for

MOST_ITERATIONS = 100_000  # with `tol` and no `iterations`
MOST_ADJOINT_ITERATIONS = 10_000
UNSTATED_TOL = 1e-4  # what `converged` means without `tol`
OLDEST_START = 40  # a warm start resumes the schedule, but not at steps too small for new data


@dataclass(frozen=True)
class Schedule:
    """The dual step at iteration k is proportional to start + growth k + bend k², up to k = limit.

    Growing steps suit every weight in turn, so they need not depend on the data. From `limit` on
    the method is the textbook one.
    """

    start: float
    growth: float = 0.0
    bend: float = 0.0
    limit: int = 2000
    relaxation: float = 1.9
    data_share: float = 1.0  # the dual step of a data term that is split off
    count: int = 0  # of iterations, by default

    def at(self, k: Fields) -> Fields:
        k = minimum(k, self.limit)
        return self.start + k * (self.growth + self.bend * k)


AnySchedule = Schedule | Cascade

# For denoising, by the kind of regulariser. The first of each is what "auto" takes.
_FAMILIES = {
    "first order": {"pdhg": Schedule(1.5, 0.6, relaxation=1.95, count=80)},
    "second order": {
        "pdhg": Schedule(1.7, 0.55, relaxation=1.95, count=130),
        "admm": Schedule(1.2, 2.0, 0.3, limit=50, relaxation=1.85, count=40),
    },
    "mixed orders": {"pdhg": Schedule(1.5, 0.6, relaxation=1.95, count=100)},
    "auxiliary image": {"admm": Schedule(4.0, 2.5, limit=60, relaxation=1.85, count=40)},
    "auxiliary slope": {"pdhg": Schedule(3.8, 0.23, limit=600, relaxation=1.95, count=180)},
    "Sobolev, first order": {
        "admm": Schedule(1.1, 0.5, 0.02, limit=35, relaxation=1.85, count=40),
        "pdhg": Schedule(1.0, 0.12, limit=500, count=150),
    },
    "Sobolev, second order": {
        "admm": Schedule(1.0, 0.9, limit=100, relaxation=1.85, count=150),
        "pdhg": Schedule(0.3, 0.02, limit=300, count=1000),
    },
}
_ANY_FAMILY = {
    "pdhg": Schedule(1.5, 0.5, count=200),
    "admm": Schedule(1.3, 1.2, limit=40, relaxation=1.85, count=80),
    "fista": Schedule(1.0, count=400),
    "chambolle": Schedule(1.0, count=2000),
}
# For the other data terms, where the steps are also multiplied by the balance.
_RESTORING = {
    ("pdhg", "mask"): Schedule(6.0, 0.02, limit=500, count=600),
    ("pdhg", "l1"): Schedule(0.6, 0.3, limit=200, count=400),
    ("pdhg", "blur"): Schedule(2.5, 0.4, limit=200, count=200),
    ("pdhg", "split blur"): Schedule(7.0, 0.04, limit=200, data_share=0.7, count=400),
    ("admm", "mask"): Schedule(35.0, 0.2, limit=200, relaxation=1.85, data_share=0.04, count=200),
    ("admm", "l1"): Schedule(2.0, 1.0, limit=100, relaxation=1.85, data_share=0.1, count=200),
    ("admm", "blur"): Schedule(10.0, 0.6, limit=100, relaxation=1.85, count=100),
    ("admm", "split blur"): Schedule(
        12.0, 0.1, limit=200, relaxation=1.85, data_share=0.12, count=200
    ),
}


def family_of(problem: Problem) -> str:
    orders = [order_of(term) for term in problem.terms]
    if problem.sobolev:
        return "Sobolev, second order" if max(orders) > 1 else "Sobolev, first order"
    if len(problem.unknowns) > 1:
        return "auxiliary slope" if problem.unknowns[1].order else "auxiliary image"
    return (
        "first order" if max(orders) < 2 else "mixed orders" if min(orders) < 2 else "second order"
    )


@lru_cache(maxsize=512)
def iteration_of(problem: Problem, method: str) -> str:
    """Return the algorithm that a solver's name stands for."""
    return next(iter(_FAMILIES[family_of(problem)])) if method in ("auto", "multigrid") else method


def usable_methods(problem: Problem) -> list[str]:
    """Return the names of the solvers that can minimise a problem."""
    grid, norm = problem.grid, problem.norm
    names = ["pdhg", "admm"] if problem.measured else ["pdhg", "admm", "multigrid"]
    if problem.denoises and problem.quadratic and not problem.bounds and not problem.unknowns[1:]:
        names += ["fista", "chambolle"]
        plain = type(norm) is Norm and not (grid.periodic or norm.couples_channels)
        real = problem.least_squares and not problem.complex
        names += ["direct"] if plain and real and problem.is_rof and len(grid.axes) == 1 else []
    return names


def schedule_for(problem: Problem, method: str) -> AnySchedule:
    smooth = problem.data.smooth
    if method == "multigrid":
        return cascade_for(family_of(problem), problem)
    if problem.measured:  # its steps are found as the solve goes: see `balancing`
        count = 300 if family_of(problem) == "first order" else 400
        return Schedule(1.0, count=count if smooth else 3 * count)
    if follows_curvature(problem, method):
        return _FAMILIES[family_of(problem)].get(method, _ANY_FAMILY[method])
    if not (smooth and problem.blurred):
        return _RESTORING[method, "mask" if smooth else "l1"]
    exact = problem.grid.periodic if method == "admm" else not problem.bounds
    return _RESTORING[method, "blur" if exact and problem.least_squares else "split blur"]


def follows_curvature(problem: Problem, method: str) -> bool:
    """Tell whether the primal step sees a data term whose curvature sets the scale of the steps."""
    return problem.denoises and (problem.quadratic or (problem.data.smooth and method == "pdhg"))


def adjoint_budget(
    tol: float | None, backward_iterations: int | None, backward_tol: float | None
) -> tuple[int | None, float | None]:
    """Fill in the last two. The gap is about the square of the error, hence the root."""
    backward_tol = backward_tol or (tol and math.sqrt(tol) / 10)
    return backward_iterations or (MOST_ADJOINT_ITERATIONS if backward_tol else None), backward_tol


def adjoint_iterations(
    schedule: AnySchedule, steps: range, count: int, tol: float | None
) -> tuple[int, ...]:
    """Return the iterations whose step sizes settle these steps of an adjoint solve soonest."""
    if isinstance(schedule, Cascade) and not tol:
        return tuple(count - 1 - k for k in steps)
    return (min(count // 4, 100) if tol else count // 4,) * len(steps)


def watch_window(schedule: AnySchedule, count: int) -> int:
    """Count the last iterations, over which the image's drift tells how far it has yet to go.

    Before a restart and at the end the primal steps are alike, and too short to tell by themselves.
    """
    if isinstance(schedule, Cascade) and schedule.restarts:
        return count - schedule.restart
    return count // 8 * 2
