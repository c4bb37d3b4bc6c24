"""The L¹ data term (Chan and Esedoḡlu 2005)."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..._ir.ball import on_ball
from ..._ir.expr import Fields, FieldsLike, lift
from .data_term import DataTerm, Statistics
from .norms import Norm


@dataclass(frozen=True)
class Absolute(DataTerm):
    """Σ mask |r|, for impulse noise."""

    degree = 1
    smooth = False

    def value(self, r: Fields) -> Fields:
        return self.dual_gauge(r) / self.parts

    def prox(self, r: Fields, step: FieldsLike) -> Fields:
        return r - self._clipped(r, step)

    def conjugate(self, y: Fields) -> Fields:
        return 0 * y

    def dual_gauge(self, y: Fields) -> Fields:
        return Norm(anisotropic=True).length(y.reshape(-1, self.parts)).repeat(self.parts)

    def curvature(self, data: Statistics) -> Tensor:
        return 1 / data.spread

    def prox_increment(self, r: Fields, z: Fields, step: FieldsLike) -> Fields:
        # prox(r - step z) - r, rearranged so that r does not cancel.
        return -step * z - self._clipped(r - step * z, step * self.mask)

    def _clipped(self, r: Fields, radius: FieldsLike) -> Fields:
        radii = np.broadcast_to(np.asarray(radius), r.shape)[:: self.parts]
        numbers = zip(r.reshape(-1, self.parts), radii, strict=True)
        return np.concatenate([on_ball(x, lift(radius)) for x, radius in numbers])
