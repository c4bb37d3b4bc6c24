"""The length ‖u - f‖ that an error is measured against, and the rounding error of the result."""

from ..._ir.expr import ITERATION, Expr, Fields, FieldsLike, less, maximum, where
from ..._problem.fields import symbols
from ..._problem.keys import DATA_SHIFT, MASK, Key
from ..._problem.problem import Problem
from ..certificate.gap import EPSILON
from ..graphs import length, number
from .scales import Scales, squared_slope

PROMISE = 0.01  # the relative error of a default call
# The floor on ‖u - f‖, as a multiple of the rounding error ε of one iteration. Rounding keeps u
# moving by about 2ε, which at this floor is a relative error of PROMISE.
LEAST_CHANGE = 2 / PROMISE
BIAS = 1 / 32  # the share of ε that adds up from one iteration to the next

CHANGE = Key("change")
ROUNDING = Key("relative rounding")  # the relative error that the type gives to data on an offset
_NOISE, _ROUGHNESS = Key("rounding of an iteration"), Key("roughness")
_OFFSET_ROUNDING, _MEAN = Key("rounding of the offset"), Key("mean")
_SQUARE, _VARIANCE = Key("change²"), Key("deviation²")


class Change:
    """Its methods give the control of a monitor's start, and the sums and control of its checks."""

    def __init__(self, problem: Problem, scales: Scales) -> None:
        self.problem, self.scales = problem, scales

    def first_control(self) -> dict[Key, FieldsLike]:
        scales = self.scales
        control: dict[Key, FieldsLike] = {CHANGE: scales.noise, _NOISE: scales.noise, ROUNDING: 0}
        if scales.centres:
            control |= {_MEAN: scales.means, _OFFSET_ROUNDING: scales.offset_rounding}
        else:
            control[_ROUGHNESS] = scales.roughness
        return control

    def squared(self, x: Fields) -> Fields:
        """Return the density of the norm in which errors are measured."""
        return squared_slope(self.problem, x) if self.problem.potential else x * x

    def densities(self, displacement: Fields, u: Fields) -> dict[Key, Fields]:
        """Return the densities of a check, from u - origin and from u less its centre."""
        problem = self.problem
        sums = {_SQUARE: self.squared(displacement + problem.symbols.get(DATA_SHIFT, 0.0))}
        if problem.data.masked and not problem.indirect:
            # In a hole f is arbitrary, so u is compared with its neighbours.
            known = less(0, problem.symbols[MASK])
            sums[_SQUARE] = where(known, sums[_SQUARE], squared_slope(problem, u))
        if self.scales.centres:
            deviation = u - symbols(_MEAN, len(u), uniform=True)
            sums[_VARIANCE] = deviation * deviation
        return sums

    @property
    def noise(self) -> Expr:
        """The length of the rounding errors in one iteration. u may far exceed its origin."""
        return number(_NOISE) + number(EPSILON) * number(CHANGE)

    @property
    def actual(self) -> Expr:
        """The length of u - f, before any floor."""
        return length(_SQUARE)

    def control(self) -> dict[Key, Expr]:
        # Where the minimiser is f, or nearly so, no relative error can be met without a floor.
        change = maximum(self.actual, LEAST_CHANGE * number(_NOISE))
        if not self.scales.centres:
            return {CHANGE: change, ROUNDING: self._rounding_without_centre()}
        if not self.problem.data.masked:  # where a mask is small, slow progress looks the same
            change = maximum(change, BIAS * ITERATION * number(_NOISE) / PROMISE)
        # A constant result is right if its last digit is, however little it changes f.
        rounding = number(_OFFSET_ROUNDING)
        is_constant = less(length(_VARIANCE), rounding)
        change = where(is_constant, maximum(change, rounding / PROMISE), change)
        share = where(is_constant, 0, rounding / change)
        return {CHANGE: change, ROUNDING: share}

    def _rounding_without_centre(self) -> Expr:
        """Return the relative error that an offset hides in the floor, if it is beyond the promise.

        Each iteration rounds u by about half the `noise`. A change below the data's roughness comes
        from a tiny weight and not from the offset, so it does not raise the share.
        Data that are no rougher than twice their rounding count as constant, and lose nothing.
        """
        noise, roughness = number(_NOISE), number(_ROUGHNESS)
        share = noise / 2 / maximum(self.actual, roughness)
        return where(less(2 * noise, roughness), where(less(PROMISE, share), share, 0), 0)
