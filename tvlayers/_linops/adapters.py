"""Takes an operator as a user gives it, checks it, and finds the images that it measures."""

import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._support.checks import check_axes, in_precision, working_dtype
from .._support.tensors import probe
from .blur import ReflectedBlur
from .measurement import BoundOperator, Measurement, Side
from .operator import Operator

TOLERANCE = 2e-3
# The checks read values, which waits for a GPU. So each operator has them once per shape.
_keeps_apart: WeakKeyDictionary[Any, dict[Any, bool]] = WeakKeyDictionary()


def as_operator(given: Any) -> Operator:
    if isinstance(given, Operator):
        return given
    if hasattr(given, "A_adjoint"):  # deepinv, whose own call would add noise
        return Operator(given.A, given.A_adjoint)
    if callable(given) and hasattr(given, "adjoint") and not isinstance(given, Tensor):
        return Operator(given, given.adjoint)
    if hasattr(given, "A"):
        raise TypeError(
            f"{type(given).__name__} is a nonlinear physics: it has no A_adjoint, and the layers "
            "need a linear operator"
        )
    raise TypeError(
        f"operator must be linear and have an adjoint, got {type(given).__name__}: give "
        "tvlayers.Operator(forward, adjoint), a deepinv LinearPhysics or an mrpro LinearOperator"
    )


def measurement_of(given: Any, y: Tensor, dims: int) -> Measurement:
    """Check a user's operator, and find the shapes of its images and measurements.

    The first axis is the batch if y and the image share it, and the operator keeps it apart.
    """
    bound = BoundOperator(as_operator(given))
    with torch.no_grad():
        u = _applied(bound, torch.zeros_like(y), adjoint=True)
        dtype = working_dtype(u, "adjoint(y)")
        check_axes(u, dims, "adjoint(y)")
        if y.numel() == 0 or u.numel() == 0:
            raise ValueError(f"y of shape {tuple(y.shape)} leaves nothing to reconstruct")
        batched = u.ndim > dims + 1 and y.shape[:1] == u.shape[:1]
        verdicts, key = _keeps_apart.setdefault(given, {}), (y.shape, y.dtype, batched)
        if key not in verdicts:
            verdicts[key] = _check(bound, u, y, len(u) if batched else 1)
    samples = len(u) if batched and verdicts[key] else 1

    def side(x: Tensor, last: Sequence[int]) -> Side:
        shape = torch.Size([samples, x.numel() // samples // math.prod(last), *last])
        return Side(x.shape, x.dtype, shape, in_precision(x.new_empty(0), dtype).dtype, x.device)

    data = side(y, [*[1] * (dims - 1), y.numel() // samples])
    if (factors := bound.operator.preconditioner) is not None:
        factors = factors.detach().to(y.device, dtype).expand(y.shape).reshape(data.working_shape)
    return Measurement(bound, _depended_on(bound, u), side(u, u.shape[-dims:]), data, factors)


def reflected_blur(kernel: Tensor, f: Tensor) -> Measurement:
    blur, side = (
        ReflectedBlur(kernel, f.shape[2:]),
        Side(f.shape, f.dtype, f.shape, f.dtype, f.device),
    )
    bound = BoundOperator(Operator(blur, blur.adjoint))
    return Measurement(bound, bound.tensors, side, side)


def _applied(bound: BoundOperator, x: Tensor, adjoint: bool) -> Tensor:
    try:
        return bound.apply(x, adjoint, {})
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        name, what = ("adjoint", "y") if adjoint else ("forward", "adjoint(y)")
        raise ValueError(
            f"the operator's {name} does not take {what}, a {x.dtype} tensor of shape "
            f"{tuple(x.shape)}: {error}"
        ) from error


def _check(bound: BoundOperator, u: Tensor, y: Tensor, samples: int) -> bool:
    """Raise an error for a faulty operator, and tell whether it keeps the samples apart."""

    def applied(x: Tensor, adjoint: bool = False) -> Tensor:
        found = _applied(bound, copy := x.clone(), adjoint)
        if not torch.equal(copy, x):
            raise ValueError("the operator changes its input in place, which it must not")
        return found

    def wide(x: Tensor) -> Tensor:
        return in_precision(x.cpu(), torch.float64).flatten()

    x = probe(u[None], seed=1)[0]
    seen = applied(x)
    if seen.shape != y.shape or seen.is_complex() != y.is_complex():
        raise ValueError(
            f"the operator gives {seen.dtype} measurements of shape {tuple(seen.shape)}, but y is "
            f"{y.dtype} of shape {tuple(y.shape)}"
        )
    size = float(wide(seen).norm())
    if not math.isfinite(size):
        raise ValueError(
            "the operator gives NaN or infinity for an image with negative values: it is not "
            "linear, or holds such values"
        )
    rounding = 30 * torch.finfo(y.dtype).eps

    def scales_by(factors: Tensor) -> bool:
        def times(z: Tensor) -> Tensor:
            return (z.reshape(samples, -1) * factors.to(z)[:, None]).reshape(z.shape)

        error = (wide(applied(times(x))) - wide(times(seen))).norm()
        return bool(error <= (TOLERANCE + rounding) * size)

    apart = scales_by(-torch.linspace(1.5, 3, samples, device="cpu"))
    if not (apart or scales_by(torch.full((samples,), -1.5, device="cpu"))):
        raise ValueError(
            "the operator is not linear: A(c u) differs from c A(u). Leave out any noise, offset, "
            "modulus or exponential"
        )

    # A random w finds most faults, and one like A u finds a wrong factor.
    w = probe(y[None], seed=2)[0] + seen / (size / math.sqrt(y.numel()) or 1.0)
    there = float(torch.vdot(wide(seen), wide(w)).real)
    back = float(torch.vdot(wide(x), wide(applied(w.to(y.dtype), adjoint=True))).real)
    if not abs(there - back) <= size * (TOLERANCE + rounding * math.sqrt(y.numel())):
        raise ValueError(
            f"the operator's adjoint is wrong: ⟨Au, w⟩ = {there:.7g} but ⟨u, Aᵀw⟩ = {back:.7g}. "
            "It must be the exact adjoint, not an inverse: with the same scale and mask, and with "
            "complex factors conjugated"
        )
    return apart


def _depended_on(bound: BoundOperator, u: Tensor) -> dict[str, Tensor]:
    """Return the modules' tensors, but for learned ones that the operator does not use."""
    if not torch.is_grad_enabled():
        return bound.tensors
    learned = {n: x.detach() for n, x in bound.tensors.items() if x.requires_grad}
    if bound.apply(u.detach(), False, learned).requires_grad:
        raise ValueError(
            "the operator uses a tensor that requires grad, which its gradient could not reach: "
            "make it a parameter or buffer of an nn.Module whose methods are the operator's "
            "functions, or detach it"
        )
    if not learned:
        return bound.tensors
    leaves = {name: x.requires_grad_() for name, x in learned.items()}
    seen = bound.apply(u.detach(), False, leaves)
    found: Sequence[Tensor | None] = [None] * len(leaves)
    if seen.requires_grad:
        found = torch.autograd.grad(seen, [*leaves.values()], seen.detach(), allow_unused=True)
    unused = {name for name, gradient in zip(leaves, found, strict=True) if gradient is None}
    return {name: x for name, x in bound.tensors.items() if name not in unused}
