"""Puts the small tables that kernels read on their device."""

from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor

from ..._support.constants import from_host
from ..._support.torch_private import is_plain


def on_device(key: Hashable, like: Tensor, build: Callable[[], np.ndarray]) -> Tensor:
    """Return the flat array that `build` makes, on the device of `like`."""
    if not is_plain(like):  # a fake tensor has no values to copy
        array = build()
        return like.new_empty(array.size, dtype=getattr(torch, array.dtype.name))
    return from_host(key, like, lambda: torch.from_numpy(build().ravel()))
