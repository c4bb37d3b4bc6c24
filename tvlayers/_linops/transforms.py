"""Takes the transform of a regulariser as a user gives it, and fits it to the images of a call.

An operator comes with its measurement, from which the images follow. A transform comes with its
images. So this finds what it makes of them, and then treats it as the operator of that measurement.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support import torch_private
from .._support.checks import in_precision
from .adapters import as_operator, examined, known_of, measurement_between
from .bound import BoundOperator
from .calling import Function
from .layouts import Layout
from .measurement import Measurement, Side
from .modes import isolated
from .modules import owners_of
from .operator import Operator, functions_of
from .stacks import Stack


def checked_transform(given: Any, dims: int) -> nn.Module | Operator:
    """Return a module as it is, and anything else as an `Operator`."""
    if _is_plain_module(given):
        for name, _ in given.named_parameters():  # a bias of zero would pass a trial
            if name.rpartition(".")[2] == "bias":
                raise ValueError(
                    f"the transform is not linear, as it has the parameter {name!r}: use bias=False"
                )
        return given
    try:
        operator = as_operator(given, dims)
    except TypeError as error:
        message = str(error).replace("operator=", "").replace("operator must", "transform must")
        raise TypeError(message.replace("give tvlayers", "give an nn.Module, tvlayers")) from None
    if not operator.exact:
        raise ValueError("exact=False does not apply to a transform, which needs its true adjoint")
    return given if isinstance(given, nn.Module) else operator


def modules_of(transform: nn.Module | Operator) -> list[nn.Module]:
    """List the modules that hold a transform's tensors."""
    if isinstance(transform, nn.Module):
        return [transform]
    return owners_of((transform.forward, transform.adjoint))


def dims_of(given: Any) -> int:
    """Return the number of spatial axes that a transform shows it is for, or else 2."""
    if isinstance(given, Operator):
        return 1 if len(given.shape or ()) == 1 else 2
    modules = given.modules() if isinstance(given, nn.Module) else ()
    convolutions = (x for x in modules if isinstance(x, nn.Conv1d | nn.Conv2d | nn.Conv3d))
    return next((len(x.kernel_size) for x in convolutions), 2)


def _is_plain_module(given: Any) -> bool:
    """Tell whether a transform is a module that brings no adjoint along, and no deepinv physics."""
    return isinstance(given, nn.Module) and not (functions_of(given) or hasattr(given, "A"))


class _Output(NamedTuple):
    """What a transform makes of a batch of images."""

    shape: torch.Size
    dtype: torch.dtype
    stack: Stack | None = None  # if it comes in several parts
    by_parts: bool = False  # whether the transform takes only real images, and these are complex


def transform_of(given: nn.Module | Operator, image: Side) -> Measurement:
    """Check a transform, for images of the shape (batch, channels, *spatial).

    In a solve its result has the shape (samples, entries, sites, 1, ...). A result with only two
    axes counts as one entry at each of its sites.
    """
    u, dims = image.blank().reshape(image.shape), len(image.shape) - 2
    known, key = known_of(given), (image.shape, image.dtype)
    with torch.no_grad(), torch_private.without_transforms(), _named_in_errors():
        output = known["output", key] = known.get(("output", key)) or _output_of(given, u)
    bound = _bound(given, u, output.stack, output.by_parts)
    with torch.no_grad(), torch_private.without_transforms(), _named_in_errors():
        y = torch.zeros((), dtype=output.dtype, device=u.device).expand(output.shape)
        layout = Layout(u.shape, y.shape, u.shape, y.shape) if _is_plain_module(given) else None
        u, samples = examined(bound, y, dims, known, key, layout)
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
    return measurement_between(bound, u, y, replace(image, dtype=u.dtype), data, output.stack)


def with_one_sample(given: nn.Module | Operator, transform: Measurement) -> Measurement:
    """Add the transform of a single sample, unless it takes only whole batches."""
    image, known = transform.image, known_of(given)
    if image.working_shape[0] == 1 or ("whole", image.shape) in known:
        return transform
    shape = torch.Size([1, *image.shape[1:]])
    try:
        with torch.no_grad(), torch_private.without_transforms():
            one = transform_of(given, replace(image, shape=shape, working_shape=shape))
    except ValueError:
        known["whole", image.shape] = True
        return transform
    return replace(transform, one_sample=one)


@contextmanager
def _named_in_errors() -> Iterator[None]:
    """Name the transform in the errors of the checks that it shares with operators."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace("the operator", "the transform")) from error


def _bound(
    given: nn.Module | Operator, u: Tensor, stack: Stack | None = None, by_parts: bool = False
) -> BoundOperator:
    """Bind a transform to one call. A plain module then holds its tensors in the precision of u."""
    if isinstance(given, nn.Module) and _is_plain_module(given):
        operator = Operator(_ByParts(given) if by_parts else given, shape=u.shape)
        return BoundOperator(operator, stack, u.dtype, converts_tensors=True)
    operator = as_operator(given)
    precision = (operator.dtype or u.dtype).to_real()
    return BoundOperator(operator, stack, in_precision(u.new_empty(0), precision).dtype)


def _output_of(given: nn.Module | Operator, u: Tensor) -> _Output:
    """Try a transform on an image of zeros."""
    bound = _bound(given, u)
    shape = tuple(bound.operator.shape or u.shape)
    batch = u.shape[: max(u.ndim - len(shape), 0)]
    if (*batch, *shape) != u.shape:
        raise ValueError(
            f"the transform takes images of shape={shape}, but as (batch, channels, *spatial) "
            f"these have the shape {tuple(u.shape)}: check the data and dims"
        )
    if batch:  # its functions may be written for a batch of such images, or for one
        with suppress(ValueError):
            if (found := _tried(bound, (1, *shape), u.device)).shape[:1] == (1,):
                return found._replace(shape=batch + found.shape[1:])
    try:
        found = _tried(bound, shape, u.device)
    except ValueError:
        if not (u.is_complex() and _is_plain_module(given)):
            raise
        found = _tried(_bound(given, u, by_parts=True), shape, u.device)._replace(by_parts=True)
    return found._replace(shape=batch + found.shape)


def _tried(bound: BoundOperator, shape: tuple[int, ...], device: torch.device) -> _Output:
    forward, stacks = bound.holding({}, bound.operator.forward), list[Stack | None]([None])

    def joined(x: Any) -> Any:
        found = forward(x)
        if not (Stack.is_one(found) and len(found) > 1):  # mrpro returns a tuple of one
            return found
        stacks.append(stack := Stack.of(found))
        return stack.joined(found)

    try:
        with isolated(device):
            y = Function(joined, "forward")(torch.zeros(shape, dtype=bound.dtype, device=device))
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        raise ValueError(
            f"the transform does not take a {bound.dtype} tensor of shape {shape}: {error}"
        ) from error
    return _Output(y.shape, y.dtype, stacks[-1])


class _ByParts(nn.Module):
    """Extends a map of real images to complex ones."""

    def __init__(self, real: nn.Module) -> None:
        super().__init__()
        self.real = real

    def forward(self, u: Tensor) -> Tensor:
        return self.real(u.real) + 1j * self.real(u.imag)
