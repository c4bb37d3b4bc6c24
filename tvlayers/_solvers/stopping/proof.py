"""The relative error of a default call with a bound: that bound, or an estimate that has held."""

import math

from ..._ir.expr import ITERATION, Expr, Field, less, lift, minimum, sqrt, where
from ..._problem.keys import Key
from ..._problem.problem import Problem
from ..graphs import number
from . import bound
from .scales import Scales

GROWTH = 4  # of the count, over which the estimate has to hold before it stands in for the bound

DISTANCE = Key("distance")  # `bound.distance`, or infinity where that is no proof
_HELD_SINCE = Key("held since")  # the first count from which the estimate has met its target
_LAST_FAILURE = Key("last failure")  # the latest estimate that was above its target
_SLACK_ROUNDING = Key("rounding of the slack")


def first_control(scales: Scales) -> dict[Key, Field]:
    control: dict[Key, Field] = dict.fromkeys((DISTANCE, _HELD_SINCE, _LAST_FAILURE), math.inf)
    return control | {_SLACK_ROUNDING: scales.term_rounding}


def error(
    problem: Problem, estimate: Expr, target: Expr, count: Expr, change: Expr, floored: Expr
) -> tuple[Expr, dict[Key, Expr]]:
    """Return the error, which is within `target` only if the solve may stop, and the next control.

    The estimate need not hold for long where no bound is to come: if a mask has holes, if the
    `change` is `floored`, or if only rounding keeps the bound above the target.
    """
    convexity, distance = bound.convexity(problem), bound.distance(problem, count)

    def relative(x: Expr) -> Expr:
        share = where(less(0, convexity), x / sqrt(convexity) / change, math.inf)
        return where(less(share, 1), share / (1 - share), math.inf)  # ‖f - u*‖ ≥ ‖f - u‖ - ‖u - u*‖

    fails = less(target, estimate)
    since = where(fails, math.inf, minimum(number(_HELD_SINCE), ITERATION))
    failure = where(fails, estimate, number(_LAST_FAILURE))
    unrounded = relative(bound.distance(problem, count, excused=number(_SLACK_ROUNDING)))
    growth = where(less(0, convexity), where(floored, 1, GROWTH), 1)
    growth = where(less(target, unrounded), growth, 1)
    held = where(less(ITERATION, growth * since), failure, estimate)

    proven = relative(distance)
    found = where(less(target, proven), minimum(held, proven), proven)
    found = where(less(-1, estimate), found, estimate)  # a NaN, which has to stop the solve
    control = {_HELD_SINCE: since, _LAST_FAILURE: failure}
    return found, control | {DISTANCE: lift(math.inf) if problem.unknowns[1:] else distance}
