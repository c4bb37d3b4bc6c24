"""Checks the tensors of a call, and brings them all to the shape (batch, channels, *spatial)."""

import math
from collections.abc import Sequence

from torch import Tensor

from .._problem.convolution import wrapped
from .._support import torch_private
from .._support.unchecked import is_unchecked
from . import usage_warnings
from .options import Options
from .weights import checked_nonnegative


def canonical(tensor: Tensor, shape: Sequence[int], dims: int) -> Tensor:
    """Give a tensor that has the axes of `shape` exactly one batch axis and one channel axis."""
    if tensor.ndim <= dims + 2:
        return tensor if tensor.ndim == dims + 2 else tensor[(None,) * (dims + 2 - tensor.ndim)]
    if math.prod(tensor.shape[: -dims - 1]) != 1:
        tensor = tensor.expand(*shape[: -dims - 1], *tensor.shape[-dims - 1 :])
    return tensor.flatten(0, -dims - 2)


def like_input(image: Tensor, f: Tensor, dims: int) -> Tensor:
    """Go from the canonical shape back to f's batch axes, type and memory format."""
    if f.ndim != dims + 2 or image.shape[0] != f.shape[0]:
        image = image.reshape(*f.shape[: f.ndim - dims], *image.shape[2:])
    elif image.ndim == f.ndim and _is_channels_last(f):
        image = image.movedim(1, -1).contiguous().movedim(-1, 1)
    return image if image.dtype is f.dtype else image.to(f.dtype)


def _is_channels_last(f: Tensor) -> bool:
    """Tell from the strides, since vmap refuses to answer `is_contiguous` for that format."""
    return bool(f.stride(1) == 1 and f.stride(-1) != 1 and f.shape[1] > 1)


def _broadcasts(sizes: Sequence[int], shape: Sequence[int]) -> bool:
    return len(sizes) == len(shape) and all(
        n == 1 or n == full for n, full in zip(sizes, shape, strict=True)
    )


def shape_weight(name: str, weight: Tensor, shape: Sequence[int], options: Options) -> Tensor:
    dims = options.dims
    if weight.ndim == 0:
        return checked_nonnegative(name, weight).view(*[1] * (dims + 2))
    channels = shape[-dims - 1] if len(shape) > dims else 1
    if _broadcasts(weight.shape, shape):
        weight = canonical(weight, shape, dims)
    elif weight.shape in ((channels,), (1,)):
        weight = weight.reshape(1, -1, *[1] * dims)
    elif _broadcasts(weight.shape, shape[-dims:]):
        weight = weight[None, None]
    elif weight.shape[-1] == shape[-1] - 1 > channels or (
        dims > 1 and weight.shape[-2:] == (shape[-2] - 1, shape[-1])
    ):
        raise ValueError(
            f"{name} of shape {tuple(weight.shape)} has one value per difference, but f of shape "
            f"{tuple(shape)} needs one per pixel: pad it at the end, where the difference is zero"
        )
    else:
        raise ValueError(
            f"{name} of shape {tuple(weight.shape)} is ambiguous for f of shape {tuple(shape)}: "
            f"give a number, one value per channel ({channels}), a map of the spatial axes, or a "
            f"tensor with {len(shape)} axes that broadcasts to f"
        )
    if options.couple_channels and weight.shape[1] != 1:
        raise ValueError(
            f"{name} may not vary by channel with couple_channels=True: "
            "give it a channel axis of size 1"
        )
    return checked_nonnegative(name, weight)


def folded(weight: Tensor, shape: Sequence[int], target: Sequence[int], options: Options) -> Tensor:
    """Reshape a weight or a direction, where an operator ties several images into one sample."""
    images = math.prod(shape[: -options.dims - 1])
    if images == target[0]:
        return weight
    if options.couple_channels:
        raise ValueError(
            f"couple_channels=True needs images with one batch axis that the operator keeps "
            f"apart, but adjoint(y) has shape {tuple(shape)}"
        )
    if weight.shape[:2] == (1, 1):
        return weight
    spatial = weight.shape[2:]
    return weight.expand(images, shape[-options.dims - 1], *spatial).reshape(*target[:2], *spatial)


def _with_all_axes(name: str, tensor: Tensor, shape: Sequence[int], dims: int) -> Tensor:
    extra = tensor.ndim - dims
    if tensor.ndim == len(shape):
        return tensor
    if 0 <= extra < len(shape) - dims and math.prod(tensor.shape[:extra]) == 1:
        return tensor[(None,) * (len(shape) - tensor.ndim)]
    raise ValueError(
        f"{name} of shape {tuple(tensor.shape)} has the wrong number of axes: give it the "
        f"{dims} spatial axes, or all {len(shape)} axes of f"
    )


def shape_mask(mask: Tensor, shape: Sequence[int], dims: int) -> Tensor:
    full = _with_all_axes("mask", mask, shape, dims)
    if not _broadcasts(full.shape, shape):
        raise ValueError(
            f"mask of shape {tuple(mask.shape)} does not broadcast to f of shape {tuple(shape)}"
        )
    usage_warnings.mask_of_bytes(mask)
    return checked_nonnegative("mask", canonical(full, shape, dims))


