"""Bounds on the image, as the indicator function of a box."""

from dataclasses import dataclass

from ..._ir.expr import Fields, FieldsLike, maximum, minimum
from ..keys import Key, Unit
from .functional import Functional, KeyOrFields

LOW, HIGH = Key("low", Unit.UNKNOWN), Key("high", Unit.UNKNOWN)


@dataclass(frozen=True)
class Box(Functional):
    """The constraint low ≤ u ≤ high. None leaves a side open."""

    low: KeyOrFields | None = LOW
    high: KeyOrFields | None = HIGH

    def __sub__(self, x: Fields) -> "Box":
        return Box(*(None if side is None else side - x for side in (self.low, self.high)))

    def project(self, x: Fields) -> Fields:
        x = x if self.low is None else maximum(x, self.low)
        return x if self.high is None else minimum(x, self.high)

    def prox_increment(self, u: Fields, z: Fields, step: FieldsLike) -> Fields:
        """Return how far u moves when u - step z is projected on the box."""
        return (self - u).project(-step * z)
