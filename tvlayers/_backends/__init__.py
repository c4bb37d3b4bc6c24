"""The ways to run a program: plain torch, and fused kernels for the CPU and for GPUs."""

import platform
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from .._ir.expr import Name
from .._support.forks import import_whole
from .gather import AxisMap
from .routine import Routine

# run(routine, tensors, like, first_iteration). `like` has the shape (batch, channels, *spatial),
# and every tensor has its type and broadcasts to it. The results are new contiguous tensors like
# it. Scalars have the shape (batch, channels, 1, ...), and may be views of one tensor.
Runner = Callable[[Routine, Mapping[Name, Tensor], Tensor, int], dict[Name, Tensor]]

CPU_NAMES = ("cpu", "numba")  # stored layers and programs hold the second
TRITON_NAMES = ("triton", "checked triton")  # "auto" takes the second, which tries each kernel
# Where the CPU kernels have been run. Elsewhere each is checked at its first use.
PROVEN_CPU = sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64")
_ENGINES = {"torch": ".plain", "cpu": ".cpu.engine"} | dict.fromkeys(TRITON_NAMES, ".gpu.engine")


@cache
def runner(backend: str) -> Runner:
    """Import a backend on its first use: a compiler takes time to load, and may be missing."""
    # Imported here so that forks wait for it, as `checked` imports it plainly.
    engine = import_whole(_ENGINES[backend], __name__)
    if backend == "checked triton":
        return import_whole(".checked", __name__).on_gpu
    if backend == "cpu" and not PROVEN_CPU:
        return import_whole(".checked", __name__).on_cpu
    return engine.run


def gather_of(backend: str, like: Tensor) -> type[AxisMap] | None:
    """Return the class whose kernels resample tensors like one, or None if plain torch has to."""
    if backend == "cpu" and PROVEN_CPU:
        return import_whole(".cpu.gather", __name__).Gather
    if backend not in TRITON_NAMES:
        return None
    checked, gather = (import_whole(name, __name__) for name in (".checked", ".gpu.gather"))
    sound = backend == "triton" or checked.is_sound("Triton", gather.Gather, like, gather.error_of)
    return gather.Gather if sound else None


def choose(backend: str, device: torch.device) -> str:
    """Return the backend that an option stands for on a device."""
    if backend == "auto":
        return "cpu" if device.type == "cpu" else _for_accelerator(device)
    if backend in CPU_NAMES:
        if device.type not in ("cpu", "meta"):
            raise ValueError(
                f"backend={backend!r} needs CPU tensors, but f is on {device}: use 'auto'"
            )
        return "cpu"
    if backend == "triton":
        _require_triton(device)
    return backend


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def _for_accelerator(device: torch.device) -> str:
    if device.type != "cuda":
        return "torch"
    if _has_triton():
        return "checked triton"
    warnings.warn(
        "Triton is not installed, so tvlayers uses plain torch on this GPU, with many launches "
        "per iteration: install triton, or pass backend='torch' to accept that",
        stacklevel=1,
    )
    return "torch"


def _require_triton(device: torch.device) -> None:
    if not _has_triton():
        raise ImportError("backend='triton' needs the triton package: install it, or use 'auto'")
    if device.type in ("cuda", "meta"):
        return
    if device.type != "cpu" or not import_whole(".gpu.jit", __name__).interpreting():
        raise ValueError(
            f"backend='triton' needs CUDA tensors, but f is on {device}: use 'auto', or set "
            "TRITON_INTERPRET=1 to run CPU tensors through Triton's slow interpreter"
        )
