"""Stein's unbiased estimate of a denoiser's mean squared error, from noisy data alone."""

from collections.abc import Callable

import torch
from torch import Tensor

# Of sigma. A smaller step has less bias, but makes the gradient of the estimate noisier.
_STEP = 0.05


def sure(denoise: Callable[[Tensor], Tensor], noisy: Tensor, sigma: Tensor, seed: int) -> Tensor:
    """``mean((u - f)²) - σ² + 2σ² div u / n``, for white Gaussian noise of one σ per sample.

    The divergence is a finite difference along one random direction, which ``seed`` fixes.
    """
    sigma = sigma.view(-1, *[1] * (noisy.ndim - 1))
    generator = torch.Generator(noisy.device).manual_seed(seed)
    probe = 2 * torch.empty_like(noisy).bernoulli_(0.5, generator=generator) - 1
    step = _STEP * sigma
    restored, nudged = denoise(torch.cat([noisy, noisy + step * probe])).chunk(2)
    divergence = probe * (nudged - restored) / step
    return ((restored - noisy) ** 2 + sigma**2 * (2 * divergence - 1)).mean()
