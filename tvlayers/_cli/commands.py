"""The four commands, each from a job to its pictures and a line on what was done."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from . import automatic, layers, learned
from .files import FileError, Picture
from .gaps import solve_around_gaps
from .job import Job
from .models import LEARNED, MODELS, part_names
from .pieces import solve_in_pieces
from .scaled import Scaled, scale

Result = tuple[list[Picture], str]

# For data that spans 1. So small that the known pixels hardly pull the filling off their values.
_INPAINTING_WEIGHT = 1e-3
_CONTEXT = 8  # pixels
_LEAST_NOISE = 1e-3  # about that of rounding to 8 bits
_LEAST_NOISE_IF_LOSSY = 5e-3  # compression errs in ways that a noise estimate cannot see
_USUAL_WEIGHTS = 2e-4, 10.0  # for denoising; beyond these the units were probably mistaken
_CLIPPED_SHARE = 0.01


def solve(job: Job) -> Result:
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
    data, default = scale(job), layers.default_layer(job)
    layer, how = layers.with_given_weights(default, job, data), ""
    if layer is None:
        layer, how = automatic.tuned(default, job, data)
    summary = layers.describe(layer, job, data) + how
    if MODELS[job.arguments.model].is_identity(layers.weights_of(layer)):
        return [job.picture], summary  # to the last bit, which a solve in floats would not be
    if not how and layers.weights_have_unit(layer):
        _check_plausible(layers.weights_of(layer).values(), data)
    (u,) = solve_around_gaps(job, layer, data)
    return [job.picture.with_values(data.values(u))], summary


def deblur(job: Job) -> Result:
    assert job.kernel is not None
    data, default = scale(job), layers.default_layer(job)
    layer, how = layers.with_given_weights(default, job, data), ""
    if layer is None:
        least = _LEAST_NOISE_IF_LOSSY if job.picture.lossy else _LEAST_NOISE
        sigma = automatic.noise(job, data, least)
        # Fitted on blurred photographs; the best weight hardly depends on the blur.
        layer = layers.with_strength(default, sigma**1.5)
        how = f" (chosen for {automatic.stated_noise(job, data, sigma)})"

    # The border pixels have seen light from outside the frame. A masked margin stands for that
    # scene: a mirror alone would get it wrong, and ring.
    margins = [size // 2 for size in job.kernel.shape]
    sides = zip(margins, data.f.shape[-job.dims :], strict=True)
    frame: Any = (..., *(slice(margin, margin + side) for margin, side in sides))
    widths = [margin for margin in reversed(margins) for _ in range(2)]
    known = torch.ones_like(data.f) if data.known is None else data.known.expand_as(data.f)
    padded, mask = (torch.nn.functional.pad(x, widths) for x in (data.f, known.to(data.f)))
    mirrored, kernel = layer.replace(kernel_boundary="reflect"), torch.from_numpy(job.kernel)
    (u,) = solve_in_pieces(job, mirrored, padded, mask=mask, kernel=kernel.to(padded))
    return [job.picture.with_values(data.values(u[frame]))], layers.describe(layer, job, data) + how


def inpaint(job: Job) -> Result:
    assert job.holes is not None
    pixels, default = job.picture.pixels, layers.default_layer(job)
    data = scale(job)
    given = layers.with_given_weights(default, job, data)
    layer = layers.with_strength(default, _INPAINTING_WEIGHT) if given is None else given
    if MODELS[job.arguments.model].is_identity(layers.weights_of(layer)):
        return [job.picture], "nothing filled: the weight is zero"
    holes = data.like_f(job.holes)
    trust, u = (1 if data.known is None else data.known) - holes, data.f.clone()
    if given is not None or job.holes.any():
        box = _around(holes, job.dims) if given is None else ...
        region = None if data.known is None else data.known[box]
        (u[box],) = solve_in_pieces(job, layer, data.f[box], mask=trust[box], region=region)
    result = job.picture.with_values(data.values(u), filled=job.holes)
    summary = f"{100 * job.holes.mean():.3g}% filled"
    if given is not None:
        return [result], f"{layers.describe(layer, job, data)} ({summary})"
    kept = np.where(job.holes, result.pixels, pixels).astype(pixels.dtype)
    options = f"--model {job.arguments.model}{layers.stated_spacing(job)}"
    return [replace(result, pixels=kept)], f"{options} ({summary})"


def _around(holes: torch.Tensor, dims: int) -> Any:
    """The box that holds every hole. Pixels that stay as they are have no effect from afar."""
    places = holes.nonzero()[:, -dims:]
    ends = zip(places.amin(0).tolist(), places.amax(0).tolist(), strict=True)
    return (..., *(slice(max(low - _CONTEXT, 0), high + 1 + _CONTEXT) for low, high in ends))


def decompose(job: Job) -> Result:
    data, default = scale(job), layers.default_layer(job)
    given = layers.with_given_weights(default, job, data)
    layer = default if given is None else given
    names = part_names(job.arguments.model)
    # One part carries the brightness, and the others swing around zero.
    bright, fields = ("smooth", names) if "smooth" in names else ("cartoon", ("u", "residual"))
    pictures = [
        _part(job, name, data.values(part), signed=False)
        if name == bright
        else _part(job, name, data.differences(part), signed=True)
        for name, part in zip(names, solve_around_gaps(job, layer, data, fields), strict=True)
    ]
    return pictures, layers.describe(layer, job, data)


def _part(job: Job, name: str, values: np.ndarray, signed: bool) -> Picture:
    picture = job.picture
    if job.as_floats:
        return picture.as_part(values, "signed" if signed else "bright")
    if picture.pixels.dtype == bool:  # the parts of a 1-bit picture are grey
        picture, values = replace(picture, pixels=picture.pixels.astype(np.uint8)), 255 * values
    low, high = picture.limits
    if signed:
        values = values + (high + 1) // 2
    share = np.mean(((values < low - 0.5) | (values > high + 0.5)) & ~job.gaps)
    if share > _CLIPPED_SHARE:
        warnings.warn(
            f"{share:.0%} of the {name} part is clipped; .tif and .npy hold it whole", stacklevel=1
        )
    return picture.with_values(values)


def _check_plausible(weights: Collection[float], data: Scaled) -> None:
    least, most = _USUAL_WEIGHTS
    if max(weights) < least or min(weights) > most:
        size = "tiny" if max(weights) < least else "huge"
        warnings.warn(f"the weight is {size} for this data; {data.units}", stacklevel=1)
