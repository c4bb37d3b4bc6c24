"""The pointwise norm of a term, on fields of shape (components, channels)."""

from dataclasses import dataclass

from .expr import TINY, Fields, clip, less, maximum, ratio, rsqrt, sqrt, where


@dataclass(frozen=True)
class Norm:
    """Channels arrive together only if they are coupled, so a group always spans them all."""

    anisotropic: bool = False
    huber: float = 0.0

    def inner(self, a: Fields, b: Fields) -> Fields:
        """The inner product within each group."""
        return (a * b).sum(axis=1 if self.anisotropic else None, keepdims=True)

    def length(self, q: Fields) -> Fields:
        """The Euclidean length of each group, with derivative zero at the origin."""
        square = self.inner(q, q)
        if square.size == q.size:
            return where(less(q, 0), -q, where(less(0, q), q, 0 * q))
        flat = less(square, TINY)
        return where(flat, 0, sqrt(where(flat, 1, square)))

    def value(self, q: Fields) -> Fields:
        length = self.length(q)
        if not self.huber:
            return length
        bowl = length * length / (2 * self.huber)
        return where(less(length, self.huber), bowl, length - self.huber / 2)

    def conjugate(self, p: Fields, weight: Fields) -> Fields:
        """The convex conjugate of weight * value, for p inside the ball."""
        return ratio(self.huber / 2 * self.inner(p, p), weight)

    def project(self, p: Fields, weight: Fields) -> Fields:
        """The nearest point in the ball of radius `weight`."""
        square = self.inner(p, p)
        if square.size == p.size:
            return clip(p, weight)
        # The strict test puts the origin outside a ball of radius zero, whose projection is flat.
        shrink = weight * rsqrt(where(less(square, TINY), 1, square))
        return p * where(less(square, weight * weight), 1, shrink)

    def dual_prox(self, p: Fields, weight: Fields, step: Fields) -> Fields:
        """The proximal step of the conjugate: Huber's norm shrinks p before projecting it."""
        if not self.huber:
            return self.project(p, weight)
        return p * (weight / maximum(self.length(p), weight + step * self.huber))
