"""A grid's operators in the basis that diagonalises its Laplacian: cosine, or Hartley."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from ..._ir.expr import Fields, transform
from ..._ir.transforms import ADJOINT, along
from ..keys import EIGENVALUES, Numbers
from .stencils import norm_bound
from .terms import Chain, Grid, Taps, Term, Unknown

Table = TypeVar("Table", Tensor, Fields, float)  # the eigenvalues along one axis


def basis_of(grid: Grid) -> str:
    return "hartley" if grid.periodic else "cosine"


def eigenvalues(grid: Grid, like: Tensor) -> list[Tensor]:
    """Return the eigenvalues of DᵀD along each axis, with as many axes as `like`."""
    tables, dtype = [], like.dtype.to_real()
    for axis, step in enumerate(grid.spacing, start=-len(grid.axes)):
        n = like.shape[axis]
        index = torch.arange(n, device=like.device)
        if grid.periodic:  # folded, so that the table is exactly symmetric
            index = 2 * torch.minimum(index, n - index)
        table = (torch.sin(index.to(dtype) * (math.pi / 2) / n) * (2 / step)).square()
        tables.append(along(table, axis)[(None,) * (like.ndim + axis)])
    return tables


def keyed_eigenvalues(grid: Grid, like: Tensor) -> Numbers:
    """Return the `eigenvalues` as numbers of a problem."""
    return {EIGENVALUES.at(axis): table for axis, table in enumerate(eigenvalues(grid, like))}


def laplacian(grid: Grid, like: Tensor) -> Tensor:
    """Return the eigenvalues of L = Σ DᵀD."""
    first, *others = eigenvalues(grid, like)
    return sum(others, first)


def to_spectrum(grid: Grid, x: Fields) -> Fields:
    return transform(x, kind=basis_of(grid))


def from_spectrum(grid: Grid, x: Fields) -> Fields:
    return transform(x, kind=ADJOINT[basis_of(grid)])


def gram(grid: Grid, term: Term, a: Unknown, b: Unknown, tables: Sequence[Table]) -> Table | float:
    """Return block (a, b) of KᵀK in the spectrum, from the `tables` that `eigenvalues` gives.

    If KᵀK is not diagonal in that basis, return the block of a diagonal M with M ⪰ KᵀK.
    """
    total: Table | float = 0.0
    for row in term.rows:
        groups = row.by_chain()
        for chain, sizes in groups.items():
            if a in sizes and b in sizes:
                power = _spectrum(grid, chain, tables)
                total = total + len(groups) * sizes[a] * sizes[b] * power
    return total


def _spectrum(grid: Grid, chain: Chain, tables: Sequence[Any]) -> Any:
    """Bound the spectrum of chainᵀ chain. Links that have none count with their squared norm."""
    if chain and chain[0].kind == "stencil":
        unit = [e * h**2 for e, h in zip(tables, grid.spacing, strict=True)]
        return norm_bound(grid, chain[1:]) ** 2 * sum(
            size * math.prod(e for e, n in zip(unit, powers, strict=True) for _ in range(n))
            for powers, size in _stencil_spectrum(chain[0].taps).items()
        )
    known = max(n for n in range(len(chain) + 1) if _has_spectrum(grid, chain[:n]))
    factors = (tables[axis] for axis in sorted(link.axis for link in chain[:known]))
    return norm_bound(grid, chain[known:]) ** 2 * math.prod(factors)


def _has_spectrum(grid: Grid, chain: Chain) -> bool:
    """On a Neumann grid, differences must alternate between the pixels and the gaps."""
    if any(link.kind not in ("D", "B") for link in chain):
        return False
    for axis in [] if grid.periodic else grid.axes:
        word = [link for link in chain if link.axis == axis]
        plain = [not link.transposed for link in word]
        alternates = plain == [index % 2 == 0 for index in range(len(word))]
        if len({link.kind for link in word}) > 1 or not (alternates or plain == [True, True]):
            return False
    return True


@lru_cache(maxsize=256)
def _stencil_spectrum(taps: Taps) -> dict[tuple[int, ...], float]:
    """Return a stencil's spectrum as a polynomial in the eigenvalues at unit spacing.

    It is the sum of the squared responses of the stencil's distinct mirror images. Unlike the
    stencil's own, that sum is even along each axis, as the cosine basis needs.
    """
    offsets, sizes = (np.array(column) for column in zip(*taps, strict=True))
    lags: dict[tuple[int, ...], float] = {}
    for i, j in product(range(len(taps)), repeat=2):
        lag = tuple(offsets[i] - offsets[j])
        lags[lag] = lags.get(lag, 0.0) + sizes[i] * sizes[j]
    images = set()
    for mirror in product((1, -1), repeat=offsets.shape[1]):
        moved = offsets * mirror - (offsets * mirror).min(0)
        either = (frozenset(zip(map(tuple, moved), s * sizes, strict=True)) for s in (1, -1))
        images.add(frozenset(either))
    total: dict[tuple[int, ...], float] = {}
    for lag, size in lags.items():
        cosines = [Chebyshev.basis(abs(n))(Polynomial([1, -0.5])).coef for n in lag]
        for factors in product(*map(enumerate, cosines)):
            powers, shares = zip(*factors, strict=True)
            total[powers] = total.get(powers, 0.0) + len(images) * size * math.prod(shares)
    return {powers: float(x) for powers, x in total.items() if abs(x) > 1e-12 * (sizes @ sizes)}
