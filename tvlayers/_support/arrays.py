"""Tensors from NumPy arrays, however those lie in memory."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor


def from_array(array: Any, copy: bool = False) -> Tensor:
    """Return a tensor with the array's values. It shares their memory where torch can."""
    array = np.asarray(array)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise TypeError(f"torch has no type for an array of {array.dtype}: use its astype(float)")
    flags = array.flags
    regular = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if copy or not (regular and array.dtype.isnative and flags.writeable and flags.aligned):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def also_on_arrays(method: Callable[[Any, Tensor], Tensor]) -> Callable[[Any, Any], Any]:
    """Let a method from a tensor to a tensor answer an array with an array."""

    @wraps(method)
    def either(self: Any, x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return method(self, from_array(x)).numpy(force=True)
        return method(self, x)

    return either
