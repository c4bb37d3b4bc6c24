"""Takes the transform K of a regulariser as a user gives it, and fits it to the images of a call.

An operator comes with its measurement, from which the images follow. A transform comes with its
images. So this finds what it makes of them, and then treats it as the operator of that result.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support import torch_private
from .._support.checks import in_precision
from .adapters import as_operator, examined, known_of, map_between, remember
from .binding import Binding
from .calling import Caller
from .layouts import Layout
from .linear_map import LinearMap, Side
from .modes import isolated
from .modules import UserFunction, owners_of
from .operator import Operator, functions_of
from .stacks import Stack

Transform = nn.Module | Operator

_CONVOLUTIONS = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)


def checked_transform(given: Any, dims: int) -> Transform:
    """Return a module as it is, and anything else as an `Operator`."""
    if _is_plain_module(given):
        for name, parameter in given.named_parameters():
            if name.rpartition(".")[2] == "bias":  # one that is still zero would pass a trial
                raise ValueError(
                    f"the transform is not linear, as it has the parameter {name!r}: use bias=False"
                )
            if nn.parameter.is_lazy(parameter):
                raise ValueError(f"the transform's {name!r} has no shape yet: call it once first")
        return given
    try:
        operator = as_operator(given, dims)
    except TypeError as error:
        raise TypeError(
            "transform must be a linear nn.Module, tvlayers.Operator(function, shape=), "
            "tvlayers.Operator.from_matrix(matrix, shape), or a linear operator of deepinv or "
            f"mrpro, got {type(given).__name__}"
        ) from error
    if not operator.exact:
        raise ValueError("exact=False does not apply to a transform, which needs its true adjoint")
    return given if isinstance(given, nn.Module) else operator


def modules_of(given: Any) -> list[nn.Module]:
    """List the modules that hold a transform's tensors."""
    is_operator = isinstance(given, Operator)
    return owners_of((given.forward, given.adjoint) if is_operator else [given])


def _submodules(given: Any) -> list[nn.Module]:
    return [each for owner in modules_of(given) for each in owner.modules()]


def takes_vectors(given: Any) -> bool:
    """Tell whether a transform is an `Operator` for images with one axis, such as a graph's."""
    return isinstance(given, Operator) and len(given.shape or ()) == 1


def dims_of(given: Any) -> int | None:
    """Return the number of spatial axes, if a transform shows it."""
    if takes_vectors(given):
        return 1
    return next(
        (len(x.kernel_size) for x in _submodules(given) if isinstance(x, _CONVOLUTIONS)), None
    )


def _is_plain_module(given: Any) -> bool:
    """Tell whether a transform is a module that brings no adjoint along, and no deepinv physics."""
    return isinstance(given, nn.Module) and not (functions_of(given) or hasattr(given, "A"))


class _Output(NamedTuple):
    """What a transform makes of a batch of images."""

    shape: torch.Size
    dtype: torch.dtype
    stack: Stack | None = None  # if it comes in several parts
    by_parts: bool = False  # whether the transform takes only real images, and these are complex


@dataclass
class _Findings:
    """What the first call with a transform and a shape has found, for later ones."""

    output: _Output
    examination: dict[Hashable, Any] = field(default_factory=dict)  # `examined` fills it
    takes_one_sample: bool = True  # until a trial has failed


