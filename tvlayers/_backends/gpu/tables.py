"""Puts the small tables that kernels read on their device."""

from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor

from ..._support.constants import from_host


def on_device(key: Hashable, like: Tensor, build: Callable[[], np.ndarray]) -> Tensor:
    """Return the flat array that `build` makes, on the device of `like`."""
    return from_host(key, like, lambda: torch.from_numpy(build().ravel()))
