"""The language of regularisers: sums of chains of differences, and the terms that weigh them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

Taps = tuple[tuple[tuple[int, ...], float], ...]  # offsets and their coefficients


class Link(NamedTuple):
    """A forward ("D") or backward ("B") difference, a "stencil", or a "drop" of one index.

    Or else `TRANSFORM`.
    """

    kind: str
    axis: int = 0
    position: int = 0
    transposed: bool = False
    taps: Taps = ()

    def transpose(self) -> Link:
        return self._replace(transposed=not self.transposed)

    def span(self, axis: int) -> tuple[int, int]:
        """Return the least and the greatest offset that it reads along an axis."""
        steps = [offset[axis] for offset, _ in self.taps] or [0]
        if self.kind in ("D", "B") and self.axis == axis:
            steps.append(1 if self.kind == "D" else -1)
        return (-max(steps), -min(steps)) if self.transposed else (min(steps), max(steps))

    @property
    def order(self) -> int:
        """The lowest degree of a polynomial that it does not map to zero."""
        if self.kind != "stencil":
            return int(self.kind != "drop")
        offsets, sizes = (np.array(column, float) for column in zip(*self.taps, strict=True))
        powers = sorted(product(range(8), repeat=offsets.shape[1]), key=sum)
        moments = (sizes @ (offsets**power).prod(1) for power in powers)
        floor = 1e-6 * np.abs(sizes).sum()
        return next((sum(p) for p, m in zip(powers, moments, strict=True) if abs(m) > floor), 0)


Chain = tuple[Link, ...]  # applied from left to right

# Stands for a user's linear map, scaled to a norm of one. It may lead to another grid, so `Problem`
# applies it, and not `stencils`. Its order is unknown, and the first step sizes assume one.
TRANSFORM = Link("transform")


@dataclass(frozen=True, order=True)
class Unknown:
    """One field that is solved for."""

    name: str
    component: int | None = None  # None for a scalar field
    order: int = 0  # how many derivatives of the image it stands for


IMAGE = Unknown("u")


@dataclass(frozen=True)
class Form:
    """One component of an operator's output: the sum of coefficient * chain(unknown)."""

    parts: tuple[tuple[Chain, Unknown, float], ...]

    def __add__(self, other: Form) -> Form:
        if not isinstance(other, Form):
            return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()
        merged: dict[tuple[Chain, Unknown], float] = {}
        for chain, unknown, size in self.parts + other.parts:
            merged[chain, unknown] = merged.get((chain, unknown), 0.0) + size
        return Form(tuple((*key, size) for key, size in sorted(merged.items()) if size))

    def __mul__(self, factor: float) -> Form:
        if not isinstance(factor, Real):
            return NotImplemented
        scaled = ((chain, unknown, size * float(factor)) for chain, unknown, size in self.parts)
        return Form(tuple(part for part in scaled if part[2]))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisor: float) -> Form:
        return self * (1 / divisor)

    def __neg__(self) -> Form:
        return self * -1.0

    def __sub__(self, other: Form) -> Form:
        return self + -other

    def then(self, *links: Link) -> Form:
        return Form(tuple((chain + links, unknown, size) for chain, unknown, size in self.parts))

    def trimmed(self, axis: int, before: int, after: int) -> Form:
        """Return the form with zeros at so many indices at the start and the end of an axis."""
        return self.then(*drops(axis, before, after))

    def by_chain(self) -> dict[Chain, dict[Unknown, float]]:
        groups: dict[Chain, dict[Unknown, float]] = {}
        for chain, unknown, size in self.parts:
            groups.setdefault(chain, {})[unknown] = size
        return groups


def starts_with_difference(chain: Chain) -> bool:
    """Tell whether a chain maps a constant to zero, at the border too."""
    return bool(chain and chain[0].order and not chain[0].transposed and chain[0] != TRANSFORM)


def drops(axis: int, before: int, after: int) -> Chain:
    """Drop a whole run of indices from each border, from where the CPU kernels count them."""
    return tuple(Link("drop", axis, index) for index in (*range(before), *range(-after, 0)))


def stack(forms: Iterable[Form]) -> Any:
    """Return forms as an array, which adds and scales component by component."""
    return np.array(list(forms), dtype=object)


def _form(x: Any) -> Form:
    if not isinstance(x, Form):
        raise TypeError(f"a difference takes one field, such as grid.u or w[0], got {type(x)}")
    return x


