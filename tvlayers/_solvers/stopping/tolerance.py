"""The test of a solve that was given a `tol`, which also ends it if rounding has stalled it."""

import math

from ..._ir.expr import ITERATION, Expr, less, maximum, minimum, where
from ..._problem.keys import Key
from ..certificate.gap import EPSILON, GAP, NOISE, RESIDUAL
from ..graphs import number

CRITERION = Key("criterion")  # what a tolerance bounds: the residual, and the squared error
_RECORD, _RECORD_AT, _BEST = Key("record"), Key("record at"), Key("best criterion")


def first_control() -> dict[Key, float]:
    return dict.fromkeys((CRITERION, _RECORD, _RECORD_AT, _BEST), math.inf)


def control(error: Expr, speed: Expr) -> dict[Key, Expr]:
    """Return the criterion, and the records by which a stall shows."""
    criterion = maximum(number(RESIDUAL), error * error)
    residual = maximum(number(RESIDUAL), speed * speed)
    gained = less(residual, 0.5 * number(_RECORD))
    return {
        CRITERION: criterion,
        _BEST: minimum(criterion, number(_BEST)),
        _RECORD: where(gained, residual, number(_RECORD)),
        _RECORD_AT: where(gained, ITERATION, number(_RECORD_AT)),
    }


def has_stalled(control: dict[Key, Expr]) -> Expr:
    """Tell whether rounding has kept the residual from halving for two thirds of a solve.

    Half is enough where rounding alone could account for most of the gap.
    """
    size, noise = number(GAP), number(NOISE)
    tiny = where(less(control[_BEST], 2000 * number(EPSILON)), 1, 0)
    near_rounding = tiny + where(less(size, 16 * noise), 1, 0)
    patience = where(less(size, 2 * noise), 2, 3)
    return where(less(ITERATION, patience * control[_RECORD_AT]), 0, near_rounding)
