"""One call, from the user's tensors to the user's results: check, shape, solve, restore.

Under torch.compile and torch.export all of it sits behind one composite operator. Dynamo then
sees a single call, and the stages after it trace straight through to the solve's own operators.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support import torch_private
from .._support.checks import working_dtype
from .._support.notices import one_call
from .._support.tensors import is_finite, savable, squared
from .._torch.ops import define_composite
from . import shapes
from .arguments import as_known, measured, on_pixels, refuse_tracers
from .bounds import UNBOUNDED, as_tensors
from .minimise import seen
from .model import REVISION, Model, model_named
from .options import CALL_ARGUMENTS, check_takes_bounds, has_fixed_count
from .sites import with_transform
from .solution import Certificate, Solution
from .statement import Data, Minimiser
from .warm import is_same, misfit_start
from .weights import SIDES, as_tensor, spread_axes

_EARLIER = "_earlier"  # among the tensors, the data that a solution to start from belongs to
TRANSFORM_ARGUMENT = "_transform"  # among the arguments of a call; no weight can have this name


class ModelName(NamedTuple):
    """A `Model` as its class's key and its keywords in a literal, which Dynamo can build."""

    key: str
    literal: str
    revision: int = REVISION


def call(
    model: Model | ModelName,
    f: Tensor,
    arguments: Mapping[str, Any],
    init: Solution | Tensor | None = None,
    certify: bool = False,
) -> list[Tensor]:
    """Return [u], or with `certify` all that `Solution` is made of.

    `arguments` are the weights, and the bounds and those of CALL_ARGUMENTS, which may be None.
    A model with a transform adds that.
    """
    maps = operator, transform = arguments.get("operator"), arguments.get(TRANSFORM_ARGUMENT)
    dtype, device = working_dtype(f), f.device
    tensors = {
        name: as_tensor(name, value, dtype, device)
        for name, value in spread_axes(arguments).items()
        if name not in ("operator", "bounds", TRANSFORM_ARGUMENT)
        and (value is not None or name not in CALL_ARGUMENTS)
    }
    if arguments.get("bounds") is not None:
        tensors |= as_tensors(arguments["bounds"], dtype, device)
    state, origin = [], ""
    if isinstance(init, Tensor):
        working_dtype(init, "init")
        tensors["init"] = as_tensor("init", init, dtype, device)
    elif init is not None:
        if not isinstance(init, Solution):
            raise TypeError(
                f"init must be a tensor or a Solution from solve(), got {type(init).__name__}"
            )
        if not init._state:
            raise ValueError("init holds no solver's state: it must come from solve()")
        state, origin = list(init._state), init._origin
        if torch_private.has_values(state):
            state = list(map(savable, state))
        if operator is None and init.u.shape == init.residual.shape == f.shape:
            tensors[_EARLIER] = (init.u + init.residual).detach()
    if torch.compiler.is_compiling():
        # Only its values tell whether a mirrored kernel needs Python. An export assumes not.
        mirrors = "'reflect'" in model.literal and not torch.compiler.is_exporting()
        if operator is not None or transform is not None or mirrors:
            eagerly = torch.compiler.disable(_eagerly)
            return eagerly(model.key, model.literal, f, tensors, state, origin, certify, *maps)
        names, values = " ".join(tensors), list(tensors.values())
        return torch.ops.tvlayers.solve(
            model.key, model.literal, f, names, values, state, origin, certify, model.revision
        )
    assert isinstance(model, Model)
    return _run(model, f, tensors, state, origin, certify, *maps)


def _eagerly(key: str, literal: str, *arguments: Any) -> list[Tensor]:
    return _run(model_named(key, literal), *arguments)


def _run(
    model: Model,
    f: Tensor,
    tensors: dict[str, Tensor],
    state: Sequence[Tensor],
    origin: str,
    certify: bool,
    operator: Any = None,
    transform: Any = None,
) -> list[Tensor]:
    options, dims = model.options, model.options.dims

    # Check.
    given = {name: x for name, x in tensors.items() if name in model.call_arguments}
    bounds = {name: tensors[name] for name in (*SIDES, UNBOUNDED) if name in tensors}
    weights = {n: x for n, x in tensors.items() if n not in (*given, *bounds, _EARLIER)}
    model.check_per_axis(weights)
    _check_arguments(model, [*given, *["operator"] * (operator is not None)], origin)
    if bounds and UNBOUNDED not in bounds:
        model.refuse(["bounds"])
        check_takes_bounds(options)
    given |= bounds
    if operator is not None or transform is not None:
        refuse_tracers(f, "an operator" if transform is None else "a transform")

    # Shape.
    on_image = weights if transform is None else {}
    if operator is None:
        image, data = on_pixels(f, on_image, given, options, state)
    else:
        image, data = measured(f, on_image, given, operator, options)
    if transform is not None:
        data = with_transform(data, transform, weights, image.shape, options)
    signal = data.f if data.background is None else data.f - data.background
    if state:
        earlier = tensors.get(_EARLIER) if f.numel() else None
        same = None if earlier is None else is_same(f, signal, earlier, dims)
        data = data._replace(start=iter(state), same=same)

    # Solve.
    if f.numel() == 0:
        found = _nothing(data)
        parts = model.blank_parts(found.u)
    else:
        with one_call():
            data = as_known(data, options)
            found = model.kind._minimise(model, data, certify)
        parts = model.kind.parts(found.u, **found.unknowns) if certify else {}
        if data.start is not None and next(data.start, None) is not None:
            raise misfit_start()
    u = found.u if options.mode == "smooth" else 2 * signal - found.u
    _check_finite(model, data, state, u if u.dtype == image.dtype else u.to(image.dtype))

    # Restore.
    if not certify:
        return [shapes.like_input(u, image, dims)]
    assert found.certificate is not None
    certificate, batch = found.certificate, image.shape[: max(0, image.ndim - dims - 1)]
    residual = signal - (seen(model, data, u) if image is not f else u)
    if data.mask is not None:
        residual = residual.masked_fill((data.mask == 0) & ~signal.isfinite(), 0.0)
    if image.dtype != u.dtype:
        rounding = squared(u.to(image.dtype).to(u.dtype) - u).detach().flatten(1).mean(1).sqrt()
        certificate = certificate._replace(error_bound=certificate.error_bound + rounding)
    if operator is not None and len(u) != math.prod(batch):
        batch = batch[: len(u) > 1]
    return [
        shapes.like_input(u, image, dims),
        residual.reshape(f.shape).to(f.dtype),
        *(figure.reshape(batch) for figure in certificate[:-1]),
        *(shapes.like_input(part, image, dims) for part in parts.values()),
        *found.state,
        certificate.error_estimate.reshape(batch),  # last, as exported programs count the others
    ]


