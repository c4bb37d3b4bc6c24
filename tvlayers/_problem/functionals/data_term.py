"""The base of the data terms, which derives what solvers need from a textbook's three formulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor

from ..._ir.expr import TINY, Fields, FieldsLike, less, ratio, where
from ..keys import COUNTS, F, Key, Numbers
from .functional import Functional, KeyOrFields


class Statistics(NamedTuple):
    """Figures of the data f, for each problem of a batch."""

    mean: Tensor
    spread: Tensor  # the standard deviation


@dataclass(frozen=True)
class DataTerm(Functional):
    """Σ mask φ(r) for a convex φ of the residual r, which is u - f or Au - f.

    A subclass defines `value`, `prox` and `conjugate` for φ at one pixel. Its parameters are fields
    that default to a `Key`, which says how each scales with the units and moves to a coarser grid.
    """

    mask: KeyOrFields = 1.0
    parts: int = 1  # how many fields in a row make one number: two if it is complex

    degree: ClassVar[int] = 2  # φ grows by c to this power when r and the parameters grow by c
    smooth: ClassVar[bool] = True  # whether φ has a gradient wherever it is finite
    nonnegative: ClassVar[bool] = False  # whether f must be real, and zero or more
    constants: ClassVar[Mapping[Key, float]] = {}  # the values of parameters, in the user's units

    def value(self, r: Fields) -> Fields:
        """Return φ(r)."""
        raise NotImplementedError

    def prox(self, r: Fields, step: FieldsLike) -> Fields:
        """Return the x that minimises step φ(x) + ½ (x - r)². The step may be zero."""
        raise NotImplementedError

    def conjugate(self, y: Fields) -> Fields:
        """Return φ*(y), the supremum of y r - φ(r), for a y at which that is finite."""
        raise NotImplementedError

    def dual_gauge(self, y: Fields) -> Fields | None:
        """Return the least t with φ*(y / t) finite, or None if φ* is finite everywhere."""
        return None

    def curvature(self, data: Statistics) -> Tensor | float:
        """Return a typical value of φ'', which the step sizes follow."""
        return 1.0

    def strong_convexity(self, numbers: Numbers) -> Tensor | float:
        """Return a lower bound on the whole term's curvature, for each sample."""
        return 0.0

    def with_background(self) -> Self:
        """Return the term for an f from which a background has been taken off.

        The residual is the same. Only a parameter that is f itself needs the original.
        """
        originals: dict[str, Any] = {name: COUNTS for name, x in vars(self).items() if x == F}
        return replace(self, **originals)

    @property
    def masked(self) -> bool:
        return not isinstance(self.mask, float)

    @property
    def ignores_constants(self) -> bool:
        """Whether φ depends on u - f alone, and so not on a constant that is added to both."""
        return not any(x in (F, COUNTS) for x in vars(self).values() if isinstance(x, Key))

    def energy(self, r: Fields) -> Fields:
        return self.mask * self.value(r)

    def prox_increment(self, r: Fields, z: Fields, step: FieldsLike) -> Fields:
        """Return how far r moves in a proximal step of the whole term from r - step z."""
        return self.prox(r - step * z, step * self.mask) - r

    def gap(self, r: Fields, y: Fields) -> Fields:
        """Return the whole term's share of the duality gap: its Fenchel-Young gap at the dual y."""
        gap = self.mask * (self.value(r) + self.conjugate(ratio(y, self.mask))) - r * y
        # Where the mask is zero the gap is finite only at y = 0, which a dual gauge enforces.
        return where(less(self.mask, TINY), math.inf, gap) if self.dual_gauge(y) is None else gap
