"""Puts the small tables that kernels read on their device, without a copy in a steady call."""

from collections.abc import Callable, Hashable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..._support.constants import constant
from .jit import Kernel, Launcher
from .source import Source, Variant

WORDS = 256  # of 32 bits, which one launch carries as its arguments


def on_device(key: Hashable, like: Tensor, build: Callable[[], np.ndarray]) -> Tensor:
    """Return the flat array that `build` makes, on the device of `like`.

    Where it cannot be kept, launches write it. Unlike a copy from the host those can be captured,
    and then the CUDA graph owns the table.
    """

    def copied() -> Tensor:
        return torch.from_numpy(build().ravel()).to(like.device)

    return constant(key, like, copied, lambda: _written(build(), like))


def _written(array: np.ndarray, like: Tensor) -> Tensor:
    launches = -(-array.nbytes // (4 * WORDS))
    words = np.frombuffer(array.tobytes().ljust(4 * WORDS * launches, b"\0"), np.int32)
    table = like.new_empty((launches, 1, 1, WORDS), dtype=torch.int32)
    for number, values in enumerate(words.reshape(launches, WORDS).tolist()):
        target = table.narrow(0, number, 1)
        Launcher(target)(_writer(), 1, target, *values)
    return table.view(-1).view(getattr(torch, array.dtype.name)).narrow(0, 0, array.size)


@cache
def _writer() -> Kernel:
    source = Source(2, Variant(32, 32))
    target = source.pointer(kind="i32")
    for place in range(WORDS):
        source.body.lines.append(f"tl.store({target} + {place}, {source.integer()})")
    return Kernel(source.text())
