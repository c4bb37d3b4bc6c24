"""From the tensors of a call to the `Data` that a solve takes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._linops.adapters import measurement_of, reflected_blur
from .._linops.linear_map import LinearMap
from .._problem.convolution import is_symmetric
from .._problem.keys import COUNTS
from .._solvers.choice import is_adaptive
from .._support import constants, torch_private
from .._support.checks import check_axes, in_precision, working_dtype
from .._support.notices import warn
from .._support.tensors import Tensors
from . import shapes, usage_warnings
from .bounds import UNBOUNDED, checked_sides
from .options import Options, data_term_of, has_fixed_count
from .statement import Data
from .weights import SIDES, checked_counts


def on_pixels(
    f: Tensor, weights: Tensors, given: Tensors, options: Options, state: Sequence[Tensor]
) -> tuple[Tensor, Data]:
    """Return a stand-in with the shape and type of the result, and the data."""
    image, shape, dims = f, f.shape, options.dims
    check_axes(f, dims)
    data = Data(shapes.canonical(in_precision(f, working_dtype(f)), shape, dims), {})
    if "mask" in given:
        data = data._replace(mask=shapes.shape_mask(given["mask"], shape, dims))
    if "background" in given:
        background = shapes.shape_like("background", given["background"], shape, "that of f")
        data = data._replace(background=shapes.canonical(background, shape, dims))
    if "coefficients" in given:
        if f.is_complex():
            raise ValueError("coefficients need a real f: give its two parts a channel each")
        matrix = shapes.shape_coefficients(given["coefficients"], shape, dims)
        data = data._replace(coefficients=matrix)
        image = f.new_empty(()).expand(*shape[: -dims - 1], matrix.shape[2], *shape[-dims:])
    if "kernel" in given:
        kernel = shapes.shape_kernel(given["kernel"], shape, options)
        mirrors = options.kernel_boundary == "reflect" and f.numel()
        if (fused := _fused(kernel, options, state) if mirrors else kernel) is None:
            refuse_tracers(f, "kernel_boundary='reflect' and frozen steps or a learned kernel")
            data = data._replace(operator=reflected_blur(kernel, data.f))
        else:
            data = data._replace(kernel=fused)
    return image, _on_image(data, weights, given, image, options)


def refuse_tracers(f: Tensor, what: str) -> None:
    if torch_private.is_tracing() or torch_private.inner_tensor(f).is_meta:
        raise RuntimeError(
            f"a solve with {what} calls Python in each iteration, so it runs eagerly, on real "
            "tensors: it cannot be exported or traced"
        )


def _fused(kernel: Tensor, options: Options, state: Sequence[Tensor]) -> Tensor | None:
    """Return the kernel of a mirrored blur that runs in the cosine basis, or None for an operator.

    In that basis a kernel gets only the symmetric part of its gradient. A fixed count keeps the
    iterates that it has with an operator, and a warm start the path of the solve that it resumes.
    Where the kernel may not be read, a warm start with one that is not symmetric gives NaN.
    """
    if options.boundary == "periodic" or options.solver == "multigrid":
        return None
    if state:  # with an operator a state starts with a matrix
        suits = state[0].ndim > 2
    else:
        adaptive = is_adaptive(options.solver, options.iterations, options.tol, has_operator=True)
        suits = adaptive and not torch_private.is_differentiated(kernel)
    if suits and torch_private.is_tracing():  # so the traced program has to check
        message = "an exported solve with kernel_boundary='reflect' needs a symmetric kernel"
        torch_private.assert_in_graph(is_symmetric(kernel), message)
        return kernel
    if not suits or torch_private.is_batched(kernel):
        return None
    if _may_read(kernel, options):
        return kernel if is_symmetric(kernel) else None
    # An operator is right for any kernel, but cannot resume this state.
    return kernel.where(is_symmetric(kernel), torch.nan) if state else None


def _may_read(x: Tensor, options: Options) -> bool:
    """Tell whether the values of a tensor may decide which kernels a call runs.

    A fixed count does not wait for a GPU, and a warm-up must take the kernels of its capture.
    """
    if (values := torch_private.unwrapped(x)) is None or constants.is_on_side_stream(values):
        return False
    with torch_private.without_transforms():
        return not has_fixed_count(options) or torch_private.is_readable(values)


def measured(
    y: Tensor, weights: Tensors, given: Tensors, operator: Any, options: Options
) -> tuple[Tensor, Data]:
    """Do the same for a measurement."""
    measurement = measurement_of(operator, y, options.dims)
    side, dtype = measurement.domain, measurement.domain.working_dtype.to_real()
    image = torch.empty(side.shape, dtype=side.dtype, device="meta")

    def like_y(x: Tensor) -> Tensor:
        return in_precision(x, dtype).expand(y.shape).reshape(measurement.codomain.working_shape)

    def folded(x: Tensor) -> Tensor:
        return shapes.folded(in_precision(x, dtype), side.shape, side.working_shape, options)

    data = _on_image(Data(like_y(y), {}, operator=measurement), weights, given, image, options)
    if "mask" in given:
        data = data._replace(mask=like_y(shapes.shape_measured_mask(given["mask"], y.shape)))
    if "background" in given:
        background = shapes.shape_like("background", given["background"], y.shape, "that of y")
        data = data._replace(background=like_y(background))
    elif data_term_of(options).nonnegative and not options.iterations:
        data = _without_stray_counts(data, measurement)
    return image, data._replace(
        weights={name: folded(weight) for name, weight in data.weights.items()},
        direction=tuple(map(folded, data.direction)),
        guess=None if data.guess is None else folded(data.guess),
        bounds=data.bounds and tuple(None if x is None else folded(x) for x in data.bounds),
    )


def _without_stray_counts(data: Data, measurement: LinearMap) -> Data:
    """Mask counts that no image can explain. They make every energy infinite, so no solve ends."""
    if data.f.is_complex() or not data.f.numel() or not torch_private.can_look(data.f):
        return data
    trust = torch.ones_like(data.f) if data.mask is None else data.mask
    stray = (data.f > 0) & (trust > 0) & ~measurement.reached()
    if count := int(stray.sum()):
        warn(
            f"y has counts in {count} measurement(s) that do not depend on the image, and they are "
            "left out: give scatter or dark counts as background=, or a mask that is zero there"
        )
        return data._replace(mask=trust.masked_fill(stray, 0.0))
    return data


def _on_image(
    data: Data, weights: Tensors, given: Tensors, image: Tensor, options: Options
) -> Data:
    """Add the weights, the direction, the bounds and the image to start from."""
    shape, dims = image.shape, options.dims
    shaped = {name: shapes.shape_weight(name, x, shape, options) for name, x in weights.items()}
    data = data._replace(weights=shaped)
    if "direction" in given:
        data = data._replace(direction=shapes.shape_direction(given["direction"], shape, dims))
    if not given.keys().isdisjoint((*SIDES, UNBOUNDED)):
        sides = (shapes.shape_bound(given[n], shape, dims) if n in given else None for n in SIDES)
        data = data._replace(bounds=tuple(sides))
    if (guess := given.get("init")) is None:
        return data
    if guess.shape != shape or guess.is_complex() > image.is_complex():
        raise ValueError(
            f"init must be like the result, a {image.dtype} tensor of shape {tuple(shape)}, but is "
            f"{guess.dtype} of shape {tuple(guess.shape)}"
        )
    guess = shapes.canonical(guess, shape, dims)
    return data._replace(guess=guess if options.mode == "smooth" else 2 * data.f - guess)


def as_known(data: Data, options: Options) -> Data:
    """Take out what the mask hides and the background, and check the rest."""
    f, mask, background = data.f, data.mask, data.background
    if background is not None and background.is_complex() > f.is_complex():
        raise ValueError("background is complex, but the data are real")
    maps = data.operator, data.coefficients, data.transform
    if not options.couple_channels and all(each is None for each in maps):
        usage_warnings.uncoupled_probabilities(f)
    if not data_term_of(options).nonnegative:
        f = _with_holes_filled(f if background is None else f - background, mask)
        usage_warnings.not_finite(f, "f" if background is None else "f - background")
    elif f.is_complex():
        raise ValueError(f"fidelity={options.fidelity!r} needs real counts, but f is complex")
    else:
        f = checked_counts(_with_holes_filled(f, mask), options)
        if background is not None:
            data, f = data._replace(numbers={COUNTS: f}), _with_holes_filled(f - background, mask)
            usage_warnings.not_finite(f, "f - background")
    # So the mask has no gradient where it is zero.
    mask = None if mask is None else mask.masked_fill(mask == 0, 0.0)
    if data.coefficients is not None:
        data = data._replace(coefficients=_known_coefficients(data.coefficients, mask))
    if data.bounds is not None:
        data = data._replace(bounds=checked_sides(data.bounds, options))
    if data.guess is not None and has_fixed_count(options):  # else see `at_image`
        data = data._replace(guess=_known_guess(data, f))
    return data._replace(f=f, mask=mask, background=None)


def _known_guess(data: Data, filled: Tensor) -> Tensor:
    """Return the start of a fixed count. Where that is NaN in a hole, take the `filled` data."""
    guess = data.guess
    assert guess is not None
    if data.mask is not None and data.operator is None and data.coefficients is None:
        hole = data.mask == 0
        guess = torch.where(hole & ~guess.isfinite(), filled, guess)
        usage_warnings.start_without_data(guess, data.f, filled, hole)
    usage_warnings.not_finite(
        guess, "init", cure="fill those pixels, as init.nan_to_num(0, 0, 0) does"
    )
    return guess


def _with_holes_filled(f: Tensor, mask: Tensor | None) -> Tensor:
    """Give f its image's mean where the mask is zero."""
    if mask is None:
        return f
    hole = mask == 0
    return torch.where(hole, known_means(f, hole), f)


def known_means(f: Tensor, hole: Tensor) -> Tensor:
    """Return the mean of each plane of f outside its holes, or zero if it is all holes."""
    hole, axes = hole.expand(f.shape), tuple(range(2, f.ndim))
    return f.masked_fill(hole, 0.0).sum(axes, True) / (~hole).sum(axes, True).clamp(min=1)


def _known_coefficients(matrix: Tensor, mask: Tensor | None) -> Tensor:
    if not torch_private.is_readable(matrix) or matrix.detach().sum().isfinite():
        return matrix
    matrix = matrix if mask is None else torch.where(mask.unsqueeze(2) == 0, 0.0, matrix)
    if not matrix.isfinite().all():
        raise ValueError("coefficients must be finite wherever the mask is not zero")
    return matrix
