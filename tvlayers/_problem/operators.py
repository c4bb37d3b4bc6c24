"""Linear operators as sums of chains of two-point differences.

A model writes its operators with `Grid`. Their action, adjoint, norm and spectrum follow from the
chains, so no operator has code of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .expr import Fields, drop, hold, release, shift, transform


class Link(NamedTuple):
    """A forward ("D") or backward ("B") difference, or a "drop" that zeroes one position."""

    kind: str
    axis: int
    position: int = 0
    transposed: bool = False

    def transpose(self) -> Link:
        return self._replace(transposed=not self.transposed)


Chain = tuple[Link, ...]  # applied from left to right


@dataclass(frozen=True, order=True)
class Unknown:
    """One field that is solved for."""

    name: str
    component: int = 0
    order: int = 0  # how many derivatives of the image it stands for
    share: float = 1.0  # its primal step, relative to the image's


IMAGE = Unknown("u")


@dataclass(frozen=True)
class Form:
    """One component of an operator's output: the sum of coefficient * chain(unknown)."""

    parts: tuple[tuple[Chain, Unknown, float], ...]

    def __add__(self, other: Form) -> Form:
        merged: dict[tuple[Chain, Unknown], float] = {}
        for chain, unknown, size in self.parts + other.parts:
            merged[chain, unknown] = merged.get((chain, unknown), 0.0) + size
        return Form(tuple((*key, size) for key, size in sorted(merged.items()) if size))

    def __mul__(self, factor: float) -> Form:
        return Form(tuple((chain, unknown, size * factor) for chain, unknown, size in self.parts))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Form:
        return self * (1 / divisor)

    def __neg__(self) -> Form:
        return self * -1.0

    def __sub__(self, other: Form) -> Form:
        return self + -other

    def then(self, *links: Link) -> Form:
        return Form(tuple((chain + links, unknown, size) for chain, unknown, size in self.parts))

    def by_chain(self) -> dict[Chain, dict[Unknown, float]]:
        groups: dict[Chain, dict[Unknown, float]] = {}
        for chain, unknown, size in self.parts:
            groups.setdefault(chain, {})[unknown] = size
        return groups


def stack(forms: Iterable[Form]) -> Any:
    """Forms as an array, which adds and scales component by component."""
    return np.array(list(forms), dtype=object)


@dataclass(frozen=True)
class Grid:
    """The operators that a model's terms are written in."""

    spacing: tuple[float, ...]
    boundary: str = "neumann"
    u: Form = field(default=Form((((), IMAGE, 1.0),)), init=False, repr=False)

    @property
    def axes(self) -> range:
        return range(len(self.spacing))

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    def unknown(self, name: str, components: int = 1, order: int = 0, share: float = 1.0) -> Any:
        """Further fields to minimise over, beside the image `u`."""
        return stack(
            Form((((), Unknown(name, index, order, share), 1.0),)) for index in range(components)
        )

    def forward(self, x: Form, axis: int) -> Form:
        return x.then(Link("D", axis))

    def backward(self, x: Form, axis: int) -> Form:
        return x.then(Link("B", axis))

    def forward_adjoint(self, x: Form, axis: int) -> Form:
        return x.then(Link("D", axis, transposed=True))

    def drop(self, x: Form, axis: int, *indices: int) -> Form:
        """x with zeros at some of the indices 0, -1 and -2 of an axis."""
        return x.then(*(Link("drop", axis, index) for index in indices))

    def second(self, x: Form, axis: int) -> Form:
        curvature = -self.forward_adjoint(self.forward(x, axis), axis)
        return self.drop(curvature, axis, 0, -1) if self.boundary == "free" else curvature

    def gradient(self, x: Form) -> Any:
        return stack(self.forward(x, axis) for axis in self.axes)

    def hessian(self, x: Form) -> Any:
        return stack(
            self.second(x, a) if a == b else self.backward(self.forward(x, b), a)
            for a, b in product(self.axes, repeat=2)
        )

    def strain(self, w: Any) -> Any:
        return stack(
            -(self.forward_adjoint(w[b], a) + self.forward_adjoint(w[a], b)) / 2
            for a, b in product(self.axes, repeat=2)
        )

    # What the solvers derive from a form.

    def apply(self, form: Form, x: Mapping[Unknown, Fields]) -> Fields:
        total = 0
        for chain, sizes in form.by_chain().items():
            lead = next(iter(sizes.values()))  # pulled out, so that chains share their input
            source = sum(size / lead * x[unknown] for unknown, size in sizes.items())
            total = total + lead * self._run(chain, source)
        return release(total)

    def adjoint(self, forms: Iterable[Form], duals: Iterable[Fields], unknown: Unknown) -> Fields:
        total = 0
        for form, dual in zip(forms, duals, strict=True):
            for chain, target, size in form.parts:
                if target == unknown:
                    back = tuple(link.transpose() for link in reversed(chain))
                    total = total + size * self._run(back, dual)
        return release(total)

    def _run(self, chain: Chain, x: Fields) -> Fields:
        x = hold(x) if chain else x
        for kind, axis, index, transposed in chain:
            if kind == "drop":
                x = drop(x, axis=axis, index=index)
                continue
            step, edge = (1, -1) if kind == "D" else (-1, 0)
            if transposed:
                x, step = x if self.periodic else drop(x, axis=axis, index=edge), -step
            moved = shift(x, axis=axis, step=step)
            x = moved - x if kind == "D" else x - moved
            if not (transposed or self.periodic):
                x = drop(x, axis=axis, index=edge)
            x = x / self.spacing[axis]
        return x

    def norm_bound(self, chain: Chain) -> float:
        return math.prod(2 / self.spacing[link.axis] for link in chain if link.kind != "drop")

    def powers(self, chain: Chain) -> list[int] | None:
        """Per axis a power p with chainᵀ chain ≤ Π (DᵀD)^p, or None if the spectrum has none.

        Without drops the two are equal. On a Neumann grid differences must alternate between
        fields on the pixels and fields between them.
        """
        words = [
            [link for link in chain if link.axis == axis and link.kind != "drop"]
            for axis in self.axes
        ]
        for word in [] if self.periodic else words:
            plain = [not link.transposed for link in word]
            same = len({link.kind for link in word}) <= 1
            alternates = plain == [index % 2 == 0 for index in range(len(word))]
            if not (same and (alternates or plain == [True, True])):
                return None
        return [len(word) for word in words]

    def to_spectrum(self, x: Fields) -> Fields:
        return transform(x, kind="hartley" if self.periodic else "cosine")

    def from_spectrum(self, x: Fields) -> Fields:
        return transform(x, kind="hartley" if self.periodic else "uncosine")
