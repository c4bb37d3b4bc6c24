"""The GPU's kernel for an `AxisMap`, which takes one launch."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..gather import AxisMap
from . import tables
from .jit import Kernel, Launcher, on_device_of, variant_for
from .source import Chunks, Source, Variant


@lru_cache(maxsize=16)
def _kernel(variant: Variant) -> Kernel:
    """Return the kernel whose planes are all that lies from the axis on, as (m, inner)."""
    source = Source(2, variant)
    x, result, indices, weights = (source.pointer(kind=x) for x in ("", "", "i32", ""))
    n, taps = source.integer(kind="i64"), source.integer()
    chunks = Chunks(source.body)
    (row, column), inner = chunks.point().centre, source.sizes[1]
    total = chunks.body.variable(f"tl.full({chunks.lane}.shape, 0.0, {source.real})")
    tap, number = chunks.body.nested(), chunks.body.name()
    entry = tap.let(f"{row}.to(tl.int64) * {taps} + {number}")
    value = tap.let(
        f"tl.load({x} + (plane * {n} + tl.load({indices} + {entry})) * {inner} + {column})"
    )
    tap.lines.append(f"{total} = {total} + tl.load({weights} + {entry}) * {value}")
    chunks.body.loop(f"for {number} in range({taps})", tap)
    chunks.store(f"{result} + plane * pixels + {chunks.lane}", total)
    chunks.close()
    return Kernel(source.text())


class Gather(AxisMap):
    def _fill(self, result: Tensor, x: Tensor, axis: int, factor: float) -> None:
        planes = result.view(math.prod(x.shape[:axis]), 1, self.m, -1)
        with on_device_of(x):
            indices = tables.on_device(self, x, lambda: self.indices.astype(np.int32))
            weights = tables.on_device((self, factor), x, lambda: self.weights * factor)
            launch = Launcher(planes, variant_for(planes)._replace(width=1))
            kernel = _kernel(launch.variant)
            launch(kernel, launch.chunks, x, result, indices, weights, self.n, self.taps)


def error_of(like: Tensor) -> float:
    """Return the kernel's error on a small table, over its tolerance."""
    x = torch.arange(2.0 * 5 * 70, dtype=like.dtype, device="cpu").reshape(2, 1, 5, 70)
    indices, weights = np.array([[4, 0], [1, 2]]), x.new_tensor([[1, 2], [3, 4]])
    expected = (x[:, :, indices] * weights[..., None]).sum(3) / 2  # exact in any type
    found = Gather(indices, weights.numpy(), 5)(x.to(like.device), 2, 0.5)
    return (found.cpu() - expected).abs().max().item() / 1e-3
