"""The four commands, each from a job to its pictures and a line on what was done."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch.nn.functional import pad

from .._problem.convolution import is_symmetric
from . import automatic, layers, learned, results
from .arguments import LEARNED
from .automatic import AutomaticWeight
from .files import FileError, Picture
from .gaps import FILLING_WEIGHT, solve_around_gaps
from .job import Job
from .pieces import solve_in_pieces
from .scaled import Scaled, scale

Result = tuple[list[Picture], str]

_CONTEXT = 8  # pixels
_USUAL_WEIGHTS = 2e-4, 10.0  # for denoising; beyond these the units were probably mistaken


def carry_out(job: Job) -> Result:
    command = {"denoise": denoise, "deblur": deblur, "inpaint": inpaint, "decompose": decompose}
    try:
        with torch.no_grad():
            pictures, summary = command[job.arguments.command](job)
    except (MemoryError, torch.OutOfMemoryError):
        raise FileError(job.source, "does not fit in memory") from None
    except (ValueError, RuntimeError) as error:  # the layers' own checks, and torch's allocator
        raise FileError(job.source, f"cannot be solved: {error}") from error
    if job.gaps.any():
        summary += f"; {100 * job.gaps.mean():.3g}% is no-data and stays as it is"
    return pictures, summary


def denoise(job: Job) -> Result:
    if job.arguments.model == LEARNED:
        return learned.denoise(job)
    data = scale(job)
    layer, how, profile = _weighted(job, data, partial(automatic.for_denoising, job=job, data=data))
    summary = layers.describe(layer, job, data) + how
    if layers.is_identity(layer):
        return [results.unsmoothed(job, data)], summary
    if not how and layers.weights_have_unit(layer):
        _check_plausible(layers.weights_of(layer).values(), data)
    (u,) = solve_around_gaps(job, layer, replace(data, profile=profile))
    return [results.stored(job, data.values(u))], summary


def deblur(job: Job) -> Result:
    assert job.kernel is not None
    data = scale(job)

    # The border pixels have seen light from outside the frame. A masked margin stands for that
    # scene: a mirror alone would get it wrong, and ring.
    margins = [size // 2 for size in job.kernel.shape]
    sides = zip(margins, data.f.shape[-job.dims :], strict=True)
    frame: Any = (..., *(slice(margin, margin + side) for margin, side in sides))
    widths = [margin for margin in reversed(margins) for _ in range(2)]
    known = torch.ones_like(data.f) if data.known is None else data.known
    padded = replace(data, known=known, region=None).each(lambda x: pad(x, widths))
    kernel = torch.from_numpy(job.kernel).to(data.f)
    boundary = "reflect" if _mirrors(job, kernel) else "periodic"
    choose = partial(automatic.for_deblurring, job=job, data=data, padded=padded, kernel=kernel)
    layer, how, _ = _weighted(job, data, choose, kernel_boundary=boundary)
    (u,) = solve_in_pieces(job, layer, padded, kernel=kernel)
    return [results.stored(job, data.values(u[frame]))], layers.describe(layer, job, data) + how


def _mirrors(job: Job, kernel: torch.Tensor) -> bool:
    """Whether the blur is to mirror the padded image, or else wrap around it.

    No pixel of the frame sees past the margin, so the minimiser is the same. A mirror is fast only
    for a symmetric kernel and no fixed count. Plain least squares takes it with a fixed count too,
    since those iterates must stay as they were released.
    """
    if job.has_fixed_count:
        return job.arguments.fidelity == "l2" and not job.arguments.bounds
    return bool(is_symmetric(kernel[None, None]))


def inpaint(job: Job) -> Result:
    assert job.holes is not None
    data = scale(job)
    default = layers.with_data(layers.default_layer(job), job, data)
    summary = f"{100 * job.holes.mean():.3g}% filled"
    if (layer := layers.with_given_weights(default, job, data)) is not None:
        if layers.is_identity(layer):
            untouched = replace(job, holes=None, gaps=job.picture.gaps | job.holes)
            return [results.unsmoothed(untouched, data)], "nothing filled: the weight is zero"
        (u,) = solve_in_pieces(job, layer, data)
        options = layers.describe(layer, job, data)
        return [results.stored(job, data.values(u))], f"{options} ({summary})"
    u = data.f.clone()
    if job.holes.any():
        box = _around(data.like_f(job.holes), job.dims)
        layer = layers.with_strength(default, FILLING_WEIGHT)
        (u[box],) = solve_in_pieces(job, layer, data.each(lambda x: x[box]))
    options = f"--model {job.arguments.model}{layers.stated_spacing(job)}"
    return [results.patched(job, data.values(u))], f"{options} ({summary})"


def _around(holes: torch.Tensor, dims: int) -> Any:
    """The box that holds every hole. Pixels that stay as they are have no effect from afar."""
    places = holes.nonzero()[:, -dims:]
    ends = zip(places.amin(0).tolist(), places.amax(0).tolist(), strict=True)
    return (..., *(slice(max(low - _CONTEXT, 0), high + 1 + _CONTEXT) for low, high in ends))


def decompose(job: Job) -> Result:
    data = scale(job)
    layer = _weighted(job, data, partial(_with_usual_weights, job=job, data=data)).layer
    names = job.part_names
    # One part carries the brightness, and the others swing around zero.
    bright, fields = names[-2], names if layer._summands else ("u", "residual")
    parts = dict(zip(names, solve_around_gaps(job, layer, data, fields), strict=True))
    if data.known is not None:
        parts["residual"] *= data.known
    pictures = [
        results.part(job, name, data.values(part), signed=False)
        if name == bright
        else results.part(job, name, data.differences(part), signed=True)
        for name, part in parts.items()
    ]
    return pictures, layers.describe(layer, job, data)


def _weighted(
    job: Job, data: Scaled, choose: Callable[[Any], AutomaticWeight], **options: Any
) -> AutomaticWeight:
    """The layer with the user's weights, or else with chosen ones."""
    layer = layers.with_data(layers.default_layer(job), job, data).replace(**options)
    given = layers.with_given_weights(layer, job, data)
    return choose(layer) if given is None else AutomaticWeight(given)


def _with_usual_weights(layer: Any, job: Job, data: Scaled) -> AutomaticWeight:
    """Near a level, the Poisson data term is least squares over that level."""
    counts = data.f if data.known is None else data.f * data.known
    if not (job.holds_counts and counts.any()):
        return AutomaticWeight(layer)
    level = float(counts.square().sum() / counts.sum())  # the mean that a photon sees
    return AutomaticWeight(
        layer.replace(**{n: w / level for n, w in layers.weights_of(layer).items()})
    )


def _check_plausible(weights: Collection[float], data: Scaled) -> None:
    least, most = _USUAL_WEIGHTS
    if max(weights) < least or min(weights) > most:
        size = "tiny" if max(weights) < least else "huge"
        warnings.warn(f"the weight is {size} for this data; {data.units}", stacklevel=1)
