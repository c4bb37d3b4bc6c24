"""Trading resolution for channels, and cutting off the padding that this needs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.torch_private import are_dynamic


def cropped(x: Tensor, sizes: Sequence[int]) -> Tensor:
    """Return the start of each of the last axes.

    A view is contiguous only if nothing is cut off, so it would tie an exported program to sizes
    that need as much padding as the example's.
    """
    for axis, n in enumerate(sizes, -len(sizes)):
        if are_dynamic([n]):
            x = x.index_select(axis, torch.arange(n, device=x.device))
        else:
            x = x.narrow(axis, 0, n)
    return x


def cells_to_channels(x: Tensor) -> Tensor:
    """``pixel_unshuffle`` by 2 in any dimension, into the faster channels-last memory."""
    batch, channels, *space = x.shape
    half = [size // 2 for size in space]
    x = x.reshape(batch, channels, *(n for size in half for n in (size, 2)))
    x = x.permute(0, *range(2, x.ndim, 2), *range(1, x.ndim, 2))
    return x.reshape(batch, *half, channels * 2 ** len(space)).movedim(-1, 1)


def channels_to_cells(x: Tensor) -> Tensor:
    """The inverse of ``cells_to_channels``."""
    batch, channels, *half = x.shape
    dims = len(half)
    x = x.reshape(batch, channels // 2**dims, *[2] * dims, *half)
    x = x.permute(0, 1, *(n for axis in range(dims) for n in (2 + dims + axis, 2 + axis)))
    return x.reshape(*x.shape[:2], *(2 * size for size in half))
