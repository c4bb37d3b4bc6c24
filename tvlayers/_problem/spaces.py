"""The grids on which fields lie, and the users' linear maps that lead from one to another.

Such a map is Python, and so runs between the kernels. In an expression its result is a symbol,
whose name holds the map's arguments. `_solvers/calls.py` reads from those names what to call.
"""

from collections.abc import Iterable
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from .._ir.expr import ZERO, Expr, Fields, lift, symbol


class Space(IntEnum):
    IMAGE = auto()
    MEASUREMENTS = auto()  # of the data term's operator A
    SITES = auto()  # of a term's transform K


class Parameter(NamedTuple):
    """Names one of the tensors of the map into a space."""

    target: Space
    name: str


class Applied(NamedTuple):
    """Names one field of the result of a `SymbolicMap`, or of its adjoint."""

    map: "SymbolicMap"
    adjoint: bool
    arguments: tuple[Expr, ...]
    channel: int = 0

    @property
    def source(self) -> Space:
        return self.map.target if self.adjoint else Space.IMAGE

    @property
    def target(self) -> Space:
        return Space.IMAGE if self.adjoint else self.map.target

    @property
    def siblings(self) -> list["Applied"]:
        """The names of all the fields of the result."""
        count = self.map.image_fields if self.adjoint else self.map.target_fields
        return [self._replace(channel=channel) for channel in range(count)]

    def to(self, arguments: Iterable[Expr]) -> Expr:
        """Return the same field for other arguments."""
        name = self._replace(arguments=tuple(arguments))
        return ZERO if all(x is ZERO for x in name.arguments) else symbol(name)


class SymbolicMap(NamedTuple):
    """A user's map from the image to another space. Each side has so many real fields."""

    target: Space
    image_fields: int
    target_fields: int

    def __call__(self, x: Fields, adjoint: bool = False) -> Fields:
        results = Applied(self, adjoint, ()).siblings
        return np.array([each.to(map(lift, x)) for each in results], dtype=object)
