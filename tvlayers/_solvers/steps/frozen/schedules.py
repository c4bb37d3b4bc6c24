"""Schedules by which the dual steps grow with the iteration, and the primal ones shrink.

Each follows from the problem's structure, so a user's regulariser gets the schedule of the model
that it resembles.
"""

from dataclasses import dataclass

from ...._ir.expr import Expr, FieldsLike, minimum, sqrt
from ...._ir.formula import Number
from ...._problem.grid.terms import order_of
from ...._problem.keys import Key
from ...._problem.observation import Observation
from ...._problem.problem import Problem
from ..sizes import Steps, given_steps, lipschitz, unit_steps

STEP_RATIO = Key("step ratio")  # multiplies the dual steps, and divides the primal ones
AUXILIARY_RATIO = Key("auxiliary ratio")  # multiplies those unknowns' steps, divides their terms'
MOST_RATIO = 1000.0
OLDEST_START = 40  # a warm start on the same data resumes the schedule, up to this iteration


@dataclass(frozen=True)
class Schedule:
    """The dual step at iteration k is proportional to start + growth k + bend k², up to k = limit.

    Growing steps suit every weight in turn, so they need not depend on the data. From `limit` on
    the method is the textbook one.
    """

    start: float = 1.0
    growth: float = 0.0
    bend: float = 0.0
    limit: int = 2000
    relaxation: float = 1.9
    data_share: float = 1.0  # the dual step of a data term that is split off

    def steps(self, problem: Problem, admm: bool, split: bool, k: Expr) -> Steps:
        """Return the steps at iteration k. ADMM's metric takes the place of the primal ones."""
        box, share = admm and bool(problem.box), self.data_share if split else None
        if problem.has_operator:  # `primal_weights` finds them
            return given_steps(problem, split, box, self.relaxation)
        k = minimum(k, self.limit)
        ratio = problem.symbols.get(STEP_RATIO, 1.0)
        size = (self.start + k * (self.growth + self.bend * k)) * ratio
        dual = size if admm else size / _squared_norm(problem, share)
        units = unit_steps(problem, problem.symbols.get(AUXILIARY_RATIO, 1.0))
        return Steps(
            [x * (1 / size) for x in units.primal],
            [x * dual for x in units.dual],
            share * dual if share else None,
            units.dual[0] * dual if box else None,
            self.relaxation,
        )


def _squared_norm(problem: Problem, data_share: float | None) -> FieldsLike:
    def norm(ratio: float) -> Number:
        primal, dual, *_ = unit_steps(problem, ratio)
        return lipschitz(problem, primal, dual, data_share) ** 0.5

    ratio = problem.symbols.get(AUXILIARY_RATIO)
    bound: FieldsLike = norm(1.0)
    if ratio is not None:  # the norm is convex in the root of the ratio, so its chord bounds it
        bound += (norm(MOST_RATIO) - bound) / (MOST_RATIO**0.5 - 1) * (sqrt(ratio) - 1)
    return 1.001 * bound * bound


# For denoising, by the kind of regulariser.
_FAMILIES = {
    "first order": {"pdhg": Schedule(1.5, 0.6, relaxation=1.95)},
    "second order": {
        "pdhg": Schedule(1.7, 0.55, relaxation=1.95),
        "admm": Schedule(1.2, 2.0, 0.3, limit=50, relaxation=1.85),
    },
    "mixed orders": {"pdhg": Schedule(1.5, 0.6, relaxation=1.95)},
    "auxiliary image": {"admm": Schedule(4.0, 2.5, limit=60, relaxation=1.85)},
    "auxiliary slope": {"pdhg": Schedule(3.8, 0.23, limit=600, relaxation=1.95)},
    "Sobolev, first order": {
        "admm": Schedule(1.1, 0.5, 0.02, limit=35, relaxation=1.85),
        "pdhg": Schedule(1.0, 0.12, limit=500),
    },
    "Sobolev, second order": {
        "admm": Schedule(1.0, 0.9, limit=100, relaxation=1.85),
        "pdhg": Schedule(0.3, 0.02, limit=300),
    },
}
_ANY_FAMILY = {
    "pdhg": Schedule(1.5, 0.5),
    "admm": Schedule(1.3, 1.2, limit=40, relaxation=1.85),
}
# For the other data terms, where the steps are also multiplied by STEP_RATIO.
_RESTORING = {
    ("pdhg", "mask"): Schedule(6.0, 0.02, limit=500),
    ("pdhg", "l1"): Schedule(0.6, 0.3, limit=200),
    ("pdhg", "blur"): Schedule(2.5, 0.4, limit=200),
    ("pdhg", "split blur"): Schedule(7.0, 0.04, limit=200, data_share=0.7),
    ("admm", "mask"): Schedule(35.0, 0.2, limit=200, relaxation=1.85, data_share=0.04),
    ("admm", "l1"): Schedule(2.0, 1.0, limit=100, relaxation=1.85, data_share=0.1),
    ("admm", "blur"): Schedule(10.0, 0.6, limit=100, relaxation=1.85),
    ("admm", "split blur"): Schedule(12.0, 0.1, limit=200, relaxation=1.85, data_share=0.12),
}


def schedule_for(problem: Problem, algorithm: str) -> Schedule:
    smooth = problem.data.smooth
    if problem.has_operator or algorithm not in _ANY_FAMILY:  # they find their steps in other ways
        return Schedule()
    if follows_curvature(problem, algorithm):
        return _FAMILIES[_family_of(problem)].get(algorithm, _ANY_FAMILY[algorithm])
    if not (smooth and problem.has_blur):
        return _RESTORING[algorithm, "mask" if smooth else "l1"]
    is_diagonal = problem.grid.periodic or problem.observation is Observation.MIRRORED_BLUR
    exact = is_diagonal if algorithm == "admm" else not problem.bounds
    return _RESTORING[algorithm, "blur" if exact and problem.least_squares else "split blur"]


def follows_curvature(problem: Problem, algorithm: str) -> bool:
    """Tell whether the primal step sees a data term whose curvature sets the scale of the steps."""
    return problem.denoises and (problem.quadratic or (problem.data.smooth and algorithm == "pdhg"))


def _family_of(problem: Problem) -> str:
    orders = [order_of(term) for term in problem.terms]
    if problem.sobolev:
        return "Sobolev, second order" if max(orders) > 1 else "Sobolev, first order"
    if len(problem.unknowns) > 1:
        return "auxiliary slope" if problem.unknowns[1].order else "auxiliary image"
    if max(orders) < 2:
        return "first order"
    return "mixed orders" if min(orders) < 2 else "second order"