@dataclass(frozen=True)
class Grid:
    """The operators that a layer's `terms` are written in.

    They take and give fields: linear expressions with one number per pixel, which can be added,
    subtracted and multiplied by numbers. A vector is a NumPy array of fields.

    Attributes:
        spacing: The size of a voxel along each axis.
        boundary: "neumann", "periodic" or "free".
        u: The image.
    """

    spacing: tuple[float, ...]
    boundary: str = "neumann"
    u: Form = field(default=Form((((), IMAGE, 1.0),)), init=False, repr=False)

    @property
    def axes(self) -> range:
        """The spatial axes, counted from zero."""
        return range(len(self.spacing))

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    def unknown(self, name: str, components: int | None = None, order: int = 0) -> Any:
        """A further field to minimise over, or a vector of them.

        Args:
            name: Its name in the `Solution`.
            components: The length of the vector.
            order: How many derivatives of the image it stands for: 1 for a slope.
        """
        if not (isinstance(name, str) and name.isidentifier()) or name == IMAGE.name:
            raise ValueError(f"an unknown needs an identifier other than 'u' as name, got {name!r}")
        if components is None:
            return Form((((), Unknown(name, None, order), 1.0),))
        return stack(Form((((), Unknown(name, n, order), 1.0),)) for n in range(components))

    def forward(self, x: Form, axis: int) -> Form:
        """(x[i + 1] - x[i]) / spacing, and zero at the last index unless periodic."""
        return _form(x).then(Link("D", axis))

    def backward(self, x: Form, axis: int) -> Form:
        """(x[i] - x[i - 1]) / spacing, and zero at the first index unless periodic."""
        return _form(x).then(Link("B", axis))

    def forward_adjoint(self, x: Form, axis: int) -> Form:
        """The adjoint of `forward`. Summed over the axes, it is minus the divergence."""
        return _form(x).then(Link("D", axis, transposed=True))

    def second(self, x: Form, axis: int) -> Form:
        """The second difference along one axis, which is the Hessian's diagonal entry."""
        curvature = -self.forward_adjoint(self.forward(x, axis), axis)
        return curvature.trimmed(axis, 1, 1) if self.boundary == "free" else curvature

    def stencil(self, x: Form, taps: Mapping[Any, float]) -> Form:
        """Σ taps[o] x[i + o], for offsets o of up to 3 pixels along each axis.

        It is zero where a tap falls outside, and wraps on a periodic grid. It is not divided by
        the spacing.
        """
        if not isinstance(taps, Mapping):
            raise TypeError(f"taps must map offsets to numbers, as {{(0, 1): 1.0}}, got {taps!r}")
        found: list[Any] = []
        for key, size in taps.items():
            offset = key if isinstance(key, tuple) else (key,)
            if not (all(isinstance(n, Integral) for n in offset) and isinstance(size, Real)):
                raise TypeError(f"a tap needs whole offsets and a number, got {key!r}: {size!r}")
            found.append((tuple(map(int, offset)), float(size)))
        return _form(x).then(Link("stencil", taps=tuple(sorted(found))))

    def gradient(self, x: Form) -> Any:
        """The vector of `forward` differences."""
        return stack(self.forward(x, axis) for axis in self.axes)

    def hessian(self, x: Form) -> Any:
        """All dims² second differences."""
        return stack(
            self.second(x, a) if a == b else self.backward(self.forward(x, b), a)
            for a, b in product(self.axes, repeat=2)
        )

    def strain(self, w: Any) -> Any:
        """All dims² entries of the symmetrised derivative of the vector w."""
        return stack(
            -(self.forward_adjoint(w[b], a) + self.forward_adjoint(w[a], b)) / 2
            for a, b in product(self.axes, repeat=2)
        )


@dataclass(frozen=True, init=False)
class Term:
    """A weight times the sum over the pixels of the pointwise norm of some fields.

    Args:
        weight: The name of one of the layer's weights. Several terms may share it.
        rows: The fields that share one norm, such as `grid.gradient(grid.u)`.
    """

    weight: str
    rows: tuple[Form, ...]

    def __init__(self, weight: str, rows: Iterable[Form]) -> None:
        if not isinstance(rows, Iterable):
            raise TypeError(f"the term {weight!r} needs a list of fields: write [x] for a single x")
        vars(self).update(weight=weight, rows=tuple(rows))


def merged(term: Term) -> Term:
    """Return a term with the same Euclidean norm, in which equal rows are kept once and scaled."""
    return Term(term.weight, (row * math.sqrt(n) for row, n in Counter(term.rows).items()))


def parts_of(term: Term) -> list[tuple[Chain, Unknown, float]]:
    return [part for row in term.rows for part in row.parts]


def takes_image(term: Term) -> bool:
    return any(unknown == IMAGE for _, unknown, _ in parts_of(term))


def takes_transform(term: Term) -> bool:
    return any(TRANSFORM in chain for chain, _, _ in parts_of(term))


def axes_of(row: Form, grid: Grid) -> tuple[int, ...]:
    """Return the axes along which a row takes differences, or all if there are none."""
    links = [link for chain, _, _ in row.parts for link in chain]
    along = (axis for axis in grid.axes if any(link.span(axis) != (0, 0) for link in links))
    return tuple(along) or tuple(grid.axes)


def order_of(term: Term) -> int:
    """Return how many derivatives of the image a term weighs, at the least."""
    return min(j.order + sum(link.order for link in chain) for chain, j, _ in parts_of(term))


def is_gradient(term: Term, grid: Grid) -> bool:
    """Tell whether a term is of first order, with one row for each axis in turn."""
    along = [axes_of(row, grid) for row in term.rows]
    return order_of(term) == 1 and along == [(axis,) for axis in grid.axes]


def unknowns_of(terms: Iterable[Term]) -> list[Unknown]:
    """Return the unknowns of some terms, with the image first."""
    found = {unknown for term in terms for _, unknown, _ in parts_of(term)}
    return [IMAGE, *sorted(found - {IMAGE})]
