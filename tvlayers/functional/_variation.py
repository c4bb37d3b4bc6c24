"""The regulariser on its own, as a loss."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._layer import differences
from .._layer.options import Options, parse
from .._layer.shapes import canonical, shape_weight
from .._layer.weights import (
    PerAxis,
    Weight,
    as_tensor,
    axis_name,
    check_per_axis,
    row_weight_name,
    spread_axes,
    weight_named,
)
from .._problem.grid.terms import Grid
from .._support.checks import check_axes, in_precision, working_dtype
from .._support.tensors import squared
from .._torch.ops import define_composite
from ._arrays import Image, Translation, needs_translation


def total_variation(
    u: Image,
    order: int = 1,
    *,
    weight: Weight | PerAxis | None = None,
    dims: int | None = None,
    channel_axis: int | None = None,
    boundary: str = "neumann",
    norm: str = "isotropic",
    couple_channels: bool = False,
    huber: float | None = None,
    spacing: Sequence[float] | None = None,
) -> Image:
    """‖Du‖ for order 1 or ‖Hu‖ for order 2, summed over each sample's pixels and channels.

    The gradient is finite everywhere, and zero on a flat image. The keywords are those of the other
    functions.

    Args:
        u: The image, of shape (..., C, *spatial).
        order: 1 or 2.
        weight: As a layer's `lam`: a number, one value per channel, a map, or a `PerAxis` of those.
            A map that is small on the edges of a guide makes this an edge-aware smoothness loss.

    Returns:
        One value per sample, in float32 at least, with the batch axes of u.

    Example:
        >>> u = torch.tensor([0.0, 2.0, 1.0])
        >>> tvlayers.functional.total_variation(u, dims=1)
        tensor(3.)
        >>> tvlayers.functional.total_variation(u, weight=torch.tensor([0.1, 1, 1]), dims=1)
        tensor(1.2000)
    """
    keywords = boundary, norm, couple_channels, huber, spacing
    if not needs_translation(u, channel_axis):
        return _on_tensor(u, weight, order, 2 if dims is None else dims, *keywords)
    to = Translation("u", u, channel_axis, dims)
    found = _on_tensor(to.image, to.companion("weight", weight), order, to.dims, *keywords)
    return to.result(found, like_image=False)


def _on_tensor(u: Any, weight: Any, *settings: Any) -> Any:
    dtype = working_dtype(u, "u")
    given = spread_axes({} if weight is None else {"weight": weight})
    weights = [as_tensor(name, x, dtype, u.device) for name, x in given.items()]
    per_axis = isinstance(weight, PerAxis)
    arguments: list[Any] = [in_precision(u, dtype), *settings, weights, per_axis]
    if torch.compiler.is_compiling():
        return torch.ops.tvlayers.variation(*arguments)
    return _variation(*arguments)


def _variation(
    u: Tensor,
    order: int,
    dims: int,
    boundary: str,
    norm: str,
    couple_channels: bool,
    huber: float | None,
    spacing: Sequence[float] | None,
    weights: Sequence[Tensor] | None = None,
    per_axis: bool = False,
) -> Tensor:
    keywords = {"dims": dims, "boundary": boundary, "norm": norm, "spacing": spacing}
    options = parse(keywords | {"couple_channels": couple_channels, "huber": huber})
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, got {order!r}")
    if order == 1 and options.boundary == "free":
        raise ValueError("boundary='free' applies only to order=2; use 'neumann' or 'periodic'")
    check_axes(u, options.dims, "u")
    shaped = [shape_weight("weight", x, u.shape, options) for x in weights or ()]
    if per_axis:
        check_per_axis(len(shaped), options)
    batch = u.shape[: max(0, u.ndim - options.dims - 1)]
    if u.numel() == 0:
        return u.real.flatten(len(batch)).sum(-1)
    _, square, length = _slopes(u, order, options)
    if gamma := options.huber:
        length = torch.where(length < gamma, square / (2 * gamma), length - gamma / 2)
    if per_axis:
        named = {axis_name("weight", axis): x for axis, x in enumerate(shaped)}
        names = (row_weight_name("weight", row, options.grid) for row in _rows(options.grid, order))
        rows = zip(names, length.unbind(2), strict=True)
        length = torch.stack([weight_named(name, named) * row for name, row in rows], 2)
    elif shaped:
        length = shaped[0].unsqueeze(2) * length
    return length.flatten(1).sum(1).reshape(batch)


def variation_gradient(u: Tensor, order: int, **keywords: Any) -> Tensor:
    """Of `total_variation`, written out, so that it works where autograd is off or hooked."""
    options = parse(keywords)
    slopes, _, length = _slopes(in_precision(u, working_dtype(u)), order, options)
    length = length.clamp(min=options.huber or 0.0)
    normals = slopes / length.masked_fill(length == 0, 1.0)
    return differences.adjoint(options.grid, _rows(options.grid, order), normals).reshape(u.shape)


def _rows(grid: Grid, order: int) -> Any:
    return grid.gradient(grid.u) if order == 1 else grid.hessian(grid.u)


def _slopes(u: Tensor, order: int, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    """The differences, and the squared length and the length of each group of them."""
    grid = options.grid
    slopes = differences.apply(grid, _rows(grid, order), canonical(u, u.shape, options.dims))
    square = squared(slopes)
    if options.norm == "isotropic":
        square = square.sum(2, keepdim=True)
    if options.couple_channels:
        square = square.sum(1, keepdim=True)
    flat = square == 0
    return slopes, square, square.masked_fill(flat, 1.0).sqrt().masked_fill(flat, 0.0)


define_composite(
    "variation(Tensor u, int order, int dims, str boundary, str norm, bool couple_channels,"
    " float? huber, float[]? spacing, Tensor[]? weights=None, bool per_axis=False) -> Tensor",
    _variation,
)
