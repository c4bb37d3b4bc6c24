"""Quadratic data terms: the sum of squares, and Sobolev norms of the residual."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..._ir.expr import TINY, Fields, FieldsLike, less, ratio, transform, where
from ..._ir.transforms import ADJOINT
from ..keys import MASK, Key, Numbers, Sampling
from .box import Box
from .data_term import DataTerm
from .functional import KeyOrFields

VARIANCE = Key("variance", sampling=Sampling.FREQUENCIES)
CURVATURE = Key("curvature")  # a typical value of 1 / VARIANCE


@dataclass(frozen=True)
class Diagonal:
    """A quadratic whose gradient is (hessian r + linear) / variance, frequency by frequency.

    Where the variance is zero, hessian r + linear = 0 is a constraint.
    """

    basis: str
    variance: Fields | float = 1.0
    hessian: Fields | float = 1.0
    linear: Fields | float = 0.0

    def prox_increment(self, r: Fields, z: Fields, step: FieldsLike) -> Fields:
        pushed = transform(r - step * z, kind=self.basis)
        back = (self.hessian * pushed + self.linear) / (self.hessian + self.variance / step)
        return -step * z - transform(back, kind=ADJOINT[self.basis])


@dataclass(frozen=True)
class Squared(DataTerm):
    """½ Σ mask r², for Gaussian noise."""

    def value(self, r: Fields) -> Fields:
        return 0.5 * r * r

    def prox(self, r: Fields, step: FieldsLike) -> Fields:
        return r / (1 + step)

    def conjugate(self, y: Fields) -> Fields:
        return self.value(y)

    def conjugate_gradient(self, y: Fields) -> Fields:
        """Return ∇φ*(y), the residual at which the gradient is y."""
        return y

    def strong_convexity(self, numbers: Numbers) -> Tensor | float:
        return numbers[MASK].flatten(1).amin(1) if self.masked else 1.0

    def diagonal(self, basis: str) -> Diagonal | None:
        """Return the term in a grid's own basis, if it is diagonal there."""
        return None if self.masked else Diagonal(basis)

    # The next two rearrange the base's formulas so that nothing cancels.

    def prox_increment(self, r: Fields, z: Fields, step: FieldsLike) -> Fields:
        return (self.mask * r + z) * (-step / (1 + step * self.mask))

    def gap(self, r: Fields, y: Fields) -> Fields:
        imbalance = self.mask * r - y
        return ratio(0.5 * imbalance * imbalance, self.mask, otherwise=math.inf)

    def gap_within(self, box: Box, r: Fields, y: Fields) -> Fields:
        """Return the gap of this term together with bounds on r."""
        best = box.project(ratio(y, self.mask))
        excess = (r - best) * (0.5 * self.mask * (r + best) - y)
        return where(less(self.mask, TINY), math.inf, excess)


@dataclass(frozen=True)
class Sobolev(Squared):
    """½ ⟨r, W r⟩, for Gaussian noise whose variance W⁻¹ depends on the frequency.

    Its values and gaps are given frequency by frequency, so only their sums mean anything.
    """

    basis: str = "cosine"
    variance: KeyOrFields = VARIANCE

    def value(self, r: Fields) -> Fields:
        return self.gap(r, 0 * r)

    def prox(self, r: Fields, step: FieldsLike) -> Fields:
        return r + self.prox_increment(r, 0 * r, step)

    def conjugate(self, y: Fields) -> Fields:
        return self.gap(0 * y, y)

    def conjugate_gradient(self, y: Fields) -> Fields:
        return transform(self.variance * transform(y, kind=self.basis), kind=ADJOINT[self.basis])

    def strong_convexity(self, numbers: Numbers) -> Tensor:
        return 1 / numbers[VARIANCE].flatten(1).amax(1)

    def diagonal(self, basis: str) -> Diagonal:
        return Diagonal(basis, self.variance)

    def prox_increment(self, r: Fields, z: Fields, step: FieldsLike) -> Fields:
        return self.diagonal(self.basis).prox_increment(r, z, step)

    def gap(self, r: Fields, y: Fields) -> Fields:
        imbalance = transform(r, kind=self.basis) - self.variance * transform(y, kind=self.basis)
        return ratio(0.5 * imbalance * imbalance, self.variance)
