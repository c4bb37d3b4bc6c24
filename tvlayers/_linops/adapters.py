"""Takes an operator as a user gives it, checks it, and finds the images that it measures."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._support import torch_private
from .._support.checks import check_axes, fitting, in_precision, working_dtype
from .._support.tensors import detached
from . import preconditioners
from .binding import Binding
from .blur import ReflectedBlur
from .checks import Examination, applied, reach_of
from .fingerprint import Fingerprint
from .layouts import Layout
from .linear_map import LinearMap, Side
from .matrices import is_matrix
from .operator import Operator, functions_of
from .stacks import Stack, Stacked

KEPT_SHAPES = 256


class _Findings(NamedTuple):
    layout: Layout | None
    samples: int  # that the operator keeps apart
    gain: float  # of an approximate adjoint


# The checks read values, which waits for a GPU. So each operator has them once per shape.
_findings: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()


def as_operator(given: Any, dims: int = 2) -> Operator:
    if isinstance(given, Operator):
        return given
    if is_matrix(given):
        shape = getattr(given, "dims", given.shape[1:])  # PyLops knows that of its images
        if len(given.shape) == 2 and len(shape) >= dims:
            return Operator.from_matrix(given, shape)
        raise TypeError(
            "a matrix does not tell the shape of its images: give "
            "operator=tvlayers.Operator.from_matrix(matrix, shape)"
        )
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(callable, given)):
        if not any(map(functions_of, given)):  # or else they are two operators
            return Operator(*given)
    elif functions_of(given):
        return Operator(given)
    if hasattr(given, "A") and hasattr(given, "noise_model"):
        raise TypeError(
            f"{type(given).__name__} is a nonlinear physics: it has no A_adjoint, and the layers "
            "need a linear operator"
        )
    raise TypeError(
        f"operator must be linear and have an adjoint, got {type(given).__name__}: give "
        "tvlayers.Operator(forward, adjoint), or tvlayers.Operator(forward, shape=) to have the "
        "adjoint derived, or a deepinv LinearPhysics or an mrpro LinearOperator"
    )


def measurement_of(given: Any, y: Tensor, dims: int) -> LinearMap:
    """Check a user's operator, and find the shapes of its images and measurements.

    The first axis is the batch if y and the image share it, and the operator keeps it apart.
    """
    given, stack = given if isinstance(given, Stacked) else (given, None)
    binding = Binding(as_operator(given, dims), stack)
    with torch.no_grad(), torch_private.without_transforms():
        blank = torch.zeros((), dtype=y.dtype, device=y.device).expand(y.shape)
        key = y.shape, y.dtype, dims, stack
        u, samples = examined(binding, blank, dims, known_of(given), key)
    dtype = working_dtype(u)

    def side(x: Tensor, last: Sequence[int]) -> Side:
        shape = torch.Size([samples, x.numel() // samples // math.prod(last), *last])
        return Side(x.shape, x.dtype, shape, in_precision(x.new_empty(0), dtype).dtype, x.device)

    image, data = side(u, u.shape[-dims:]), side(y, [*[1] * (dims - 1), y.numel() // samples])
    return map_between(binding, u, y, image, data, stack)


def map_between(
    binding: Binding, u: Tensor, y: Tensor, image: Side, data: Side, stack: Stack | None
) -> LinearMap:
    """Complete an operator that has been `examined` for the image u and the measurement y."""
    dtype = image.working_dtype.to_real()
    if norm := binding.operator.norm:
        fitting("norm or its inverse", max(norm, 1 / norm), dtype)
    linear = LinearMap(binding, _depended_on(binding, u), image, data, Fingerprint())
    if (factors := binding.operator.preconditioner) is None:
        return linear
    if isinstance(factors, str):
        factors = preconditioners.from_row_sums(linear, image.blank())
    else:
        factors = preconditioners.fitted(factors, y, stack).to(dtype).reshape(data.working_shape)
    return replace(linear, preconditioner=factors)


def reflected_blur(kernel: Tensor, f: Tensor) -> LinearMap:
    blur = ReflectedBlur(kernel, f.shape[2:])
    side = Side(f.shape, f.dtype, f.shape, f.dtype, f.device)
    binding = Binding(Operator(blur, blur.adjoint))
    return LinearMap(binding, binding.tensors, side, side)


def known_of(given: Any) -> dict[Hashable, Any]:
    """Return what earlier calls found. Of some objects nothing can be remembered."""
    try:
        return {} if isinstance(given, Tensor) else _findings.setdefault(given, {})
    except TypeError:
        return {}


def remember(known: dict[Hashable, Any], key: Hashable, findings: Any) -> None:
    if len(known) >= KEPT_SHAPES:
        known.clear()
    known[key] = findings


def examined(
    binding: Binding,
    y: Tensor,
    dims: int,
    known: dict[Hashable, Any],
    key: Hashable,
    layout: Layout | None = None,
) -> tuple[Tensor, int]:
    """Make the operator ready for y. Return a blank image, and the count of separate samples.

    A `layout` that is not given is found by trial.
    """
    nothing = ValueError(f"y of shape {tuple(y.shape)} leaves nothing to reconstruct")
    if y.numel() == 0:
        raise nothing
    found = known.get(key)
    layout = binding.fit(y, found.layout if found else layout)
    u = applied(binding, torch.zeros_like(y), adjoint=True)
    working_dtype(u, "adjoint(y)")
    check_axes(u, dims, "adjoint(y)")
    if u.numel() == 0:
        raise nothing
    if not binding.operator.exact:
        binding.reach = reach_of(binding, y)
    if found is None:
        samples = len(u) if u.ndim > dims + 1 and y.shape[:1] == u.shape[:1] else 1
        examination = Examination(binding, u, y)
        samples = samples if examination.keeps_apart(samples) else 1
        remember(known, key, found := _Findings(layout, samples, examination.adjoint_gain()))
    binding.gain = found.gain
    return u, found.samples


def _depended_on(binding: Binding, u: Tensor) -> dict[str, Tensor]:
    """Return the modules' tensors, but for learned ones that the operator does not use."""
    if not torch_private.is_eager([u]):
        _refuse_hidden_derivatives(binding, u)
        return binding.tensors
    if not torch.is_grad_enabled():
        return binding.tensors
    learned = {n: x.detach() for n, x in binding.tensors.items() if x.requires_grad}
    if binding.apply(u, False, binding.tensors | learned).requires_grad:
        raise _unreachable()
    if not learned:
        return binding.tensors
    leaves = {name: x.requires_grad_() for name, x in learned.items()}
    seen = binding.apply(u, False, binding.tensors | leaves)
    found: Sequence[Tensor | None] = [None] * len(leaves)
    if seen.requires_grad:
        found = torch.autograd.grad(seen, [*leaves.values()], seen.detach(), allow_unused=True)
    unused = {name for name, gradient in zip(leaves, found, strict=True) if gradient is None}
    return {name: x for name, x in binding.tensors.items() if name not in unused}


def _refuse_hidden_derivatives(binding: Binding, u: Tensor) -> None:
    """Under torch.func or forward mode, refuse functions that hold a differentiated tensor."""
    try:
        seen = binding.apply(u.detach(), False, detached(binding.tensors))
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:  # it leaves torch, and so cannot hand a derivative on
        return
    if seen.requires_grad or forward_ad.unpack_dual(seen).tangent is not None:
        raise _unreachable()


def _unreachable() -> ValueError:
    return ValueError(
        "the operator uses a tensor that requires grad, which its gradient could not reach: "
        "make it a parameter or buffer of an nn.Module whose methods are the operator's "
        "functions, or detach it"
    )
