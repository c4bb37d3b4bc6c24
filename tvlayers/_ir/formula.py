"""Numbers that are not known yet when a graph is written, such as all that follows from a spacing.

Code that is written for floats runs on formulas too. Where a formula meets a field it becomes a
uniform input, so one graph and its kernels serve every value. The host works those inputs out in
float64, as it would have worked out constants.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Number: TypeAlias = "float | Formula"


def _binary(
    function: Callable[..., float], swap: bool = False
) -> Callable[[Formula, Number], Number]:
    def method(self: Formula, other: Number) -> Number:
        if not isinstance(other, Formula | int | float):
            return NotImplemented
        # 0 x = 0 and x⁰ = 1 stay plain numbers, so that a graph can simplify them away.
        if other == 0 and function is operator.mul:
            return 0.0
        if other == 0 and function is operator.pow:
            return 1.0
        return Formula(function, (other, self) if swap else (self, other))

    return method


@dataclass(frozen=True)
class Formula:
    """A function of numbers. Without one, it is the parameter whose index is its argument."""

    function: Callable[..., float] | None
    arguments: tuple[Any, ...]  # numbers, or that index
    _hash: int = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        vars(self)["_hash"] = hash((self.function, self.arguments))

    def __hash__(self) -> int:
        return self._hash

    __add__ = __radd__ = _binary(operator.add)
    __mul__ = __rmul__ = _binary(operator.mul)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, swap=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, swap=True)
    __pow__ = _binary(operator.pow)

    def __neg__(self) -> Number:
        return self * -1.0


def parameter(index: int) -> Formula:
    return Formula(None, (index,))


def values_of(names: Iterable[Any], parameters: Sequence[float]) -> dict[Formula, float]:
    """Evaluate every name that is a formula, at the given parameters."""
    known: dict[Formula, float] = {}

    def value(x: Number) -> float:
        if not isinstance(x, Formula):
            return x
        if x.function is None:
            return parameters[x.arguments[0]]
        if x not in known:
            known[x] = x.function(*map(value, x.arguments))
        return known[x]

    return {name: value(name) for name in names if isinstance(name, Formula)}


def spectral_norm(matrix: np.ndarray) -> Number:
    """Return the largest singular value of a matrix, or the length of a vector."""
    arguments = len(matrix), *matrix.ravel().tolist()
    deferred = any(isinstance(x, Formula) for x in arguments)
    return Formula(_spectral_norm, arguments) if deferred else _spectral_norm(*arguments)


def _spectral_norm(rows: int, *entries: float) -> float:
    return float(np.linalg.norm(np.reshape(entries, (rows, -1)), 2))
