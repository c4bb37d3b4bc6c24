"""The step sizes: safe ones from the operators' norms, scaled by a schedule."""

import math
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ..._ir.expr import Fields, less, maximum, minimum, sqrt, where
from ..._problem.convolution import NORM_BOUND
from ..._problem.fields import symbols
from ..._problem.grid.terms import order_of, takes_image
from ..._problem.keys import Key
from ..._problem.problem import Problem
from .cascades import EXTENT, STRENGTH, TYPICAL_VARIANCE, Cascade, Powers
from .schedules import AnySchedule

BALANCE = Key("balance")  # multiplies the dual steps, and divides the primal ones
AUXILIARY_RATIO = Key("auxiliary ratio")  # multiplies those unknowns' steps, divides their terms'
LIPSCHITZ_FACTOR = Key("Lipschitz factor")  # by which a Sobolev data term changes ‖K‖²
STEP = Key("step")  # with an operator: per unknown, per term, for the data term, for the bounds

MOST_RATIO = 1000.0
BOX_SHARE = 1.0  # in ADMM, the dual step of the bounds over that of the first term
# What an AUXILIARY_RATIO of 1 stands for, for an auxiliary image and for a slope: that unknown's
# step, and the dual step of a term that takes such unknowns alone, per order above the first.
_AT_RATIO_ONE = {"image": (1.0, 50.0), "slope": (0.028, 27.0)}


class Steps(NamedTuple):
    primal: list[Fields]  # per unknown
    dual: list[Fields]  # per term
    data: Fields | None = None  # for the dual of a data term that is split off
    box: Fields | None = None  # and of bounds that are


def unit_steps(problem: Problem, ratio: Fields = 1.0) -> Steps:
    """Return steps in proportions that suit any spacing."""
    slope = sum(4 / h**2 for h in problem.grid.spacing)
    scale = np.array([slope ** (unknown.order / 2) for unknown in problem.unknowns])
    own, others = _AT_RATIO_ONE["slope" if problem.unknowns[-1].order else "image"]
    norms = [float(np.linalg.norm(problem.norm_bounds(t) * scale, 2)) for t in problem.terms]
    first = order_of(problem.terms[0])
    return Steps(
        [1.0, *(float(size**2 * own) * ratio for size in scale[1:])],
        [
            1 / norm**2
            if takes_image(term)
            else others ** (order_of(term) - first) / norm**2 / ratio
            for term, norm in zip(problem.terms, norms, strict=True)
        ],
    )


def lipschitz(problem: Problem, primal: Any, dual: Any, data: float | None = None) -> float:
    """Bound ‖√dual K √primal‖². `data` is the step of one more row that takes the image."""
    rows = [np.sqrt(s) * problem.norm_bounds(t) for s, t in zip(dual, problem.terms, strict=True)]
    rows.append(np.sqrt(data or 0.0) * np.eye(1, len(primal)))
    return float(np.linalg.norm(np.concatenate(rows) * np.sqrt(primal), 2) ** 2)


def ascent_steps(problem: Problem) -> list[Fields]:
    """Return the largest steps that are safe for an iteration on the dual alone."""
    units = unit_steps(problem)
    size = 1 / (
        lipschitz(problem, units.primal, units.dual) * problem.symbols.get(LIPSCHITZ_FACTOR, 1.0)
    )
    return [unit * size for unit in units.dual]


def pdhg_steps(problem: Problem, schedule: AnySchedule, k: Fields, split: bool) -> Steps:
    if problem.measured:
        return _given_steps(problem, box=False)
    if isinstance(schedule, Cascade):
        return _cascade_steps(problem, schedule, k, split, bounded=True)

    def norm(ratio: float) -> float:
        primal, dual, *_ = unit_steps(problem, ratio)
        return lipschitz(problem, primal, dual, schedule.data_share if split else None) ** 0.5

    ratio, bound = problem.symbols.get(AUXILIARY_RATIO), norm(1.0)
    if ratio is not None:  # the norm is convex in the root of the ratio, so its chord bounds it
        bound += (norm(MOST_RATIO) - bound) / (MOST_RATIO**0.5 - 1) * (sqrt(ratio) - 1)
    size = schedule.at(k) * problem.symbols.get(BALANCE, 1.0)
    return _scaled(problem, 1 / size, size / (1.001 * bound * bound), split and schedule.data_share)


