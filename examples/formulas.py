"""The small formulas that the examples, the training examples and the benchmarks share."""

import torch
from torch import Tensor


def psnr(image: Tensor, clean: Tensor) -> float:
    """Return the peak signal-to-noise ratio in dB, for a peak of 1. Images may be complex."""
    return -10 * (image - clean).abs().square().mean().log10().item()


def gaussian_kernel(sigma: float, radius: int | None = None) -> Tensor:
    """Return a square kernel that sums to one. By default it ends at three standard deviations."""
    radius = radius or max(1, int(3 * sigma))
    row = (-(torch.arange(-radius, radius + 1) ** 2) / (2 * sigma**2)).exp()
    return row.outer(row) / row.sum() ** 2
