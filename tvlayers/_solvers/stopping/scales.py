"""The sizes of a plane's data, from which a solve takes its first steps and its rounding errors."""

from functools import cached_property

import numpy as np

from ..._ir.expr import (
    TINY,
    Expr,
    Fields,
    FieldsLike,
    Graph,
    add_up,
    less,
    maximum,
    minimum,
    peak,
    scalar,
    sqrt,
    sum_entries,
    total,
    where,
)
from ..._ir.formula import spectral_norm
from ..._problem.fields import symbols
from ..._problem.functionals.norms import CHANNEL_SHARE
from ..._problem.grid import stencils
from ..._problem.grid.terms import IMAGE
from ..._problem.keys import Key
from ..._problem.problem import Problem
from ..certificate.gap import EPSILON
from ..graphs import graph_of, length, number, scalar_graph, summed
from ..steps.adaptive import CENTRE, Lengths, centre_of, clipped
from ..steps.sizes import curvature_of, dot

OUTLYING = 100  # data that exceed their typical size and their weights so many times have outliers

_SUM, _OFFSET = Key("sum"), Key("offset²")
_OWN_SUM = Key("own sum")  # of one channel, where the other sums run over all that are coupled
_PIXELS, _NONZERO, _ROOTS = Key("pixels"), Key("nonzero pixels"), Key("fourth roots")
_SIZE, _ROUGHNESS, _WEIGHT = Key("size²"), Key("roughness²"), Key("weight²")


class Scales:
    """Lengths over a plane of the origin, which is the image that a solve starts from.

    Its expressions read the results of its `graphs`. If it `centres`, CENTRE is taken off first.
    """

    def __init__(self, problem: Problem, centres: bool) -> None:
        self.problem, self.centres = problem, centres
        self.centre = centre_of(problem) if centres else 0.0
        self._channels = len(problem.origin)

    @property
    def graphs(self) -> list[Graph]:
        """The graphs that find CENTRE, if any, and then the sums.

        CENTRE is the value nearest to zero within the data's range. Unlike the mean, that makes no
        pixel larger, even beside an outlier.
        """
        problem = self.problem
        sums = {key: summed(problem, x) for key, x in self._densities().items()}
        if not self.centres:
            return [graph_of(sums)]
        low, high = -peak(-problem.origin), peak(problem.origin)
        sums[_OFFSET] = summed(problem, self.centre * self.centre)
        own = {_OWN_SUM: scalar(total(problem.origin - self.centre))}
        return [scalar_graph({CENTRE: clipped(0, low, high)}), graph_of(sums | own)]

    def _densities(self) -> dict[Key, FieldsLike]:
        problem, x = self.problem, self.problem.origin - self.centre
        sums: dict[Key, FieldsLike] = {_SIZE: x * x, _PIXELS: 1.0}
        sums[_ROOTS] = sqrt(sqrt(maximum(x, -x)))
        sums[_NONZERO] = where(less(0, x * x), 1, 0)
        sums[_ROUGHNESS] = squared_slope(problem, x) / (2 * len(problem.grid.axes))
        sums |= {_SUM.at(n): each for n, each in enumerate(x)}
        share, balls = problem.norms[0].share, self._channels if problem.norm.by_channel else 1
        for k, weight in enumerate(problem.weights):
            w = weight * problem.term_bound
            sums[_WEIGHT.at(k)] = share * np.resize(w * w, balls)
        return sums

    @cached_property
    def _weights(self) -> list[Expr]:
        """The length of each term's weight, over the data term's curvature."""
        places = range(len(self.problem.terms))
        return [length(_WEIGHT.at(k)) / curvature_of(self.problem) for k in places]

    @cached_property
    def _most(self) -> Expr:
        """The greatest length that is not put down to outliers.

        The typical size of a nonzero value is the fourth power of the mean fourth root, which an
        outlier hardly moves.
        """
        count = maximum(number(_NONZERO), 1)
        root = number(_ROOTS) / count
        return OUTLYING * (root * root * root * root * sqrt(count) + sum(self._weights)) + TINY

    @property
    def noise(self) -> Expr:
        """The length of the rounding errors in one iteration. An outlier's do not spread."""
        return number(EPSILON) * minimum(length(_SIZE), self._most) + TINY

    @property
    def offset_rounding(self) -> Expr:
        """The expected length of the error that comes from adding CENTRE to the result."""
        return number(EPSILON) * sqrt(number(_OFFSET) / 12)

    @property
    def term_rounding(self) -> Expr:
        """The most that the `noise` can add to the terms of the energy."""
        norms = [spectral_norm(self.problem.norm_bounds(term)) for term in self.problem.terms]
        return self.noise * dot([length(_WEIGHT.at(k)) for k in range(len(norms))], norms)

    @property
    def roughness(self) -> Expr:
        """The length of the origin's differences, which for white noise is that of the noise."""
        return length(_ROUGHNESS)

    @property
    def means(self) -> Fields:
        """The mean of the centred origin, per channel."""
        return symbols(_OWN_SUM, self._channels, uniform=True) / number(_PIXELS)

    @property
    def lengths(self) -> Lengths:
        problem, share = self.problem, self.problem.scalar_or_one(CHANNEL_SHARE)
        roughness, weights = self.roughness + self.noise, self._weights
        pixels = number(_PIXELS)
        means: Fields = np.array([number(_SUM.at(n)) for n in range(self._channels)]) / pixels
        spread = sqrt(maximum(number(_SIZE) - sum_entries(means * means) * pixels * share, 0))
        if problem.quadratic and problem.observes_pixels:
            # |u - f| = |Kᵀp| is bounded by the weights, so an outlier adds little to the change.
            roughness, spread = minimum(roughness, self._most), minimum(spread, self._most)
        far = roughness
        if problem.denoises:  # ‖u - f‖ is about min(roughness, Σ weight ‖K‖ / 2)
            norms = [spectral_norm(problem.norm_bounds(term)[:, 0]) for term in problem.terms]
            far = clipped(dot(weights, norms) / 2, roughness / 4096, roughness)
        return Lengths(roughness, spread, weights, far, pixels)


def squared_slope(problem: Problem, u: Fields) -> Fields:
    grid = problem.grid
    slopes = [stencils.apply(grid, row, {IMAGE: u}) for row in grid.gradient(grid.u)]
    return add_up(slope * slope for slope in slopes)