def shape_measured_mask(mask: Tensor, shape: Sequence[int]) -> Tensor:
    if not _broadcasts((1,) * (len(shape) - mask.ndim) + mask.shape, shape):
        raise ValueError(
            f"with an operator the mask weighs the measurements, but its shape {tuple(mask.shape)} "
            f"does not broadcast to theirs, {tuple(shape)}"
        )
    usage_warnings.mask_of_bytes(mask)
    return checked_nonnegative("mask", mask).expand(shape)


def shape_direction(direction: Tensor, shape: Sequence[int], dims: int) -> tuple[Tensor, ...]:
    """Check a direction, and return one tensor per axis."""
    sizes = (1,) * (max(len(shape), dims + 1) + 1 - direction.ndim) + direction.shape
    image = (1,) * (len(shape) == dims) + tuple(shape)
    lead, count, spatial = sizes[: -dims - 1], sizes[-dims - 1], sizes[-dims:]
    partly = direction.ndim < len(sizes) and math.prod(lead) != 1
    if partly or count != dims or not _broadcasts(lead + spatial, image):
        expected = (*image[:-dims], dims, *image[-dims:])
        raise ValueError(
            f"direction must have one component per axis after the channels, so the shape "
            f"{expected} or ones in place of the other sizes, got {tuple(direction.shape)}"
        )
    direction = direction.reshape(sizes)
    if not is_unchecked():
        direction = _checked_length(direction, dims)
    return tuple(canonical(each, image, dims) for each in direction.unbind(-dims - 1))


def _checked_length(direction: Tensor, dims: int) -> Tensor:
    too_long = ~(direction.detach().square().sum(-dims - 1, keepdim=True) <= 1.001)
    if not torch_private.is_readable(direction):
        return direction.masked_fill(too_long, math.nan)
    if too_long.any():
        raise ValueError(
            "direction must be finite and of length 1 at most: divide it by "
            "sqrt(its squared length + eta²), as functional.direction_from does"
        )
    return direction


def shape_like(name: str, x: Tensor, shape: Sequence[int], whose: str) -> Tensor:
    """Give all the axes of `shape` to a tensor that broadcasts to it."""
    if not _broadcasts((1,) * (len(shape) - x.ndim) + x.shape, shape):
        raise ValueError(
            f"{name} of shape {tuple(x.shape)} does not broadcast to {whose}, {tuple(shape)}"
        )
    return x[(None,) * (len(shape) - x.ndim)]


def shape_bound(side: Tensor, shape: Sequence[int], dims: int) -> Tensor:
    return canonical(shape_like("a side of bounds", side, shape, "that of u"), shape, dims)


def shape_coefficients(matrix: Tensor, shape: Sequence[int], dims: int) -> Tensor:
    """Check coefficients, and bring them to the shape (batch, rows, columns, *spatial)."""
    data = (1,) * (len(shape) == dims) + tuple(shape)
    batch, rows, spatial = data[: -dims - 1], data[-dims - 1], data[-dims:]
    sizes = (1,) * (len(data) + 1 - matrix.ndim) + matrix.shape
    partly = matrix.ndim < len(sizes) and math.prod(sizes[: -dims - 2]) != 1
    if (
        partly
        or matrix.ndim < dims + 2
        or sizes[-dims - 2] != rows
        or sizes[-dims - 1] == 0
        or not _broadcasts(sizes[: -dims - 2] + sizes[-dims:], batch + spatial)
    ):
        expected = ", ".join(map(str, (*batch, rows, "C", *spatial)))
        raise ValueError(
            f"coefficients of shape {tuple(matrix.shape)} do not fit f of shape {tuple(shape)}: "
            f"for a result with C channels they need the shape ({expected}), with ones in place "
            "of the batch and spatial sizes along which they do not vary"
        )
    flat = matrix.reshape(sizes).flatten(-dims - 2, -dims - 1)
    return canonical(flat, data, dims).unflatten(1, sizes[-dims - 2 : -dims])


def shape_kernel(kernel: Tensor, shape: Sequence[int], options: Options) -> Tensor:
    dims = options.dims
    full = _with_all_axes("kernel", kernel, shape, dims)
    sizes = tuple(full.shape[-dims:])
    if not _broadcasts(full.shape[:-dims], shape[:-dims]):
        raise ValueError(
            f"the batch and channel axes of kernel, {tuple(full.shape[:-dims])}, do not broadcast "
            f"to those of f, {tuple(shape[:-dims])}"
        )
    if any(n == 0 for n in sizes):
        raise ValueError(f"kernel of size {sizes} is empty")
    usage_warnings.faulty_kernel(full, dims)
    full = wrapped(full, shape[-dims:], options.kernel_boundary == "reflect")
    if torch_private.is_readable(full):
        if not full.isfinite().all():
            raise ValueError("kernel must be finite, but holds NaN or infinity")
        if not full.flatten(-dims).any(-1).all():
            raise ValueError("kernel is all zeros, which leaves nothing of the image to recover")
    return canonical(full, shape, dims)