def transform_of(given: Transform, image: Side) -> LinearMap:
    """Check a transform, for images of the shape (batch, channels, *spatial).

    In a solve its result has the shape (samples, entries, sites, 1, ...), with as many axes as the
    image, since one program runs on both. A result of the shape (batch, n) has one entry at each
    of n sites.
    """
    u, dims = image.blank().reshape(image.shape), len(image.shape) - 2
    findings = _findings_for(given, u)
    output = findings.output
    binding = _for_call(given, u, output.stack, output.by_parts)
    with torch.no_grad(), torch_private.without_transforms():
        y = torch.zeros((), dtype=output.dtype, device=u.device).expand(output.shape)
        layout = Layout(u.shape, y.shape, u.shape, y.shape) if _is_plain_module(given) else None
        u, samples = examined(binding, y, dims, findings.examination, None, layout)
    if u.shape != image.shape or y.ndim < 2 or not samples == len(y) == len(u):
        raise ValueError(
            "the transform must take each sample on its own, from (batch, channels, *spatial) to "
            f"(batch, entries, *sites), but it takes {tuple(image.shape)} to {tuple(y.shape)}, "
            f"its adjoint gives {tuple(u.shape)}, and it keeps {samples} sample(s) apart"
        )
    sites, samples = math.prod(y.shape[2:] or y.shape[1:]), image.working_shape[0]
    shape = torch.Size([samples, y.numel() // samples // sites, sites, *[1] * (dims - 1)])
    dtype = in_precision(y.new_empty(0), image.dtype.to_real()).dtype
    data = Side(y.shape, y.dtype, shape, dtype, y.device)
    return map_between(binding, u, y, replace(image, dtype=u.dtype), data, output.stack)


def with_one_sample(given: Transform, transform: LinearMap) -> LinearMap:
    """Add the transform of a single sample, unless it takes only whole batches."""
    image = transform.domain
    if image.working_shape[0] == 1:
        return transform
    findings = _findings_for(given, image.blank().reshape(image.shape))
    if not findings.takes_one_sample:
        return transform
    shape = torch.Size([1, *image.shape[1:]])
    try:
        with torch.no_grad(), torch_private.without_transforms():
            one = transform_of(given, replace(image, shape=shape, working_shape=shape))
    except ValueError:  # the batch has passed the same checks, so its size is the cause
        findings.takes_one_sample = False
        return transform
    return replace(transform, one_sample=one)


def _findings_for(given: Transform, u: Tensor) -> _Findings:
    """Look a transform up. A module whose layers, settings or mode have changed counts as new."""
    settings = tuple((type(x), x.training, x.extra_repr()) for x in _submodules(given))
    known = known_of(given)
    key: Any = u.shape, u.dtype, settings
    if key not in known:
        with torch.no_grad(), torch_private.without_transforms():
            remember(known, key, _Findings(_output_of(given, u)))
    return known[key]


def _for_call(
    given: Transform, u: Tensor, stack: Stack | None = None, by_parts: bool = False
) -> Binding:
    """Bind a transform to one call. A plain module then holds its tensors in the precision of u."""
    if isinstance(given, nn.Module) and _is_plain_module(given):
        operator = Operator(_ByParts(given) if by_parts else given, shape=u.shape)
        return Binding(operator, stack, "transform", u.dtype, converts_tensors=True)
    operator = as_operator(given)
    dtype = in_precision(u.new_empty(0), (operator.dtype or u.dtype).to_real()).dtype
    return Binding(operator, stack, "transform", dtype)


def _output_of(given: Transform, u: Tensor) -> _Output:
    """Try a transform on an image of zeros."""
    binding = _for_call(given, u)
    shape = tuple(binding.operator.shape or u.shape)
    batch = u.shape[: max(u.ndim - len(shape), 0)]
    if (*batch, *shape) != u.shape:
        cure = "put the channels first, as x.T does" if shape == u.shape[-2:-1] else "check dims"
        raise ValueError(
            f"the transform takes images of shape={shape}, but as (batch, channels, *spatial) "
            f"these have the shape {tuple(u.shape)}: {cure}"
        )
    if batch:  # its functions may be written for a batch of such images, or for one
        with suppress(ValueError):
            if (found := _tried(binding, (1, *shape), u.device)).shape[:1] == (1,):
                return found._replace(shape=batch + found.shape[1:])
    try:
        found = _tried(binding, shape, u.device)
    except ValueError:
        if not (u.is_complex() and _is_plain_module(given)):
            raise
        found = _tried(_for_call(given, u, by_parts=True), shape, u.device)._replace(by_parts=True)
    return found._replace(shape=batch + found.shape)


def _tried(binding: Binding, shape: tuple[int, ...], device: torch.device) -> _Output:
    forward = _InOnePiece(binding.holding({}, binding.operator.forward))
    try:
        with isolated(device):
            y = Caller(forward, "forward")(torch.zeros(shape, dtype=binding.dtype, device=device))
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        raise ValueError(
            f"the transform does not take a {binding.dtype} tensor of shape {shape}: {error}"
        ) from error
    return _Output(y.shape, y.dtype, forward.stack)


@dataclass
class _InOnePiece:
    """Joins the parts of a function's result, if it has several, and notes how."""

    function: UserFunction
    stack: Stack | None = None

    def __call__(self, x: Any) -> Any:
        found = self.function(x)
        if not (Stack.is_one(found) and len(found) > 1):  # mrpro returns a tuple of one
            return found
        self.stack = Stack.of(found)
        return self.stack.joined(found)


class _ByParts(nn.Module):
    """Extends a map of real images to complex ones."""

    def __init__(self, real: nn.Module) -> None:
        super().__init__()
        self.real = real

    def forward(self, u: Tensor) -> Tensor:
        return self.real(u.real) + 1j * self.real(u.imag)
