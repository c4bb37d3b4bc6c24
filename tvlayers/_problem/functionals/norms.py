"""The pointwise norm of a term, on fields of shape (components, channels)."""

from dataclasses import dataclass

import numpy as np

from ..._ir.ball import on_ball, shrinkage
from ..._ir.expr import TINY, Fields, less, lift, ratio, sqrt, transform, where
from ..._ir.transforms import ACROSS

MOST_SPLIT_CHANNELS = 4


@dataclass(frozen=True)
class Norm:
    """A few coupled channels, and the parts of a complex number, arrive together as fields.

    Many would make for huge kernels. They are `looped`: each stays a plane of its own, and a sum
    runs across the planes.
    """

    anisotropic: bool = False
    couples_channels: bool = False
    huber: Fields | None = None
    looped: bool = False

    @property
    def splits_channels(self) -> bool:
        return self.couples_channels and not self.looped

    def inner(self, a: Fields, b: Fields) -> Fields:
        """The inner product within each group."""
        total = (a * b).sum(axis=1 if self.anisotropic else None, keepdims=True)
        return transform(total, kind=ACROSS) if self.looped else total

    def length(self, q: Fields) -> Fields:
        """The Euclidean length of each group, with derivative zero at the origin."""
        square = self.inner(q, q)
        if square.size == q.size and not self.looped:
            return where(less(q, 0), -q, where(less(0, q), q, 0 * q))
        flat = less(square, TINY)
        return where(flat, 0, sqrt(where(flat, 1, square)))

    def value(self, q: Fields) -> Fields:
        length = self.length(q)
        if self.huber is None:
            return length
        bowl = length * length / (2 * self.huber)
        return where(less(length, self.huber), bowl, length - self.huber / 2)

    def conjugate(self, p: Fields, weight: Fields) -> Fields:
        """The convex conjugate of weight * value, for p inside the ball."""
        return 0.0 if self.huber is None else ratio(self.huber / 2 * self.inner(p, p), weight)

    def project(self, p: Fields, radius: Fields) -> Fields:
        """The nearest point in the ball, for each group."""
        if self.looped:
            return p * shrinkage(self.inner(p, p), lift(np.ravel(radius)[0]))
        groups = p if self.anisotropic else [p]
        return np.vstack([on_ball(group, lift(np.ravel(radius)[0])) for group in groups])

    def dual_prox(self, p: Fields, weight: Fields, step: Fields) -> Fields:
        """The proximal step of the conjugate. Huber's projects on a larger ball, and shrinks."""
        if self.huber is None:
            return self.project(p, weight)
        radius = weight + step * self.huber
        return self.project(p, radius) * (weight / radius)
