"""The pointwise norm of a term, on fields of shape (components, channels)."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._ir.ball import on_ball, shrinkage
from ..._ir.expr import TINY, Fields, FieldsLike, less, lift, maximum, ratio, sqrt, transform, where
from ..._ir.transforms import ACROSS
from ..keys import Key, Unit
from .functional import Functional, KeyOrFields

MOST_SPLIT_CHANNELS = 4
CHANNEL_SHARE = Key("channel share")  # one over the count of channels, if the norm reduces them
ENTRY_SHARE = Key("entry share")  # likewise for the entries that a transform has at each site
THRESHOLD = Key("threshold", Unit.SLOPE)


@dataclass(frozen=True)
class Norm(Functional):
    """The Euclidean length of each group of fields: of all of a term's rows, or of each alone.

    A few coupled channels, and the parts of a complex number, arrive together as fields. Many would
    make for huge kernels. Then the norm `reduces_channels`: each stays a plane of its own, a sum
    runs across the planes, and each plane counts its `share` of the length.
    """

    anisotropic: bool = False
    couples_channels: bool = False
    share: KeyOrFields = 1.0
    by_channel: bool = False  # whether channels arrive together although it keeps them apart
    # A smaller square counts as zero. The default suits a solve, whose units are near one.
    flat_below: float = field(default=TINY, kw_only=True)

    @property
    def reduces_channels(self) -> bool:
        return not isinstance(self.share, float)

    def inner(self, a: Fields, b: Fields) -> Fields:
        """Return the inner product within each group."""
        axes = (0,) * (not self.anisotropic) + (1,) * (not self.by_channel)
        total = (a * b).sum(axis=axes, keepdims=True)
        return transform(total, kind=ACROSS) if self.reduces_channels else total

    def length(self, q: Fields) -> Fields:
        """Return the Euclidean length of each group, with derivative zero at the origin."""
        square = self.inner(q, q)
        if square.size == q.size and not self.reduces_channels:
            return where(less(q, 0), -q, where(less(0, q), q, 0 * q))
        flat = less(square, self.flat_below)
        return where(flat, 0, sqrt(where(flat, 1, square)))

    def value(self, q: Fields) -> Fields:
        return self.length(q)

    def gradient_divisor(self, q: Fields) -> Fields:
        """Return the number d for which q / d is the gradient of `value`."""
        return self.length(q)

    def conjugate(self, p: Fields, weight: Fields) -> Fields | float:
        """Return the convex conjugate of weight * value, for p in the ball of that radius."""
        return 0.0

    def project(self, p: Fields, radius: Fields) -> Fields:
        """Return the nearest point in the ball, for each group."""
        if self.reduces_channels:
            return p * shrinkage(self.inner(p, p), lift(np.ravel(radius)[0]))
        if self.by_channel:
            alone, radii = replace(self, by_channel=False), np.broadcast_to(radius, p.shape[1:])
            return np.hstack([alone.project(p[:, [c]], x) for c, x in enumerate(radii)])
        groups = p if self.anisotropic else [p]
        return np.vstack([on_ball(group, lift(np.ravel(radius)[0])) for group in groups])

    def dual_prox(self, p: Fields, weight: Fields, step: FieldsLike) -> Fields:
        """Return the proximal step of `conjugate`."""
        return self.project(p, weight)


@dataclass(frozen=True)
class HuberNorm(Norm):
    """The Euclidean length, but quadratic below a threshold (Huber 1964)."""

    threshold: KeyOrFields = THRESHOLD

    def value(self, q: Fields) -> Fields:
        length = self.length(q)
        return self.smoothed(length, length * length)

    def smoothed(self, length: Fields, square: Fields) -> Fields:
        """Return the value, given the length and its square."""
        bowl = square / (2 * self.threshold)
        return where(less(length, self.threshold), bowl, length - self.threshold / 2)

    def gradient_divisor(self, q: Fields) -> Fields:
        return maximum(self.length(q), self.threshold)

    def conjugate(self, p: Fields, weight: Fields) -> Fields:
        return ratio(self.threshold / 2 * self.inner(p, p), weight)

    def dual_prox(self, p: Fields, weight: Fields, step: FieldsLike) -> Fields:
        radius = weight + step * self.threshold
        return self.project(p, radius) * (weight / radius)
