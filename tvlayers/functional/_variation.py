"""The regulariser on its own, as a loss."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._ir.expr import ONE, sum_entries, symbol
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
from .._problem.fields import join_fields, split_fields
from .._problem.functionals.norms import CHANNEL_SHARE, MOST_SPLIT_CHANNELS, HuberNorm, Norm
from .._problem.grid import stencils
from .._problem.grid.terms import IMAGE, Grid
from .._problem.units import with_any_spacing
from .._support.checks import check_axes, in_precision, working_dtype
from .._torch.fused import FusedFunction, pulled_back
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

    The gradient is finite everywhere, and zero on a flat image. An eager call runs on the fused
    kernels, and keeps only its inputs for the backward pass. The keywords are those of the other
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
    if per_axis:
        named = {axis_name("weight", axis): x for axis, x in enumerate(shaped)}
        names = (row_weight_name("weight", row, options.grid) for row in _rows(options.grid, order))
        shaped = [weight_named(name, named) for name in names]
    image = canonical(u, u.shape, options.dims)
    function, tensors = _as_function(image, order, options, shaped)
    (sums,) = function(options.grid.spacing, *tensors)
    # Where the planes share a norm, each has the whole of it.
    return (sums.mean(1) if options.couple_channels else sums.sum(1)).reshape(batch)


def variation_gradient(u: Tensor, order: int, **keywords: Any) -> Tensor:
    """Return the gradient of `total_variation`. It works where autograd is off or hooked."""
    options = parse(keywords)
    image = canonical(in_precision(u, working_dtype(u)), u.shape, options.dims)
    function, tensors = _as_function(image, order, options, [])
    fields = tuple(n for n, x in enumerate(function.inputs) if not x.uniform)
    per_plane = 1 / tensors[0].shape[1] if options.couple_channels else 1.0
    cotangent = tensors[0].new_full([1] * image.ndim, per_plane)
    found = pulled_back(function, fields)(options.grid.spacing, *tensors, cotangent)
    return join_fields(found, image.is_complex()).reshape(u.shape)


def _as_function(
    image: Tensor, order: int, options: Options, weights: list[Tensor]
) -> tuple[FusedFunction, list[Tensor]]:
    """Return the function that gives each plane's sum, and its inputs."""
    together = options.couple_channels and image.shape[1] <= MOST_SPLIT_CHANNELS
    fields = split_fields(image, bool(together), paired=False)
    threshold = [fields[0].new_full([1] * image.ndim, options.huber)] if options.huber else []
    share = CHANNEL_SHARE if options.couple_channels and not together else 1.0
    tiny = torch.finfo(fields[0].dtype).tiny  # since the image may be in any units
    kind = HuberNorm if options.huber else Norm
    norm = kind(options.norm == "anisotropic", options.couple_channels, share, flat_below=tiny)
    # A symbolic size is no int, and a comparison would pin it.
    uniform = tuple(all(type(n) is int and n == 1 for n in x.shape[2:]) for x in weights)
    grid = with_any_spacing(options.grid)
    function = _function(grid, order, norm, len(fields), uniform)
    return function, [*fields, *weights, *threshold]


@lru_cache(maxsize=256)
def _function(
    grid: Grid, order: int, norm: Norm, fields: int, uniform: tuple[bool, ...]
) -> FusedFunction:
    """Its inputs are the fields of the image, weights that may be `uniform`, and any threshold."""
    inputs = [symbol(n, uniform=x) for n, x in enumerate([False] * fields + [*uniform])]
    image = np.array(inputs[:fields], dtype=object)
    slopes = np.array([stencils.apply(grid, row, {IMAGE: image}) for row in _rows(grid, order)])
    weights = np.array(inputs[fields:] or [ONE], dtype=object)[:, None]
    length = norm.length(slopes)
    if isinstance(norm, HuberNorm):
        inputs.append(symbol(len(inputs), uniform=True))
        # Unlike length², the inner product has the right second derivative where u is flat.
        length = replace(norm, threshold=inputs[-1]).smoothed(length, norm.inner(slopes, slopes))
    density = sum_entries(length * weights)
    return FusedFunction(tuple(inputs), (density,), (True,), len(grid.axes), grid.periodic)


def _rows(grid: Grid, order: int) -> Any:
    return grid.gradient(grid.u) if order == 1 else grid.hessian(grid.u)


define_composite(
    "variation(Tensor u, int order, int dims, str boundary, str norm, bool couple_channels,"
    " float? huber, float[]? spacing, Tensor[]? weights=None, bool per_axis=False) -> Tensor",
    _variation,
)
