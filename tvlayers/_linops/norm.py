"""Estimates an operator's norm by Lanczos' method, in a fixed count of steps on the device."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.constants import constant
from .._support.tensors import inner, length, probe
from .measurement import Measurement

STEPS = 10
MARGIN = 1.03  # the estimate lies below the norm, by about 1% if the spectrum has no gap


def norm_of(operator: Measurement) -> Tensor:
    """Return the norm that was given, or an estimate for each sample."""
    like = operator.image.blank()
    if (norm := operator.bound.operator.norm) is not None:
        return like.real.new_full([1] * like.ndim, norm)
    return estimated_norm(operator)


def estimated_norm(operator: Measurement, factors: Tensor | None = None) -> Tensor:
    """Estimate the norm of the operator with its rows times `factors`. A zero one gets one."""

    def scaled(x: Tensor, adjoint: bool = False) -> Tensor:
        if factors is None:
            return operator(x, adjoint)
        return operator(factors * x, adjoint) if adjoint else factors * operator(x)

    seen = scaled(_top_singular_vector(scaled, operator.image.blank()))
    peak = _peak(seen.detach())
    size = length(seen / peak)
    return torch.where(size > 0, MARGIN * peak * size, 1.0)


@torch.no_grad()
def _top_singular_vector(operator: Callable[..., Tensor], like: Tensor) -> Tensor:
    """Approximate the image of length one that the operator amplifies most."""
    start = constant(("start vector", like.shape[1:]), like, lambda: probe(like[:1], seed=0) + 1)
    basis, diagonal, beside = [_unit(start.expand_as(like).contiguous())], [], list[Tensor]()
    seen = operator(basis[0])
    scale = _peak(seen)  # keeps the squares within float32
    for step in range(STEPS):
        seen = operator(basis[-1]) if step else seen
        rest = operator(seen / scale, adjoint=True) / scale
        diagonal.append(inner(basis[-1], rest))
        if step == STEPS - 1:
            break
        rest.addcmul_(basis[-1], diagonal[-1], value=-1)
        # In exact arithmetic only the last two vectors matter. With rounding, a singular vector
        # that has converged enters the basis again, and its two copies can cancel.
        for vector in reversed(basis):
            rest.addcmul_(vector, inner(vector, rest), value=-1)
        # For a projection the method ends after two steps, and only rounding would be left.
        size = length(rest)
        beside.append(size * (size > 1e-4 * diagonal[0]))
        basis.append(rest * torch.where(beside[-1] > 0, 1 / size, 0.0))

    diagonal_, beside_ = (torch.cat([x.flatten(1) for x in each], 1) for each in (diagonal, beside))
    power = diagonal_.diag_embed() + beside_.diag_embed(1) + beside_.diag_embed(-1)
    for _ in range(10):  # torch's eigensolvers would wait for a GPU
        power = _unit((power[..., None] * power[:, None]).sum(2))
    image = torch.zeros_like(basis[0])
    for vector, share in zip(basis, power.sum(2).unbind(1), strict=True):
        image.addcmul_(vector, share.reshape(scale.shape))
    return _unit(image)


def _peak(x: Tensor) -> Tensor:
    peak = x.abs().amax(tuple(range(1, x.ndim)), keepdim=True)
    return peak.masked_fill(peak == 0, 1.0)


def _unit(x: Tensor) -> Tensor:
    return x / length(x).clamp(min=1e-30)
