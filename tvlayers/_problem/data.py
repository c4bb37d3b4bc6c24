"""Data terms, as functions of the residual r = u - f, or r = Au - f with a blur or an operator.

`move(r, z, step)` is the change of r in a proximal step against the force z, that is
prox(r - step * z) - r. `gap(r, z)` is the term's share of the duality gap.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._ir.ball import on_ball
from .._ir.expr import (
    TINY,
    Fields,
    less,
    lift,
    log,
    maximum,
    minimum,
    ratio,
    sqrt,
    transform,
    where,
)
from .._ir.transforms import ADJOINT
from .functionals.norms import Norm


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

    def gap_within(self, box: "Box", r: Fields, z: Fields) -> Fields:
        best = box.nearest(ratio(-z, self.mask))
        excess = (r - best) * (0.5 * self.mask * (r + best) + z)
        return where(less(self.mask, TINY), math.inf, excess)


@dataclass(frozen=True)
class Absolute:
    """Σ mask |r|"""

    mask: Fields
    parts: int = 1  # how many fields in a row make one number: two if it is complex

    def value(self, r: Fields) -> Fields:
        return self.mask * self.demand(r) / self.parts

    def move(self, r: Fields, z: Fields, step: Fields) -> Fields:
        radii = np.broadcast_to(step * self.mask, r.shape)[:: self.parts]
        numbers = zip((r - step * z).reshape(-1, self.parts), radii, strict=True)
        return -step * z - np.concatenate([on_ball(x, lift(radius)) for x, radius in numbers])

    def gap(self, r: Fields, z: Fields) -> Fields:
        return self.value(r) + r * z

    def demand(self, z: Fields) -> Fields:
        """What the mask must reach for the gap to be finite: the modulus, once for each part."""
        return Norm(anisotropic=True).length(z.reshape(-1, self.parts)).repeat(self.parts)


@dataclass(frozen=True)
class Poisson:
    """Σ mask (r + f log(f / (f + r))), for f + r ≥ 0"""

    mask: Fields
    counts: Fields

    def value(self, r: Fields) -> Fields:
        excess = ratio(r, self.counts)
        rounded = maximum(1 + excess, TINY)
        # The logarithm of 1 + excess, with the digits that the sum has lost.
        logarithm = log(rounded) + where(less(0.5, rounded), (excess - (rounded - 1)) / rounded, 0)
        return self.mask * (r - self.counts * logarithm)

    def move(self, r: Fields, z: Fields, step: Fields) -> Fields:
        """To the positive root of a quadratic, by the formula in which nothing cancels."""
        now = self.counts + r
        half, pull = 0.5 * (now - step * (z + self.mask)), step * self.mask * self.counts
        root = sqrt(maximum(half * half + pull, TINY))
        far = root + maximum(half, -half)
        return where(less(half, 0), pull / far, far) - now

    def gap(self, r: Fields, z: Fields) -> Fields:
        inside = self.value(r + ratio(z, self.mask) * (self.counts + r))
        return where(less(self.mask, TINY), math.inf, inside)

    def demand(self, z: Fields) -> Fields:
        return -z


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


@dataclass(frozen=True)
class Box:
    """Bounds on u or on u - f. None leaves a side open."""

    low: Fields | None
    high: Fields | None

    def __sub__(self, x: Fields) -> "Box":
        return Box(*(None if side is None else side - x for side in (self.low, self.high)))

    def nearest(self, x: Fields) -> Fields:
        x = x if self.low is None else maximum(x, self.low)
        return x if self.high is None else minimum(x, self.high)

    def move(self, r: Fields, z: Fields, step: Fields) -> Fields:
        return (self - r).nearest(-step * z)


Loss = Squared | Absolute | Poisson | Quadratic
