"""Estimates an operator's norm by Lanczos' method, in a fixed count of steps on the device."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._support import torch_private
from .._support.tensors import gradients_of, inner, leaf, length, needs_grad, probe
from .linear_map import LinearMap

STEPS = 10
MARGIN = 1.03  # the estimate lies below the norm, by about 1% if the spectrum has no gap
# Estimates for a transform are rounded up to powers of 2^(1/LEVELS). Then the steps have no
# derivative to its parameters, and are 4% short at most.
LEVELS = 16
LEAST_SHARE = 1e-9  # of the longest row: a filter of zeros needs a finite step too


def norm_of(operator: LinearMap) -> Tensor:
    """Return the norm that was given, or an estimate for each sample."""
    like = operator.domain.blank()
    if (norm := operator.binding.operator.norm) is not None:
        return like.real.new_full([1] * like.ndim, norm)
    return estimated_norm(operator)


def estimated_norm(operator: LinearMap, factors: Tensor | None = None) -> Tensor:
    """Estimate the norm of the operator with its rows times `factors`. A zero one gets one."""
    like, tensors = operator.domain.blank(), tuple(operator.tensors.values())

    def scaled(x: Tensor, adjoint: bool = False, held: Sequence[Tensor] = tensors) -> Tensor:
        apply = partial(
            operator, adjoint=adjoint, tensors=dict(zip(operator.tensors, held, strict=True))
        )
        if factors is None:
            return apply(x)
        return apply(factors * x) if adjoint else factors * apply(x)

    def top_vector(*held: Tensor) -> Tensor:
        return _top_singular_vector(partial(scaled, held=held), like)

    is_deferred = needs_grad(tensors) and torch_private.is_eager(tensors)
    seen = scaled(_Stationary.apply(top_vector, *tensors) if is_deferred else top_vector(*tensors))
    peak = _peak(seen.detach())
    size = length(seen / peak)
    return torch.where(size > 0, MARGIN * peak * size, 1.0)


def scaling_of(transform: LinearMap, grouped: bool) -> tuple[Tensor, Tensor | None]:
    """Return ‖diag(1/b) K‖ for a transform K, and the divisors b of its rows, unless they are one.

    Rows that are `grouped` under one pointwise norm share their divisor.
    """
    transform = replace(transform.one_sample or transform, tensors={})
    steps, factors = transform.preconditioner, None
    if steps is None and transform.binding.operator.norm is not None:
        return norm_of(transform), None
    with torch.no_grad(), torch_private.without_transforms():
        if steps is not None:
            factors = (steps.amin(1, keepdim=True) if grouped else steps).sqrt()
        elif not grouped and transform.codomain.working_shape[1] > 1:
            factors = _equilibration(transform)
        norm = _rounded_up(estimated_norm(transform, factors))
        return norm, None if factors is None else 1 / factors


def _equilibration(transform: LinearMap) -> Tensor:
    """Return a factor for each entry, such as a filter, that brings all rows to one length.

    A solve then goes alike whether a filter's size is in its taps or in its weight.
    """
    seen = transform(probe(transform.domain.blank(), seed=0)).abs()
    peak = _peak(seen)
    shares = (seen / peak).square().mean(2, keepdim=True).sqrt()
    return 1 / _rounded_up(peak * shares.clamp(min=LEAST_SHARE))


def _rounded_up(x: Tensor) -> Tensor:
    return ((x.detach().log2() * LEVELS).ceil() / LEVELS).exp2()


class _Stationary(torch.autograd.Function):
    """Finds the image that maximises ‖Av‖, which enters only second derivatives of that norm.

    So its own derivative is worked out only once a backward pass has been recorded. As v is
    approximate, that changes the first derivative slightly too.
    """

    @staticmethod
    def forward(ctx: Any, find: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.find, ctx.is_needed = find, False
        ctx.save_for_backward(*tensors)
        return find(*tensors)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        ctx.is_needed, needs = ctx.is_needed or torch.is_grad_enabled(), ctx.needs_input_grad[1:]
        if not ctx.is_needed:
            return None, *[None] * len(needs)
        with torch.enable_grad():
            given = [
                leaf(x) if need else x for x, need in zip(ctx.saved_tensors, needs, strict=True)
            ]
            image = ctx.find(*given)
        found = iter(gradients_of([(image, cotangent)], list(compress(given, needs))))
        return None, *(next(found) if need else None for need in needs)


def _top_singular_vector(operator: Callable[..., Tensor], like: Tensor) -> Tensor:
    """Approximate the image of length one that the operator amplifies most."""
    start = probe(like[:1], seed=0) + 1
    basis, diagonal, beside = [_unit(start.expand_as(like).contiguous())], [], list[Tensor]()
    seen = operator(basis[0])
    scale = _peak(seen.detach())  # keeps the squares within float32
    for step in range(STEPS):
        seen = operator(basis[-1]) if step else seen
        rest = operator(seen / scale, adjoint=True) / scale
        diagonal.append(inner(basis[-1], rest))
        if step == STEPS - 1:
            break
        rest = rest.addcmul(basis[-1], diagonal[-1], value=-1)
        # In exact arithmetic only the last two vectors matter. With rounding, a singular vector
        # that has converged enters the basis again, and its two copies can cancel.
        for vector in reversed(basis):
            rest = rest.addcmul(vector, inner(vector, rest), value=-1)
        # For a projection the method ends after two steps, and only rounding would be left.
        size = length(rest)
        beside.append(size * (size > 1e-4 * diagonal[0]))
        basis.append(rest * ((beside[-1] > 0) / size.masked_fill(beside[-1] == 0, 1.0)))

    diagonal_, beside_ = (torch.cat([x.flatten(1) for x in each], 1) for each in (diagonal, beside))
    power = diagonal_.diag_embed() + beside_.diag_embed(1) + beside_.diag_embed(-1)
    for _ in range(10):  # torch's eigensolvers would wait for a GPU
        power = _unit((power[..., None] * power[:, None]).sum(2))
    image = torch.zeros_like(basis[0])
    for vector, share in zip(basis, power.sum(2).unbind(1), strict=True):
        image = image.addcmul(vector, share.reshape(scale.shape))
    return _unit(image)


def _peak(x: Tensor) -> Tensor:
    peak = x.abs().amax(tuple(range(1, x.ndim)), keepdim=True)
    return peak.masked_fill(peak == 0, 1.0)


def _unit(x: Tensor) -> Tensor:
    return x / length(x).clamp(min=1e-30)
