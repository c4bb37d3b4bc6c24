"""Checks what a user gives: the type and the axes of an image, and plain numbers."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .notices import warn


def working_dtype(f: Tensor, name: str = "f") -> torch.dtype:
    """Return the real type in which f is solved."""
    if not isinstance(f, Tensor):
        raise _not_a_tensor(name, f)
    if f.layout is not torch.strided or f.is_nested:
        raise TypeError(f"{name} must be dense: use {name}.to_dense(), or pad a nested tensor")
    dtype = f.dtype
    if dtype.is_floating_point or dtype.is_complex:
        return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32
    raise not_floating(name, str(dtype), "float()")


def not_traceable() -> TypeError:
    return TypeError(
        "torch.fx cannot trace into this call of tvlayers: make the module that holds it a leaf, "
        "as with tracer_kwargs={'leaf_modules': [ItsClass]} in create_feature_extractor, or use "
        "torch.export"
    )


def _not_a_tensor(name: str, value: object) -> TypeError:
    if isinstance(value, torch.fx.Proxy):
        return not_traceable()
    if isinstance(value, Mapping):  # as the nets of torchvision and transformers return
        entries = " or ".join(f"{name}[{key!r}]" for key in list(value)[:3])
        cure = f"pass {entries or 'a tensor'}"
    else:
        copy = f"torch.as_tensor(numpy.array({name}))"  # torch refuses flipped views
        cure = f"use {copy}, or a function of tvlayers.functional, which takes arrays"
    return TypeError(f"{name} must be a tensor, got {type(value).__name__}: {cure}")


def not_floating(name: str, dtype: str, conversion: str) -> TypeError:
    scale = {"uint8": " / 255", "uint16": " / 65535"}.get(dtype.removeprefix("torch."), "")
    return TypeError(f"{name} must be floating point, got {dtype}: use {name}.{conversion}{scale}")


def real_working_dtype(f: Tensor, name: str = "f") -> torch.dtype:
    dtype = working_dtype(f, name)
    if f.is_complex():
        raise TypeError(f"{name} must be real, got {f.dtype}: stack its real and imaginary parts")
    return dtype


def fitting(name: str, value: float, dtype: torch.dtype) -> float:
    """Refuse a finite number that would overflow in a type."""
    if torch.finfo(dtype).max < abs(value) < math.inf:
        raise ValueError(f"{name} is {value:g}, which is too large for {dtype}")
    return value


def check_positive_integers(**values: object) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, int) or value < 1:
            raise ValueError(f"{name} must be a positive integer, got {value!r}")


def in_precision(f: Tensor, dtype: torch.dtype) -> Tensor:
    """Return f in a real type, or in its complex counterpart."""
    if f.is_complex():
        return f.to(torch.complex128 if dtype is torch.float64 else torch.complex64)
    return f if f.dtype is dtype else f.to(dtype)


def check_axes(f: Tensor, dims: int, name: str = "f") -> None:
    shape = f.shape
    if f.ndim < dims:
        raise ValueError(
            f"{name} has too few axes for dims={dims}: got shape {tuple(shape)}; "
            "pass dims=1 for a signal, dims=2 for an image"
        )
    _warn_if_channels_last(f, dims, name)
    _warn_if_tokens(f, dims, name)


def _warn_if_tokens(f: Tensor, dims: int, name: str) -> None:
    """Know a vision transformer by a square of patches, perhaps a class token, and its width."""
    if dims != 2 or f.ndim != 3 or not all(type(n) is int for n in f.shape):
        return
    _, count, width = f.shape
    if count < 49 or count % 8 == 0 or not width:  # many an image is 256 or 576 high
        return
    side = int(count**0.5)
    if (extra := count - side * side) <= 1 and (width % 192 == 0 or width == 1024):
        warn(
            f"{name} of shape {tuple(f.shape)} looks like a batch of tokens, but is taken as one "
            f"image: use {name}[:, {extra}:].unflatten(1, ({side}, {side})).movedim(-1, 1), or "
            f"{name}[None] if it is an image"
        )


def _warn_if_channels_last(f: Tensor, dims: int, name: str) -> None:
    shape = f.shape
    if len(shape) <= dims or not all(type(n) is int for n in shape):  # no guards on symbolic sizes
        return
    depth, side = shape[-1], min(shape[-dims - 1 : -1])
    colour = dims == 2 and ((depth == 3 and side > 4) or (depth == 4 and side >= 16))
    # A batch of feature maps can be that thin too.
    plain_data = not f.requires_grad and (len(shape) == dims + 1 or (dims == 2 and depth <= 2))
    if colour or (plain_data and depth <= 8 and side >= 32):
        axes = "last axis is" if dims == 1 else f"last {dims} axes are"
        warn(
            f"{name} of shape {tuple(shape)} looks channels-last, but the {axes} taken as space: "
            f"use {name}.movedim(-1, {-dims - 1})"
        )
