"""A sparse linear map along one axis of a tensor, in one pass: the moves between grids."""

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from . import jit
from .builder import Function, Value, module

_PARAMETERS = ("ptr",) * 4 + ("i64",) * 4 + ("double",)


@cache
def _kernel(taps: int, item_bytes: int) -> Any:
    f = Function("gather", _PARAMETERS, item_bytes, jit.VECTOR_BYTES)
    source, target, indices, weights, outer, n, m, inner, factor = f.parameters
    factor = factor.as_real(f.real)

    def combined(values: list[Value], sizes: list[Value]) -> Value:
        first, *others = (value * size for value, size in zip(values, sizes, strict=True))
        return sum(others, first)

    def each_result(slab: Value, j: Value) -> tuple[list[Value], list[Value]]:
        places = [j * taps + tap for tap in range(taps)]
        return [slab * n + indices.read(x) for x in places], [
            weights.read(x, f.real) for x in places
        ]

    with f.when(inner < 2), f.loop(0, outer) as slab, f.loop(0, m) as j:
        rows, sizes = each_result(slab, j)
        target.write(slab * m + j, combined([source.read(x, f.real) for x in rows], sizes) * factor)
    with f.when(~(inner < 2)), f.loop(0, outer) as slab, f.loop(0, m) as j:
        rows, sizes = each_result(slab, j)
        sizes, whole = [f.splat(size * factor) for size in sizes], inner - inner % f.lanes

        def one_vector(i: Value, mask: Value | None) -> None:
            values = [f.load(source.at(row * inner + i, f.real), mask) for row in rows]
            f.store(target.at((slab * m + j) * inner + i, f.real), combined(values, sizes), mask)

        with f.loop(0, whole, f.lanes) as i:
            one_vector(i, None)
        with f.when(whole < inner):
            one_vector(whole, f.lanes_below(whole, inner))
    types = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * 4 + [ctypes.c_double]
    return ctypes.CFUNCTYPE(None, *types)(jit.load(module(f), "gather")[0])


class Gather:
    """Computes result[j] = Σ_t weights[j, t] x[indices[j, t]] along an axis of length n."""

    def __init__(self, indices: np.ndarray, weights: np.ndarray, n: int) -> None:
        self.indices, self.weights = np.ascontiguousarray(indices), np.ascontiguousarray(weights)
        self.n, (self.m, taps) = n, indices.shape
        self._kernel = _kernel(taps, weights.itemsize)
        self._tables = self.indices.ctypes.data, self.weights.ctypes.data

    def __call__(self, x: Tensor, axis: int, factor: float) -> Tensor:
        shape, x = x.shape, x.resolve_neg().contiguous()
        # The kernel trusts addresses, so this is the last check.
        if shape[axis] != self.n or x.element_size() != self.weights.itemsize:
            raise RuntimeError(f"a {x.dtype} tensor of shape {shape} does not fit this table")
        result = x.new_empty(*shape[:axis], self.m, *shape[axis + 1 :])
        sizes = math.prod(shape[:axis]), self.n, self.m, math.prod(shape[axis + 1 :])
        self._kernel(x.data_ptr(), result.data_ptr(), *self._tables, *sizes, factor)
        return result
