"""The length ‖u - f‖ that an error is measured against, and the rounding error of the result."""

from functools import cached_property

from ..._ir.expr import ITERATION, Expr, Fields, exp, less, log, maximum, sqrt, where
from ..._problem.fields import symbols
from ..._problem.keys import MASK, PULL, Key
from ..._problem.problem import Problem
from ..certificate.gap import EPSILON
from ..graphs import length, number
from .scales import Scales, squared_slope

PROMISE = 0.01  # the relative error of a default call
# Times the rounding of one iteration. That keeps the image moving by about twice as much, which
# then counts as a relative error of 1%.
LEAST_CHANGE = 2 / PROMISE
BIAS = 1 / 32  # the share of that rounding which adds up from one iteration to the next

CHANGE = Key("change")
ROUNDING = Key("relative rounding")  # the relative error that the type gives to data on an offset
_GREATEST, _NOISE = Key("greatest change"), Key("rounding of an iteration")
_OFFSET_ROUNDING, _MEAN = Key("rounding of the offset"), Key("mean")
_HOLES, _RIM, _SLOPE, _DEPTH = (Key(x) for x in ("holes", "rim", "slope in holes", "depth"))
_SQUARE, _VARIANCE = Key("change²"), Key("deviation²")


class Change:
    """Its methods give the sums and the control of a monitor's start, and then of its checks."""

    def __init__(self, problem: Problem, scales: Scales) -> None:
        self.problem, self.scales = problem, scales
        self._has_holes = problem.data.masked and not problem.indirect

    def first_densities(self) -> dict[Key, Fields]:
        if not self._has_holes:
            return {}
        hole = where(less(0, self.problem.symbols[MASK]), 0 * self.problem.origin, 1)
        return {_HOLES: hole, _RIM: squared_slope(self.problem, hole)}

    def first_control(self) -> dict[Key, Fields]:
        scales = self.scales
        control = {CHANGE: scales.noise, _GREATEST: 0, _NOISE: scales.noise, ROUNDING: 0}
        if scales.centres:
            control |= {_MEAN: scales.means, _OFFSET_ROUNDING: scales.offset_rounding}
        if self._has_holes:
            # Their volume over their surface is their depth in a signal, and its square among
            # scattered pixels of an image.
            volume, surface = (maximum(number(key), 1) for key in (_HOLES, _RIM))
            depth = exp(log(volume / surface) / len(self.problem.grid.axes)) / 2
            control[_DEPTH] = depth / sqrt(volume)
        return control

    def squared(self, x: Fields) -> Fields:
        """Return the density of the norm in which errors are measured."""
        return squared_slope(self.problem, x) if self.problem.potential else x * x

    def densities(self, displacement: Fields, u: Fields) -> dict[Key, Fields]:
        """Take u less the origin, and u less its centre."""
        problem = self.problem
        sums = {_SQUARE: self.squared(displacement + problem.symbols.get(PULL, 0.0))}
        if self._has_holes:  # there f is arbitrary, so u is compared with its neighbours
            known = less(0, problem.symbols[MASK])
            slope = where(known, 0, squared_slope(problem, u))
            sums = {_SQUARE: where(known, sums[_SQUARE], slope), _SLOPE: sqrt(slope)}
        if self.scales.centres:
            deviation = u - symbols(_MEAN, len(u), uniform=True)
            sums[_VARIANCE] = deviation * deviation
        return sums

    @property
    def noise(self) -> Expr:
        """The length of the rounding errors in one iteration. u may far exceed its origin."""
        return number(_NOISE) + number(EPSILON) * number(CHANGE)

    @cached_property
    def measured(self) -> Expr:
        """The length of u - f, before any floor."""
        change = length(_SQUARE)
        if self._has_holes:  # deep in a hole, u is its slope times that depth from what is known
            change = maximum(change, number(_SLOPE) * number(_DEPTH))
        return change

    def control(self) -> dict[Key, Fields]:
        # Where the minimiser is f, or nearly so, no relative error can be met without a floor.
        greatest = maximum(self.measured, number(_GREATEST))
        change = maximum(self.measured, maximum(PROMISE * greatest, LEAST_CHANGE * number(_NOISE)))
        if not self.scales.centres:  # then an offset could make the next floor far too high
            return {CHANGE: change, _GREATEST: greatest, ROUNDING: 0}
        if not self.problem.data.masked:  # where a mask is small, slow progress looks the same
            change = maximum(change, BIAS * ITERATION * number(_NOISE) / PROMISE)
        # A constant result is right if its last digit is, however little it changes f.
        rounding = number(_OFFSET_ROUNDING)
        is_constant = less(length(_VARIANCE), rounding)
        change = where(is_constant, maximum(change, rounding / PROMISE), change)
        share = where(is_constant, 0, rounding / change)
        return {CHANGE: change, _GREATEST: greatest, ROUNDING: share}
