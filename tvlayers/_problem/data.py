"""Data terms, as functions of the residual r = u - f, or r = k ∗ u - f with a blur.

`move(r, z, step)` is the change of r in a proximal step against the force z, that is
prox(r - step * z) - r. `gap(r, z)` is the term's share of the duality gap.
"""

import math
from dataclasses import dataclass

from .expr import Fields, clip, maximum, ratio, transform
from .spectra import ADJOINT


@dataclass(frozen=True)
class Squared:
    """½ Σ mask r²"""

    mask: Fields

    def value(self, r: Fields) -> Fields:
        return 0.5 * self.mask * r * r

    def move(self, r: Fields, z: Fields, step: Fields) -> Fields:
        return (self.mask * r + z) * (-step / (1 + step * self.mask))

    def gap(self, r: Fields, z: Fields) -> Fields:
        imbalance = self.mask * r + z
        return ratio(0.5 * imbalance * imbalance, self.mask, otherwise=math.inf)


@dataclass(frozen=True)
class Absolute:
    """Σ mask |r|"""

    mask: Fields

    def value(self, r: Fields) -> Fields:
        return self.mask * maximum(r, -r)

    def move(self, r: Fields, z: Fields, step: Fields) -> Fields:
        return -step * z - clip(r - step * z, step * self.mask)

    def gap(self, r: Fields, z: Fields) -> Fields:
        """For |z| ≤ mask, outside which the gap is infinite."""
        return self.value(r) + r * z


@dataclass(frozen=True)
class Quadratic:
    """A term whose gradient is (stiffness * r + force) / compliance, frequency by frequency.

    A compliance of zero pins that frequency. `value` and `gap` are for a Sobolev norm, which has
    stiffness one and no force.
    """

    basis: str
    compliance: Fields = 1.0
    stiffness: Fields = 1.0
    force: Fields = 0.0

    def value(self, r: Fields) -> Fields:
        return self.gap(r, 0 * r)

    def move(self, r: Fields, z: Fields, step: Fields) -> Fields:
        pushed = transform(r - step * z, kind=self.basis)
        back = (self.stiffness * pushed + self.force) / (self.stiffness + self.compliance / step)
        return -step * z - transform(back, kind=ADJOINT[self.basis])

    def gap(self, r: Fields, z: Fields) -> Fields:
        imbalance = transform(r, kind=self.basis) + self.compliance * transform(z, kind=self.basis)
        return ratio(0.5 * imbalance * imbalance, self.compliance)

    def yield_to(self, z: Fields) -> Fields:
        """The residual that balances the force z."""
        spectrum = self.compliance * transform(z, kind=self.basis)
        return -transform(spectrum, kind=ADJOINT[self.basis])


@dataclass(frozen=True)
class Blur:
    """A circular convolution, given by the even and odd parts of its Hartley spectrum."""

    even: Fields
    odd: Fields

    @property
    def power(self) -> Fields:
        return self.even * self.even + self.odd * self.odd

    def __call__(self, x: Fields) -> Fields:
        spectrum = transform(x, kind="hartley")
        product = self.even * spectrum + self.odd * transform(spectrum, kind="mirror")
        return transform(product, kind="hartley")

    def adjoint(self, x: Fields) -> Fields:
        return Blur(self.even, -self.odd)(x)


Loss = Squared | Absolute | Quadratic
