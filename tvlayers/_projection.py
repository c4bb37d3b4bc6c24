"""The solvers' projection on a norm ball, for users' own iterations."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._backends.ball import project
from ._layer.weights import as_tensor, checked_nonnegative
from ._support.checks import real_working_dtype
from ._torch.ops import define_composite


def project_ball(p: Tensor, radius: float | Tensor, dim: int | Sequence[int] = -1) -> Tensor:
    """Projects each vector of p, taken along `dim`, on the Euclidean ball of that radius.

    Gradients reach both arguments and are finite everywhere. On the sphere they are those from
    outside, and at radius zero the result does not depend on p.

    Args:
        p: The points.
        radius: A number, or a tensor with as many axes as p that broadcasts to it and has size one
            along `dim`.
        dim: The axis or axes of the vectors.

    Example:
        >>> tvlayers.project_ball(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 1.0, dim=-1)
        tensor([[0.6000, 0.8000],
                [0.3000, 0.4000]])
    """
    dtype = real_working_dtype(p, "p")
    given = tuple(dim) if isinstance(dim, Sequence) else (dim,)
    if not all(isinstance(axis, int) for axis in given):
        raise TypeError(f"dim must be an integer or a sequence of integers, got {dim!r}")
    axes = tuple(axis % p.ndim for axis in given if -p.ndim <= axis < p.ndim)
    if not axes or len(set(axes)) != len(given):
        raise ValueError(f"dim={dim} must name distinct axes of p, whose shape is {tuple(p.shape)}")
    reduced = [1 if axis in axes else n for axis, n in enumerate(p.shape)]
    size = as_tensor("radius", radius, dtype, p.device)
    if size.ndim and (
        size.ndim != p.ndim
        or any(n not in (1, m) for n, m in zip(size.shape, reduced, strict=True))
    ):
        raise ValueError(
            f"radius of shape {tuple(size.shape)} is ambiguous: give a number, or a tensor with "
            f"{p.ndim} axes that broadcasts to {tuple(reduced)}"
        )
    if p.numel() == 0:
        return p * size.to(p.dtype)
    # Dynamo cannot trace a Function that has a forward mode or meets vmap.
    apply = torch.ops.tvlayers.project if torch.compiler.is_compiling() else _project
    return apply(p.to(dtype), size, axes).to(p.dtype)


def _project(p: Tensor, radius: Tensor, axes: Sequence[int]) -> Tensor:
    # Scaled out, so that squares cannot overflow.
    peak = p.detach().abs().amax(tuple(axes), keepdim=True)
    peak = peak.masked_fill(peak == 0, 1.0)
    return peak * project(p / peak, checked_nonnegative("radius", radius) / peak, tuple(axes))


define_composite("project(Tensor p, Tensor radius, int[] axes) -> Tensor", _project)
