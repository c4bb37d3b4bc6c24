"""The Poisson data term, which is the Kullback-Leibler divergence (Le et al. 2007)."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..._ir.expr import TINY, Fields, FieldsLike, less, log, maximum, ratio, sqrt, where
from ..keys import F
from .data_term import DataTerm, Statistics
from .functional import KeyOrFields


@dataclass(frozen=True)
class Poisson(DataTerm):
    """Σ mask (r + f log(f / (f + r))) for f + r ≥ 0, where f holds counts."""

    counts: KeyOrFields = F

    degree = 1
    nonnegative = True

    def value(self, r: Fields) -> Fields:
        return r - self.counts * _log1p(ratio(r, self.counts))

    def prox(self, r: Fields, step: FieldsLike) -> Fields:
        # The positive root of a quadratic, by the formula in which nothing cancels.
        half, product = 0.5 * (self.counts + r - step), step * self.counts
        far = sqrt(maximum(half * half + product, TINY)) + maximum(half, -half)
        return where(less(half, 0), product / far, far) - self.counts

    def conjugate(self, y: Fields) -> Fields:
        return -self.counts * (_log1p(-y) + y)

    def dual_gauge(self, y: Fields) -> Fields:
        return y

    def curvature(self, data: Statistics) -> Tensor:
        return 1 / data.mean.masked_fill(data.mean < 1e-12, 1.0)

    def gap(self, r: Fields, y: Fields) -> Fields:
        # φ(r) + φ*(y) - r y = φ(r - y (f + r)), and the right side has no cancellation.
        gap = self.energy(r - ratio(y, self.mask) * (self.counts + r))
        return where(less(self.mask, TINY), math.inf, gap)


def _log1p(x: Fields) -> Fields:
    """Return log(1 + x), corrected to first order for the rounding of 1 + x."""
    rounded = maximum(1 + x, TINY)
    return log(rounded) + where(less(0.5, rounded), (x - (rounded - 1)) / rounded, 0)
