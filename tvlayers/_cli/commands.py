"""The four commands, each from a job to its pictures and a line on what was done."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .._problem.convolution import is_symmetric
from . import automatic, chunks, layers, learned, results
from .arguments import LEARNED
from .automatic import AutomaticWeight
from .files import FileError, Picture, memory
from .files.lazy import Array, blocks, deferred, embedded, load, reported
from .gaps import FILLING_WEIGHT, solve_around_gaps
from .job import Job
from .pieces import solve_in_pieces
from .scaled import Scaled, scale, with_margin

Result = tuple[list[Picture], str]

_CONTEXT = 8  # pixels
# Giving freed memory back costs page faults. Solves take far fewer than this many bytes per value,
# so where that many are allowed, it can be kept.
_AMPLE = 4096
_USUAL_WEIGHTS = 2e-4, 10.0  # for denoising; beyond these the units were probably mistaken


def carry_out(job: Job) -> Result:
    command = {"denoise": denoise, "deblur": deblur, "inpaint": inpaint, "decompose": decompose}
    if job.picture.pixels.size * _AMPLE > memory.left(memory.FOR_KERNELS):
        memory.return_freed_arrays()
    try:
        with torch.no_grad():
            pictures, summary = command[job.arguments.command](job)
    except (MemoryError, torch.OutOfMemoryError):
        raise FileError(job.source, "does not fit in memory") from None
    except (ValueError, RuntimeError) as error:  # the layers' own checks, and torch's allocator
        raise FileError(job.source, f"cannot be solved: {error}") from error
    if job.gaps.any():
        summary += f"; {100 * job.gaps.mean():.3g}% is no-data and stays as it is"
    return pictures, "; ".join([summary, *job.notes[-1:]])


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
    padded, frame = with_margin(data, job.kernel.shape)
    kernel = data.tensor(job.kernel)
    boundary = "reflect" if _mirrors(job, kernel) else "periodic"
    choose = partial(automatic.for_deblurring, job=job, data=data, kernel=kernel)
    layer, how, _ = _weighted(job, padded, choose, kernel_boundary=boundary)
    (u,) = solve_in_pieces(job, layer, padded, kernel=kernel)
    summary = layers.describe(layer, job, data) + how
    return [results.stored(job, data.values(u[..., *frame]))], summary


def _mirrors(job: Job, kernel: torch.Tensor) -> bool:
    """Tell whether the blur is to mirror the padded image, or else wrap around it.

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
    u = data.f
    if job.holes.any():
        box = _around(job.holes, job.dims)
        layer = layers.with_strength(default, FILLING_WEIGHT)
        (filled,) = solve_in_pieces(job, layer, data.each(lambda x: deferred(x[..., *box])))
        u = embedded(filled, box, u.shape[-job.dims :])
    options = f"--model {job.arguments.model}{layers.stated_spacing(job)}"
    return [results.patched(job, data.values(u))], f"{options} ({summary})"


def _around(holes: Array, dims: int) -> list[slice]:
    """Return the box around all holes. Pixels that stay as they are have no effect from afar."""
    space = slice(-dims - 1, -1)
    sides = np.array(holes.shape[space])
    low, high = sides, 0 * sides
    for box in reported(blocks(holes.shape)):
        places = np.argwhere(load(holes, box))[:, space] + [run.start for run in box[space]]
        if len(places):
            low, high = np.minimum(low, places.min(0)), np.maximum(high, places.max(0) + 1)
    low, high = np.maximum(low - _CONTEXT, 0), np.minimum(high + _CONTEXT, sides)
    return list(map(slice, low.tolist(), high.tolist()))


def decompose(job: Job) -> Result:
    data = scale(job)
    layer = _weighted(job, data, partial(_with_usual_weights, job=job, data=data)).layer
    names = job.part_names
    # One part carries the brightness, and the others swing around zero.
    bright = names[-2]
    if layer._summands:
        parts = dict(zip(names, solve_around_gaps(job, layer, data, names), strict=True))
    else:
        (u,) = solve_around_gaps(job, layer, data)
        parts = {bright: u, "residual": data.without_background() - u}
    if data.known is not None:
        parts["residual"] = parts["residual"] * data.known
    pictures = [
        results.part(job, name, data.values(values), signed=False)
        if name == bright
        else results.part(job, name, data.differences(values), signed=True)
        for name, values in parts.items()
    ]
    return pictures, layers.describe(layer, job, data)


def _weighted(
    job: Job, data: Scaled, choose: Callable[[Any], AutomaticWeight], **options: Any
) -> AutomaticWeight:
    """Return the layer with the user's weights, or else with chosen ones."""
    layer = layers.with_data(layers.default_layer(job), job, data).replace(**options)
    if (given := layers.with_given_weights(layer, job, data)) is not None:
        return AutomaticWeight(given)
    chunks.check_possible(job, layer, data)  # before the weights have taken their time
    return choose(layer)


def _with_usual_weights(layer: Any, job: Job, data: Scaled) -> AutomaticWeight:
    """Return the default weights. For counts, divide them by the typical count.

    Near a level, the Poisson data term is least squares divided by that level.
    """
    counts = data.f if data.known is None else data.f * data.known
    if not (job.holds_counts and counts.any()):
        return AutomaticWeight(layer)
    level = float((counts * counts).sum() / counts.sum())  # the mean that a photon sees
    return AutomaticWeight(
        layer.replace(**{n: w / level for n, w in layers.weights_of(layer).items()})
    )


def _check_plausible(weights: Collection[float], data: Scaled) -> None:
    least, most = _USUAL_WEIGHTS
    if max(weights) < least or min(weights) > most:
        size = "tiny" if max(weights) < least else "huge"
        warnings.warn(f"the weight is {size} for this data; {data.units}", stacklevel=1)
