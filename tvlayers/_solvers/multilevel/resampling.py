"""Linear maps between grids of different sizes, with their adjoints.

Along one axis each is a table: every result is a weighted sum of a few samples. The fused backends
keep their tables. Plain torch makes them on the tensor's device, from its sizes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.gather import AxisMap
from ..._support import torch_private

Table = list[tuple[Tensor, Tensor]]  # per tap, the index and the weight for each result
Rule = Callable[..., Table]  # from arange(results), the two sizes, a type and its own arguments


def average(index: Tensor, n: int, m: int, dtype: torch.dtype) -> Table:
    """Average over each cell of a grid with half as many, rounded up."""
    table = []
    for tap in range(2 if type(n) is int and n % 2 == 0 else 3):
        source = index * n // m + tap
        overlap = ((source + 1) * m).minimum((index + 1) * n) - (source * m).maximum(index * n)
        table.append((source.clamp(max=n - 1), overlap.clamp(min=0).to(dtype) / n))
    return table


def low_cosines(index: Tensor, n: int, m: int, dtype: torch.dtype) -> Table:
    """Keep the frequencies that the coarser grid has too."""
    return [(index, torch.ones_like(index, dtype=dtype))]


def low_waves(index: Tensor, n: int, m: int, dtype: torch.dtype) -> Table:
    """Keep those frequencies in the Hartley basis, where the highest stands for both its signs."""
    half = torch.full_like(index, 0.5, dtype=dtype)
    return [
        (torch.where(low, index, index + n - m), half) for low in (2 * index < m, 2 * index <= m)
    ]


class Placement(NamedTuple):
    """Where a field lives along one axis."""

    shift: int = 0  # from the pixel's centre, in half pixels
    before: int = 0  # how many values are zero at either end
    after: int = 0


def interpolation(
    index: Tensor, n: int, m: int, dtype: torch.dtype, place: Placement, taps: int, boundary: str
) -> Table:
    """Interpolate by Lagrange's polynomials.

    A field on the pixels is even about a border, and one that lies between them is odd.
    """
    whole, between = divmod(place.shift, 2)
    position = (2 * index + 1 + place.shift) * n - (1 + between) * m  # in pixels / 2m
    first = (position + (2 - taps) * m) // (2 * m)
    if boundary == "free":  # no mirror: the nearest samples are extrapolated
        first = first.clamp(max=n - taps).clamp(min=0)
    ahead = (position - 2 * m * first).to(dtype) / (2 * m)
    table = []
    for tap in range(taps):
        others = [(ahead - other) / (tap - other) for other in range(taps) if other != tap]
        source, weight = first + tap, math.prod(others, start=torch.ones_like(ahead))
        if boundary == "periodic":
            table.append(((source - whole) % (index[:1] + n), weight))
            continue
        low, high = source < -between, source >= n
        source = torch.where(low, -1 - source, torch.where(high, 2 * n - 1 - source, source))
        source = source - between * (low | high).long() - whole
        weight = torch.where(low | high, -weight, weight) if between else weight
        unused = (index < place.before) | (index >= m - place.after)
        if place.shift:
            unused = unused | (source < 0) | (source >= n)
        table.append((source.clamp(min=0).clamp(max=n - 1), weight.masked_fill(unused, 0.0)))
    return table


class Axis(NamedTuple):
    """One axis of a map, from n values to m."""

    axis: int
    n: int
    m: int
    rule: Rule
    arguments: tuple[Any, ...] = ()

    def table(self, like: Tensor) -> Table:
        # On a GPU another stream or a CUDA graph could outlive or outrun a table that is kept.
        if like.is_cpu and torch_private.is_eager([like]):
            return _kept(self, like.ndim, like.dtype, like.device)
        return _table(self, like.ndim, like.dtype, like.device)


def _table(along: Axis, ndim: int, dtype: torch.dtype, device: torch.device) -> Table:
    index = torch.arange(along.m, device=device)
    table = along.rule(index, along.n, along.m, dtype, *along.arguments)
    return [
        (source, weight.reshape(-1, *[1] * (ndim - 3 - along.axis))) for source, weight in table
    ]


@lru_cache(maxsize=1024)
def _kept(along: Axis, ndim: int, dtype: torch.dtype, device: torch.device) -> Table:
    with torch.inference_mode(False):  # autograd could not save them otherwise
        return _table(along, ndim, dtype, device)


def resampled(x: Tensor, axes: Sequence[Axis]) -> Tensor:
    for along in axes:
        (source, weight), *others = along.table(x)
        total = _gathered(x, along.axis + 2, source) * weight
        for source, weight in others:
            total = torch.addcmul(total, _gathered(x, along.axis + 2, source), weight)
        x = total
    return x


def by_kernel(
    x: Tensor, axes: Sequence[Axis], factor: float, adjoint: bool, kind: type[AxisMap]
) -> Tensor:
    """Scale and apply `resampled` or `transposed` by kernels, which autograd cannot follow.

    `kind` is the class that a backend has for them.
    """
    for along in reversed(axes) if adjoint else axes:
        x, factor = _kernel(kind, along, x.dtype, adjoint)(x, along.axis + 2, factor), 1.0
    return x


@lru_cache(maxsize=1024)
def _kernel(kind: type[AxisMap], along: Axis, dtype: torch.dtype, adjoint: bool) -> AxisMap:
    table = along.rule(
        torch.arange(along.m, device="cpu"), along.n, along.m, dtype, *along.arguments
    )
    indices, weights = (torch.stack(column, 1).numpy() for column in zip(*table, strict=True))
    if adjoint:
        return kind(*_adjoint_table(indices, weights, along.n), along.m)
    return kind(indices, weights, along.n)


def _adjoint_table(
    indices: np.ndarray, weights: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """List for each of the n samples the results that it goes into, and its weights in them."""
    results, taps = np.nonzero(weights)
    order = np.argsort(indices[results, taps], kind="stable")
    results, taps = results[order], taps[order]
    sources = indices[results, taps]
    places = np.arange(len(sources)) - np.searchsorted(sources, sources)
    rows = np.zeros((n, places.max(initial=0) + 1), np.int64)
    shares = np.zeros(rows.shape, weights.dtype)
    rows[sources, places], shares[sources, places] = results, weights[results, taps]
    return rows, shares


def _gathered(x: Tensor, axis: int, source: Tensor) -> Tensor:
    if axis < x.ndim - 1:
        return x.index_select(axis, source)
    return x.gather(axis, source.expand(*x.shape[:-1], -1))  # many times faster along this axis


def transposed(x: Tensor, axes: Sequence[Axis]) -> Tensor:
    """Apply the adjoint of `resampled`."""
    for along in reversed(axes):
        axis = along.axis + 2
        total = x.new_zeros(*x.shape[:axis], along.n, *x.shape[axis + 1 :])
        for source, weight in along.table(x):
            spread = source.reshape(weight.shape).expand(x.shape)
            total.scatter_add_(axis, spread, x * weight)
        x = total
    return x
