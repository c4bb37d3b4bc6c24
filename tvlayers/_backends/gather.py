"""A sparse linear map along one axis of a tensor, which moves a field between two grids."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from .._support.torch_private import is_lazy


class AxisMap(ABC):
    """Computes result[j] = factor Σ_t weights[j, t] x[indices[j, t]] along an axis of length n."""

    def __init__(self, indices: np.ndarray, weights: np.ndarray, n: int) -> None:
        self.indices, self.weights = np.ascontiguousarray(indices), np.ascontiguousarray(weights)
        self.n, (self.m, self.taps) = n, indices.shape

    def __call__(self, x: Tensor, axis: int, factor: float) -> Tensor:
        shape = x.shape
        # The kernels check no address, so this is the last check.
        if shape[axis] != self.n or x.element_size() != self.weights.itemsize:
            raise RuntimeError(f"a {x.dtype} tensor of shape {shape} does not fit this table")
        x = x.new_empty(shape).copy_(x) if is_lazy(x) else x.contiguous()
        result = x.new_empty(*shape[:axis], self.m, *shape[axis + 1 :])
        self._fill(result, x, axis, factor)
        return result

    @abstractmethod
    def _fill(self, result: Tensor, x: Tensor, axis: int, factor: float) -> None:
        """Run the backend's kernel on contiguous tensors."""