def _check_arguments(model: Model, given: Sequence[str], origin: str) -> None:
    """Refuse what does not go together. `origin` is that of the solution to start from, if any."""
    options = model.options
    model.refuse(given)
    if origin and origin != model.origin:
        raise ValueError(f"init must come from {model.origin}, but comes from {origin}")
    if origin or "init" in given:
        if options.solver == "direct":
            raise ValueError("init does not apply to solver='direct', which is exact")
        if options.bregman:
            raise ValueError("init does not apply with bregman, whose rounds each have other data")
    if "init" in given and options.solver in ("fista", "chambolle", "multigrid"):
        start = "coarser grids" if options.solver == "multigrid" else "its dual alone"
        raise ValueError(
            f"an image as init does not apply to solver={options.solver!r}, which starts from "
            f"{start}: use 'auto'"
        )
    if options.mode == "sharpen" and {*given} - {"direction", "init"}:
        raise ValueError(
            "mode='sharpen' does not apply with a mask or a kernel or an operator, nor with "
            "coefficients or a background"
        )
    maps = [name for name in ("kernel", "coefficients", "operator") if name in given]
    if maps[1:]:
        other = "an operator" if maps[1] == "operator" else maps[1]
        part = "blur" if maps[0] == "kernel" else "mixing"
        raise ValueError(
            f"{maps[0]} does not apply with {other}: make the {part} a part of one operator"
        )
    if options.kernel_boundary == "reflect" and "kernel" not in given:
        raise ValueError("kernel_boundary applies only to a call with a kernel")


def _check_finite(model: Model, data: Data, state: Sequence[Tensor], u: Tensor) -> None:
    """Refuse a sample that is NaN or infinite although all that went into it is finite.

    A fixed count does not wait for a GPU, and so goes unchecked there.
    """
    options = model.options
    looks = torch_private.is_readable if has_fixed_count(options) else torch_private.can_look
    if not looks(u) or is_finite(u):
        return
    if not has_fixed_count(options):  # such a call leaves out what is not finite in its start
        data = data._replace(guess=None)
    failed = ~u.isfinite().flatten(1).all(1)
    for x in (*data.tensors, *state):
        finite = x.isfinite().reshape(len(x), -1).all(1) if x.ndim else x.isfinite()
        failed &= (finite if finite.shape == failed.shape else finite.all()).to(u.device)
    if not failed.any():
        return
    if data.operator is not None:
        raise ValueError(
            "the solve has diverged to NaN or infinity. Check that the operator is linear, that "
            "its tensors are finite and that its adjoint is close, or give Operator a larger norm="
        )
    if data.transform is not None:
        raise ValueError("the solve has given NaN or infinity: are the transform's tensors finite?")
    own = [f"{n}={x:g}" for n, x in model.constants.items() if isinstance(x, float)]
    names = ", ".join([*model.kind._data_weights, *own, f"spacing={options.grid.spacing}"])
    raise ValueError(
        f"{model.kind.__name__} overflows {u.dtype} with these data and its {names}: choose less "
        f"extreme values{'' if u.dtype.to_real() is torch.float64 else ', or use float64'}"
    )


def _nothing(data: Data) -> Minimiser:
    """Answer for an empty f. The weights get zero gradients, which DDP waits for."""
    zero = data.f.real.new_zeros(data.f.shape[:1])
    certificate = Certificate(zero, zero, zero, zero.long(), zero == 0, zero)
    u = data.image + 0 * sum(each.sum() for each in data.tensors)
    return Minimiser(u, {}, certificate, [zero])


def _solve(
    key: str,
    literal: str,
    f: Tensor,
    names: str,
    tensors: list[Tensor],
    state: list[Tensor],
    origin: str,
    certify: bool,
    revision: int,
) -> list[Tensor]:
    named = dict(zip(names.split(), tensors, strict=True))
    return _run(model_named(key, literal), f, named, state, origin, certify)


# Exported programs hold this schema, the names of its arguments too.
define_composite(
    "solve(str model, str keywords, Tensor f, str names, Tensor[] tensors, Tensor[] warm,"
    " str origin, bool full, int revision) -> Tensor[]",
    _solve,
)
