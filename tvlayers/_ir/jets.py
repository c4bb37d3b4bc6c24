"""Tensors with their tangents, for the little arithmetic that happens between two programs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

from torch import Tensor

from .._support.tensors import Tensors
from .derivative import tangent_name, without_tangents
from .expr import Name

Directions = tuple[int, ...]


@dataclass(frozen=True)
class Jet:
    """A value at `()`, and its mixed derivatives along sets of directions. Others are zero."""

    parts: Mapping[Directions, Tensor]

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> "Jet":
        return Jet({directions: linear(x) for directions, x in self.parts.items()})

    def __add__(self, other: "Jet") -> "Jet":
        sums = {key: x + other.parts[key] for key, x in self.parts.items() if key in other.parts}
        return Jet({**self.parts, **other.parts, **sums})

    def __sub__(self, other: "Jet") -> "Jet":
        return self + other.mapped(Tensor.neg)

    def __mul__(self, other: "Jet") -> "Jet":
        found = Jet({})
        for first, a in self.parts.items():
            for second, b in other.parts.items():
                if set(first).isdisjoint(second):
                    found += Jet({tuple(sorted(first + second)): a * b})
        return found

    def __truediv__(self, other: "Jet") -> "Jet":
        """Solve self = quotient * other for one part after another."""
        quotient = Jet({})
        for directions in _subsets(sorted({d for x in (*self.parts, *other.parts) for d in x})):
            rest = (self - quotient * other if directions else self).parts
            if directions in rest:
                quotient += Jet({directions: rest[directions] / other.parts[()]})
        return quotient


def _subsets(items: list[int]) -> Iterator[Directions]:
    return (each for size in range(len(items) + 1) for each in combinations(items, size))


def jets_in(tensors: Tensors) -> dict[Name, Jet]:
    """Gather each tensor with its `Tangent`s."""
    found: dict[Name, dict[Directions, Tensor]] = {}
    for name, x in tensors.items():
        variable, directions = without_tangents(name)
        found.setdefault(variable, {})[directions] = x
    return {name: Jet(parts) for name, parts in found.items()}


def tensors_in(jets: Mapping[Name, Jet]) -> Tensors:
    """Undo `jets_in`."""
    return {tangent_name(name, d): x for name, jet in jets.items() for d, x in jet.parts.items()}
