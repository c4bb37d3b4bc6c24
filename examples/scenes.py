"""Test images in [0, 1]: photographs that scikit-image ships, and drawings."""

import torch
from skimage import data
from torch import Tensor


def noisy(clean: Tensor, sigma: float, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return clean + sigma * torch.randn(clean.shape, generator=generator, dtype=clean.dtype)


def camera() -> Tensor:
    return torch.from_numpy(data.camera()[60:260, 130:430]) / 255


def astronaut() -> Tensor:
    return torch.from_numpy(data.astronaut()[20:244, 112:336]).movedim(-1, 0) / 255


def _axes(height: int, width: int) -> tuple[Tensor, ...]:
    return torch.meshgrid(torch.linspace(0, 1, height), torch.linspace(0, 1, width), indexing="ij")


def piecewise_affine() -> Tensor:
    y, x = _axes(200, 300)
    image = 0.15 + 0.5 * x
    shapes: list[tuple[Tensor, Tensor | float]] = [
        (((x - 0.22).abs() < 0.16) & ((y - 0.32).abs() < 0.24), 1.05 - 2 * x),
        ((1.5 * (x - 0.72)) ** 2 + (y - 0.32) ** 2 < 0.07, 1.5 * y - 0.05),
        (1.5 * (x - 0.45).abs() + (y - 0.7).abs() < 0.26, 0.95 - 3 * (x - 0.45).abs()),
        (((x - 0.82).abs() < 0.13) & ((y - 0.8).abs() < 0.12), 3 * (x - 0.68)),
        (((x - 0.14).abs() < 0.08) & ((y - 0.8).abs() < 0.12), 0.8),
    ]
    for inside, plane in shapes:
        image = torch.where(inside, plane, image)
    return image


def piecewise_constant() -> Tensor:
    y, x = _axes(128, 128)
    image = torch.full_like(x, 0.4)
    image[((x - 0.28).abs() < 0.18) & ((y - 0.28).abs() < 0.18)] = 0.85
    image[(x - 0.72) ** 2 + (y - 0.3) ** 2 < 0.035] = 0.1
    image[(y < 0.9) & (y - 0.55 > 1.6 * (x - 0.28).abs())] = 0.65
    image[(x > 0.58) & (x < 0.92) & ((y - 0.75).abs() < 0.15) & (x * 16 % 2 < 1)] = 0.9
    return image


def ramps() -> Tensor:
    _, x = _axes(128, 128)
    return 0.1 + 0.8 * (2 * x - 1).abs()


def shaded_ball() -> Tensor:
    y, x = _axes(128, 128)
    highlight = (-((x - 0.4) ** 2 + (y - 0.38) ** 2) / 0.1).exp()
    return torch.where((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.13, 0.4 + 0.55 * highlight, 0.35 * x)


def box_and_ramp() -> tuple[Tensor, Tensor]:
    """The two parts of Bergounioux's signal."""
    t = torch.linspace(0, 1, 1000, dtype=torch.float64)
    return 0.4 * ((t >= 0.3) & (t <= 0.6)).double(), torch.minimum(0.8 * t + 0.2, 1.2 * (1 - t))