def admm_steps(problem: Problem, schedule: AnySchedule, k: Fields, split: bool) -> Steps:
    """Return the dual steps. ADMM's metric takes the place of the primal ones."""
    if problem.measured:
        return _given_steps(problem, box=bool(problem.box))
    if isinstance(schedule, Cascade):
        steps = _cascade_steps(problem, schedule, k, split, bounded=False)
    else:
        size = schedule.at(k) * problem.symbols.get(BALANCE, 1.0)
        steps = _scaled(problem, 0.0, size, split and schedule.data_share)
    return steps._replace(box=BOX_SHARE * steps.dual[0]) if problem.box else steps


def _given_steps(problem: Problem, box: bool) -> Steps:
    """Return symbols for steps that change as the solve goes: see `balancing`."""
    given = (symbols(STEP.at(place), uniform=True) for place in count())
    primal, dual = ([next(given) for _ in each] for each in (problem.unknowns, problem.terms))
    return Steps(primal, dual, next(given), next(given) if box else None)


def _scaled(problem: Problem, primal: Fields, dual: Fields, data_share: float) -> Steps:
    units = unit_steps(problem, problem.symbols.get(AUXILIARY_RATIO, 1.0))
    data = data_share * dual / squared_blur_bound(problem) if data_share else None
    return Steps([x * primal for x in units.primal], [x * dual for x in units.dual], data)


def _cascade_steps(problem: Problem, plan: Cascade, k: Fields, split: bool, bounded: bool) -> Steps:
    roles = problem.on_image
    orders = [order_of(term) for term in problem.terms]
    variance = maximum(problem.symbols.get(TYPICAL_VARIANCE, 1.0), 1e-12)
    strengths = [each * variance + 1e-9 for each in problem.all_of(STRENGTH)]
    extent: Fields = problem.symbols[EXTENT]
    capped = [
        1 / (1 / w + 1 / (plan.reach * math.prod([extent] * order)))
        for w, order in zip(strengths, orders, strict=True)
    ]

    def total(values: list[Fields], on_image: bool) -> Fields:
        return sum(x for x, role in zip(values, roles, strict=True) if role == on_image)

    w, auxiliary = total(capped, True), 1.0
    if not all(roles):  # the weaker of the two decides
        w = 1 / (1 / w + 1 / (plan.auxiliary.strength * total(capped, False)))
        skew = total(strengths, False) / total(strengths, True)
        auxiliary = plan.auxiliary.ratio[0] + plan.auxiliary.ratio[1] / (skew * skew + 1e-3)
        auxiliary = auxiliary / _at(plan.auxiliary.damping, w)
    if plan.restarts:
        k = where(less(plan.restart, k), k - plan.restart, k)
    k = minimum(k, plan.limit)
    size = (_at(plan.start, w) + _at(plan.growth, w) * k * (1 + plan.bend * k)) / variance

    shares = [plan.later_share if order > min(orders) else 1.0 for order in orders]
    data, bound = plan.data_share if split else 0.0, 1.0
    if bounded:
        bound = 1.001 * _block_bound(problem, shares, auxiliary, data)
    units = unit_steps(problem, auxiliary)
    return Steps(
        [unit / size for unit in units.primal],
        [unit * share * size / bound for unit, share in zip(units.dual, shares, strict=True)],
        data * size / bound / squared_blur_bound(problem) if split else None,
    )


def _at(powers: Powers, w: Fields) -> Fields:
    return powers[0] + powers[1] * sqrt(w) + powers[2] * w


def _block_bound(problem: Problem, shares: list[Fields], ratio: Fields, data: Fields) -> Fields:
    """Bound ‖√dual K √primal‖² by the norms of its blocks [[image, auxiliary], [0, own]]."""
    primal, dual, *_ = unit_steps(problem)
    of_image = np.eye(len(primal))[0]

    def block(on_image: bool, columns: np.ndarray) -> Fields:
        return sum(
            share * lipschitz(problem, primal * columns, dual * alone)
            for share, alone, role in zip(shares, np.eye(len(dual)), problem.on_image, strict=True)
            if role == on_image
        )

    image, own = block(True, of_image) + data, block(False, 1 - of_image)
    if len(primal) == 1:
        return image
    trace = image + own + ratio * block(True, 1 - of_image)
    return (trace + sqrt(maximum(trace * trace - 4 * image * own, 1e-9))) / 2


def squared_blur_bound(problem: Problem) -> Fields:
    bound = problem.symbols.get(NORM_BOUND, 1.0)
    return bound * bound
