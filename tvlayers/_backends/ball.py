"""The projection on a ball in plain torch, with its derivatives written out."""

from typing import Any

import torch
from torch import Tensor

from .._ir.expr import TINY
from .._support import torch_private


def _geometry(p: Tensor, radius: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """Return the factor that projects p, its length, and whether it is inside the ball."""
    square = p.square().sum(axes, keepdim=True)
    inside = square < radius * radius  # the origin is outside a ball of radius zero
    length = square.masked_fill(square < TINY, 1.0).sqrt()
    return (radius / length).masked_fill(inside, 1.0), length, inside


def _derivative(p: Tensor, radius: Tensor, axes: tuple[int, ...], v: Tensor) -> tuple[Tensor, ...]:
    """Return the Jacobian to p times v, the derivative to the radius, and that dotted with v."""
    factor, length, inside = _geometry(p, radius, axes)
    direction = (p / length).masked_fill(inside, 0.0)
    radial = (v * direction).sum(axes, keepdim=True)
    return factor * (v - radial * direction), direction, radial


class Projection(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(p: Tensor, radius: Tensor, axes: tuple[int, ...]) -> Tensor:
        return p * _geometry(p, radius, axes)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        p, radius, ctx.axes = inputs
        ctx.save_for_backward(p, radius)
        ctx.save_for_forward(p, radius)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor, None]:
        p, radius = ctx.saved_tensors
        to_p, _, radial = _derivative(p, radius, ctx.axes, cotangent)
        return to_p, radial.sum_to_size(radius.shape), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, growth: Tensor, _: None) -> Tensor:  # type: ignore[override]
        p, radius = ctx.saved_tensors
        along_p, direction, _radial = _derivative(p, radius, ctx.axes, tangent)
        return along_p + growth * direction


def project(p: Tensor, radius: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Project the vectors of p, which lie along `axes`, on the ball of that radius."""
    # torch does not differentiate a custom forward-mode rule in forward mode again.
    if torch_private.forward_mode_depth() > 1:
        return Projection.forward(p, radius, axes)
    return Projection.apply(p, radius, axes)
