"""From the tensors of a call to the `Data` that a solve takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._linops.adapters import measurement_of, reflected_blur
from .._problem.convolution import is_symmetric
from .._solvers.choice import is_adaptive
from .._support.checks import check_axes, in_precision, working_dtype
from .._support.tensors import needs_grad
from . import shapes, slips
from .options import CALL_ARGUMENTS, Options, data_term_of
from .statement import Data
from .weights import guarded


def on_pixels(
    f: Tensor, tensors: Mapping[str, Tensor], options: Options, state: Sequence[Tensor]
) -> Data:
    shape, dims, mask, kernel = f.shape, options.dims, tensors.get("mask"), tensors.get("kernel")
    check_axes(f, dims)
    f = shapes.canonical(in_precision(f, working_dtype(f)), shape, dims)
    weights, direction = _on_image(tensors, shape, options)
    mask = None if mask is None else shapes.shape_mask(mask, shape, dims)
    kernel = None if kernel is None else shapes.shape_kernel(kernel, shape, dims)
    mirrors = options.kernel_boundary == "reflect" and f.numel()
    if kernel is not None and mirrors and not _is_fused(kernel, options, state):
        return Data(f, weights, mask, operator=reflected_blur(kernel, f), direction=direction)
    return Data(f, weights, mask, kernel, direction=direction)


def _is_fused(kernel: Tensor, options: Options, state: Sequence[Tensor]) -> bool:
    """Tell whether a mirrored blur can run in the cosine basis. Or else it is an operator.

    There a kernel would get only the symmetric part of its gradient. A fixed count keeps the
    iterates that it has with an operator, and a warm start the path of the solve that it resumes.
    """
    if options.boundary == "periodic" or options.solver == "multigrid" or not is_symmetric(kernel):
        return False
    if state:  # with an operator a state starts with a matrix
        return state[0].ndim > 2
    adaptive = is_adaptive(options.solver, options.iterations, options.tol, measured=True)
    return adaptive and not needs_grad([kernel])


def measured(
    y: Tensor, tensors: Mapping[str, Tensor], operator: Any, options: Options
) -> tuple[Tensor, Data]:
    """Return a stand-in with the shape and type of the result, and the data."""
    measurement = measurement_of(operator, y, options.dims)
    image, data, mask = measurement.image, measurement.data, tensors.get("mask")
    dtype = image.working_dtype.to_real()

    def folded(x: Tensor) -> Tensor:
        return shapes.folded(x.to(dtype), image.shape, image.working_shape, options)

    weights, direction = _on_image(tensors, image.shape, options)
    if mask is not None:
        mask = shapes.shape_measured_mask(mask.to(dtype), y.shape).reshape(data.working_shape)
    return torch.empty(image.shape, dtype=image.dtype, device="meta"), Data(
        f=y.to(data.working_dtype).reshape(data.working_shape),
        weights={name: folded(weight) for name, weight in weights.items()},
        mask=mask,
        operator=measurement,
        direction=tuple(map(folded, direction)),
    )


def _on_image(
    tensors: Mapping[str, Tensor], shape: Sequence[int], options: Options
) -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
    """Shape the weights and the direction."""
    weights = {
        name: shapes.shape_weight(name, weight, shape, options)
        for name, weight in tensors.items()
        if name not in CALL_ARGUMENTS
    }
    xi = tensors.get("direction")
    return weights, () if xi is None else shapes.shape_direction(xi, shape, options.dims)


def as_known(data: Data, options: Options) -> Data:
    """Take out what the mask hides, and check the rest."""
    data = _with_holes_filled(data)
    if not data_term_of(options).nonnegative:
        slips.not_finite(data.f)
        return data
    if data.f.is_complex():
        raise ValueError(f"fidelity={options.fidelity!r} needs real counts, but f is complex")
    return data._replace(f=guarded(f"with fidelity={options.fidelity!r}, f", data.f))


def _with_holes_filled(data: Data) -> Data:
    """Give f its image's mean where the mask is zero, and the mask no gradient there."""
    f, mask = data.f, data.mask
    if mask is None:
        return data
    hole, axes = (mask == 0).expand(f.shape), tuple(range(2, f.ndim))
    known = (~hole).sum(axes, keepdim=True).clamp(min=1)
    mean = f.masked_fill(hole, 0.0).sum(axes, keepdim=True) / known
    return data._replace(f=torch.where(hole, mean, f), mask=mask.masked_fill(mask == 0, 0.0))
