"""The ways to run a routine: plain torch, and fused kernels for the CPU and for GPUs."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib import import_module

import torch
from torch import Tensor

from .routine import Routine

# run(routine, tensors, shape, first_iteration). The shape is (batch, channels, *spatial) and
# every tensor broadcasts to it. The results are new contiguous tensors of that shape.
Runner = Callable[[Routine, Mapping[str, Tensor], Sequence[int], int], dict[str, Tensor]]

_MODULES = {"torch": ".plain", "numba": ".cpu.engine"}


@cache
def runner(backend: str) -> Runner:
    """Imported on first use: a compiler takes time to load, and may be missing."""
    return import_module(_MODULES[backend], __name__).run


def choose(backend: str, device: torch.device) -> str:
    """The backend that an option stands for on a device."""
    if backend == "auto":
        return "numba" if device.type == "cpu" else "torch"
    if backend == "numba" and device.type not in ("cpu", "meta"):
        raise ValueError(f"backend='numba' needs CPU tensors, but f is on {device}: use 'auto'")
    return backend
