"""Directions for `layer(f, direction=...)`, from a guide image."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._layer import differences
from .._layer.options import parse, positive
from .._layer.shapes import canonical
from .._support.checks import check_axes, real_working_dtype


def direction_from(
    guide: Tensor,
    eta: float = 0.01,
    gamma: float = 0.95,
    *,
    dims: int = 2,
    boundary: str = "neumann",
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """ξ = gamma Dg / sqrt(|Dg|² + eta²), which makes a jump cheap where the guide g has one.

    Of several channels, each pixel takes the one with the steepest slope. The keywords are the
    layers'.

    Args:
        guide: A clean image of the same scene, of shape (..., C, *spatial).
        eta: Slopes below this, in the units of the guide, do not count as edges.
        gamma: Up to 1. A jump along an edge of the guide costs 1 - gamma² of the weight.

    Returns:
        A tensor of shape (..., 1, dims, *spatial).

    Example:
        >>> tvlayers.functional.direction_from(torch.tensor([0.0, 0.0, 9.0]), gamma=1, dims=1)
        tensor([[[0.0000, 1.0000, 0.0000]]])

    Ehrhardt and Betcke, "Multicontrast MRI reconstruction with structure-guided total variation",
    2016.
    """
    grid = parse({"dims": dims, "boundary": boundary, "spacing": spacing}).grid
    if positive("gamma", gamma) > 1:
        raise ValueError(f"gamma must be 1 at most, got {gamma}")
    dtype = real_working_dtype(guide, "guide")
    guide = guide.to(dtype)
    check_axes(guide, dims, "guide")
    slope = differences.apply(grid, grid.gradient(grid.u), canonical(guide, guide.shape, dims))
    slope = slope / positive("eta", eta)
    steepest, channel = slope.square().sum(2, keepdim=True).max(1, keepdim=True)
    field = gamma * torch.take_along_dim(slope, channel, 1) / (steepest + 1).sqrt()
    return field.reshape(*guide.shape[: max(0, guide.ndim - dims - 1)], *field.shape[1:])
