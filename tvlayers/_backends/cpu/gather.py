"""The CPU's kernel for an `AxisMap`."""

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from ..gather import AxisMap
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
        rows = [slab * n + indices.read(x) for x in places]
        return rows, [weights.read(x, f.real) for x in places]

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


class Gather(AxisMap):
    def __init__(self, indices: np.ndarray, weights: np.ndarray, n: int) -> None:
        super().__init__(indices, weights, n)
        self._kernel = _kernel(self.taps, weights.itemsize)
        self._tables = self.indices.ctypes.data, self.weights.ctypes.data

    def _fill(self, result: Tensor, x: Tensor, axis: int, factor: float) -> None:
        shape = x.shape
        sizes = math.prod(shape[:axis]), self.n, self.m, math.prod(shape[axis + 1 :])
        self._kernel(x.data_ptr(), result.data_ptr(), *self._tables, *sizes, factor)
