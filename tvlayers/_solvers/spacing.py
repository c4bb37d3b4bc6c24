"""Gives a routine that was written for any spacing the numbers that follow from one."""

from collections.abc import Mapping
from functools import lru_cache

from torch import Tensor

from .._backends import Runner
from .._ir.expr import Name
from .._ir.formula import Formula, values_of
from .._ir.routine import Routine
from .._support.checks import fitting


def at_spacing(run: Runner, spacing: tuple[float, ...]) -> Runner:
    """Return a runner for the routines of one solve, which makes each number's tensor once."""
    made: dict[Name, Tensor] = {}

    def supplied(
        routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
    ) -> dict[Name, Tensor]:
        for name, value in _values(routine, spacing).items():
            if name not in made:
                value = fitting("a number that follows from the spacing", value, like.dtype)
                made[name] = like.new_full([1] * like.ndim, value)
        return run(routine, {**tensors, **made}, like, first)

    return supplied


@lru_cache(maxsize=512)
def _values(routine: Routine, spacing: tuple[float, ...]) -> dict[Formula, float]:
    return values_of(routine.inputs, spacing)
