"""Directions for `layer(f, direction=...)`, from a guide image."""

from collections.abc import Sequence
from typing import Any

import torch

from .._layer import differences
from .._layer.options import parse, positive
from .._layer.shapes import canonical
from .._support.checks import check_axes, fitting, real_working_dtype
from ._arrays import Image, Translation, needs_translation


def direction_from(
    guide: Image,
    eta: float = 0.01,
    gamma: float = 0.95,
    *,
    dims: int | None = None,
    channel_axis: int | None = None,
    boundary: str = "neumann",
    spacing: Sequence[float] | None = None,
) -> Image:
    """ξ = gamma Dg / sqrt(|Dg|² + eta²), which makes a jump cheap where the guide g has one.

    Of several channels, each pixel takes the one with the steepest slope. The keywords are those
    of the other functions.

    Args:
        guide: A clean image of the same scene, of shape (..., C, *spatial).
        eta: Slopes below this, in the units of the guide, do not count as edges.
        gamma: Up to 1. A jump along an edge of the guide costs 1 - gamma² of the weight.

    Returns:
        A tensor or an array of shape (..., 1, dims, *spatial).

    Example:
        >>> tvlayers.functional.direction_from(torch.tensor([0.0, 0.0, 9.0]), gamma=1, dims=1)
        tensor([[[0.0000, 1.0000, 0.0000]]])

    The method follows Ehrhardt and Betcke (2016).
    """
    if not needs_translation(guide, channel_axis):
        return _direction(guide, eta, gamma, 2 if dims is None else dims, boundary, spacing)
    to = Translation("guide", guide, channel_axis, dims)
    field = _direction(to.image, eta, gamma, to.dims, boundary, spacing)
    return to.result(field, like_image=False)


def _direction(guide: Any, eta: float, gamma: float, dims: int, boundary: str, spacing: Any) -> Any:
    grid = parse({"dims": dims, "boundary": boundary, "spacing": spacing}).grid
    if positive("gamma", gamma) > 1:
        raise ValueError(f"gamma must be 1 at most, got {gamma}")
    dtype = real_working_dtype(guide, "guide")
    guide = guide.to(dtype)
    check_axes(guide, dims, "guide")
    slope = differences.apply(grid, grid.gradient(grid.u), canonical(guide, guide.shape, dims))
    fitting("1 / eta", 1 / positive("eta", eta), dtype)
    slope = slope / eta
    steepest, channel = slope.square().sum(2, keepdim=True).max(1, keepdim=True)
    field = gamma * torch.take_along_dim(slope, channel, 1) / (steepest + 1).sqrt()
    return field.reshape(*guide.shape[: max(0, guide.ndim - dims - 1)], *field.shape[1:])
