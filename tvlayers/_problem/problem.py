"""min over u and further unknowns of  data(u) + Σ_k weight_k ‖K_k x‖."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .data import Absolute, Blur, Loss, Quadratic, Squared
from .expr import Fields, symbol
from .norms import Norm
from .operators import IMAGE, Form, Grid, Unknown


@dataclass(frozen=True, init=False)
class Term:
    """weight * the sum over pixels of the norm of `rows`."""

    weight: str
    rows: tuple[Form, ...]
    share: float  # its dual step, relative to the other terms'

    def __init__(self, weight: str, rows: Iterable[Form], share: float = 1.0) -> None:
        vars(self).update(weight=weight, rows=tuple(rows), share=share)

    def merged(self) -> Term:
        """The same Euclidean norm from fewer rows: equal ones are kept once, scaled."""
        rows = (row * math.sqrt(count) for row, count in Counter(self.rows).items())
        return Term(self.weight, rows, self.share)

    def takes(self, unknown: Unknown) -> bool:
        return any(each == unknown for row in self.rows for _, each, _ in row.parts)


class Input(NamedTuple):
    """A tensor that the problem depends on."""

    name: str
    uniform: bool  # one value per image, not per pixel
    channels: int  # more than one only where channels are coupled


def field_names(name: str, channels: int) -> list[str]:
    return [f"{name}.{channel}" for channel in range(channels)]


def symbols(name: str, channels: int, uniform: bool = False) -> Fields:
    return np.array([symbol(each, uniform) for each in field_names(name, channels)], dtype=object)


@dataclass(frozen=True)
class Problem:
    """The structure of a problem; its numbers are the `inputs`.

    Beside "f" and the weights those may be a "mask", a Sobolev norm's "compliance", and a blur's
    "even" and "odd" spectrum with its "gain" and the "force" kᵀ(k f - f) in the Hartley basis.
    The solvers may ask for more: "eigen0"..., "balance", "agility", "softness" and "age", and
    the certificate for an "offset" to the energy.
    """

    grid: Grid
    terms: tuple[Term, ...]
    norm: Norm
    fidelity: str
    inputs: tuple[Input, ...]

    @cached_property
    def given(self) -> dict[str, Fields]:
        return {name: symbols(name, channels, uniform) for name, uniform, channels in self.inputs}

    @property
    def f(self) -> Fields:
        return self.given["f"]

    @cached_property
    def unknowns(self) -> list[Unknown]:
        """The image first."""
        return unknowns_of(self.terms)

    @property
    def weights(self) -> list[Fields]:
        return [self.given[term.weight] for term in self.terms]

    @cached_property
    def loss(self) -> Loss:
        if "compliance" in self.given:
            return Quadratic(self.basis, compliance=self.given["compliance"])
        return (Absolute if self.fidelity == "l1" else Squared)(self.given.get("mask", 1.0))

    @property
    def basis(self) -> str:
        return "hartley" if self.grid.periodic else "cosine"

    @cached_property
    def blur(self) -> Blur | None:
        return Blur(self.given["even"], self.given["odd"]) if "even" in self.given else None

    @property
    def least_squares(self) -> bool:
        """Whether the loss is the plain sum of squares."""
        return isinstance(self.loss, Squared) and "mask" not in self.given

    def observe(self, u: Fields) -> Fields:
        """The residual that the loss sees."""
        return (self.blur(u) if self.blur else u) - self.f

    def apply(self, x: Mapping[Unknown, Fields]) -> list[Fields]:
        """K_k x for each term, of shape (rows, channels)."""
        return [np.stack([self.grid.apply(row, x) for row in term.rows]) for term in self.terms]

    def adjoint(self, duals: Sequence[Fields]) -> dict[Unknown, Fields]:
        """Σ_k K_kᵀ p_k."""
        rows = [row for term in self.terms for row in term.rows]
        flat = np.concatenate(duals)
        return {unknown: self.grid.adjoint(rows, flat, unknown) for unknown in self.unknowns}

    def norm_bounds(self, term: Term) -> np.ndarray:
        """A bound on the norm of each block of the operator, by row and unknown."""
        bounds = np.zeros((len(term.rows), len(self.unknowns)))
        for index, row in enumerate(term.rows):
            for chain, unknown, size in row.parts:
                bounds[index, self.unknowns.index(unknown)] += abs(size) * self.grid.norm_bound(
                    chain
                )
        return bounds


def unknowns_of(terms: Iterable[Term]) -> list[Unknown]:
    found = {unknown for term in terms for row in term.rows for _, unknown, _ in row.parts}
    return [IMAGE, *sorted(found - {IMAGE})]


def has_spectrum(grid: Grid, terms: Iterable[Term]) -> bool:
    """Whether `gram` exists for all the terms."""
    chains = (chain for term in terms for row in term.rows for chain, _, _ in row.parts)
    return all(grid.powers(chain) is not None for chain in chains)


def gram(grid: Grid, term: Term, a: Unknown, b: Unknown, eigenvalues: Sequence[Any]) -> Any:
    """Block (a, b) of KᵀK in the spectrum, from the eigenvalues of DᵀD per axis.

    Where a row drops indices or adds different chains, this is the block of a matrix above KᵀK.
    """
    total: Any = 0.0
    for row in term.rows:
        groups = row.by_chain()
        for chain, sizes in groups.items():
            if a in sizes and b in sizes:
                powers = grid.powers(chain)
                assert powers is not None
                factors = (e for e, p in zip(eigenvalues, powers, strict=True) for _ in range(p))
                total = total + len(groups) * sizes[a] * sizes[b] * math.prod(factors)
    return total
