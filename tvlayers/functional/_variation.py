"""The regulariser on its own, as a loss."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._layer import differences
from .._layer.options import Options, parse
from .._layer.shapes import canonical
from .._problem.grid.terms import Grid
from .._support.checks import check_axes, in_precision, working_dtype
from .._support.tensors import squared
from .._torch.ops import define_composite


def total_variation(
    u: Tensor,
    order: int = 1,
    *,
    dims: int = 2,
    boundary: str = "neumann",
    norm: str = "isotropic",
    couple_channels: bool = False,
    huber: float | None = None,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """‖Du‖ for order 1 or ‖Hu‖ for order 2, summed over each sample's pixels and channels.

    The gradient is finite everywhere, and zero on a flat image. The keywords are the layers'.

    Returns:
        One value per sample, in float32 at least: a tensor with the batch axes of u.

    Example:
        >>> tvlayers.functional.total_variation(torch.tensor([0.0, 2.0, 1.0]), dims=1)
        tensor(3.)
    """
    u = in_precision(u, working_dtype(u, "u"))
    arguments = u, order, dims, boundary, norm, couple_channels, huber, spacing
    if torch.compiler.is_compiling():
        return torch.ops.tvlayers.variation(*arguments)
    return _variation(*arguments)


def _variation(u: Tensor, order: int, *values: object) -> Tensor:
    names = "dims", "boundary", "norm", "couple_channels", "huber", "spacing"
    options = parse(dict(zip(names, values, strict=True)))
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, got {order!r}")
    if order == 1 and options.boundary == "free":
        raise ValueError("boundary='free' applies only to order=2; use 'neumann' or 'periodic'")
    check_axes(u, options.dims, "u")
    batch = u.shape[: max(0, u.ndim - options.dims - 1)]
    if u.numel() == 0:
        return u.real.flatten(len(batch)).sum(-1)
    _, square, length = _slopes(u, order, options)
    if gamma := options.huber:
        length = torch.where(length < gamma, square / (2 * gamma), length - gamma / 2)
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
    " float? huber, float[]? spacing) -> Tensor",
    _variation,
)
