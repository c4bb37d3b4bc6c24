"""The four commands, each from a job to its pictures and a line on what was done."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len

from .._files import FileError, Picture
from .._solvers.progress import reporting
from . import layers, report
from .job import Job
from .models import MODELS, part_names
from .scaled import Scaled, scale

Result = tuple[list[Picture], str]

# For data that spans 1. So small that the known pixels hardly pull the filling off their values.
_INPAINTING_WEIGHT = 1e-3
_LEAST_NOISE = 1e-3  # about that of rounding to 8 bits
_CLIPPED_SHARE = 0.01


def solve(job: Job) -> Result:
    command = {"denoise": denoise, "deblur": deblur, "inpaint": inpaint, "decompose": decompose}
    try:
        with torch.no_grad():
            return command[job.arguments.command](job)
    except (MemoryError, torch.OutOfMemoryError):
        raise FileError(job.source, "does not fit in memory") from None
    except (ValueError, RuntimeError) as error:  # the layers' own checks, and torch's allocator
        raise FileError(job.source, f"cannot be solved: {error}") from error


def denoise(job: Job) -> Result:
    data, default = scale(job), layers.default_layer(job)
    layer, how = layers.with_given_weights(default, job, data), ""
    if layer is None:
        layer, how = _tuned(default, job, data)
    summary = layers.describe(layer, job, data) + how
    if MODELS[job.arguments.model].is_identity(layers.weights_of(layer)):
        return [job.picture], summary  # to the last bit, which a solve in floats would not be
    return [job.picture.with_values(data.values(_run(job, layer, data.f)))], summary


def deblur(job: Job) -> Result:
    assert job.kernel is not None
    data, default = scale(job), layers.default_layer(job)
    layer, how = layers.with_given_weights(default, job, data), ""
    if layer is None:
        sigma = _noise(job, data)
        # Fitted on blurred photographs; the best weight hardly depends on the blur.
        layer = layers.with_strength(default, max(sigma, _LEAST_NOISE) ** 1.5)
        how = f" (chosen for {_stated_noise(job, data, sigma)})"

    # The layer's blur wraps around. A masked margin takes the wrap, and stands for the scene
    # outside the frame, whose light the border pixels have seen.
    sides = data.f.shape[-job.dims :]
    margins = [size // 2 for size in job.kernel.shape]
    pairs = list(zip(sides, margins, strict=True))
    shape = [next_fast_len(side + 2 * margin, real=True) for side, margin in pairs]
    frame: Any = (..., *(slice(margin, margin + side) for side, margin in pairs))
    padded = data.f.new_zeros(*data.f.shape[: -job.dims], *shape)
    mask = data.f.new_zeros(*[1] * (data.f.ndim - job.dims), *shape)
    padded[frame], mask[frame] = data.f, 1
    u = _run(job, layer, padded, mask=mask, kernel=torch.from_numpy(job.kernel).to(padded))
    return [job.picture.with_values(data.values(u[frame]))], layers.describe(layer, job, data) + how


def inpaint(job: Job) -> Result:
    assert job.holes is not None
    pixels, default = job.picture.pixels, layers.default_layer(job)
    if not job.holes.any():
        warnings.warn("has no NaN to fill", stacklevel=1)
    data = scale(job)
    given = layers.with_given_weights(default, job, data)
    layer = layers.with_strength(default, _INPAINTING_WEIGHT) if given is None else given
    if MODELS[job.arguments.model].is_identity(layers.weights_of(layer)):
        return [job.picture], "nothing filled: the weight is zero"
    u = _run(job, layer, data.f, mask=data.like_f(~job.holes))
    result = replace(job.picture, no_data=None).with_values(data.values(u))
    summary = f"{100 * job.holes.mean():.3g}% filled"
    if given is not None:
        return [result], f"{layers.describe(layer, job, data)} ({summary})"
    kept = np.where(job.holes, result.pixels, pixels).astype(pixels.dtype)
    return [replace(result, pixels=kept)], f"--model {job.arguments.model} ({summary})"


def decompose(job: Job) -> Result:
    data, default = scale(job), layers.default_layer(job)
    given = layers.with_given_weights(default, job, data)
    layer = default if given is None else given
    solution = _run(job, layer.solve, data.f)
    names = part_names(job.arguments.model)
    # One part carries the brightness, and the others swing around zero.
    bright, tensor = ("smooth", solution.smooth) if "smooth" in names else ("cartoon", solution.u)
    pictures = [
        _part(job, name, data.values(tensor), signed=False)
        if name == bright
        else _part(job, name, data.differences(getattr(solution, name)), signed=True)
        for name in names
    ]
    return pictures, layers.describe(layer, job, data)


def _part(job: Job, name: str, values: np.ndarray, signed: bool) -> Picture:
    picture = job.picture
    if job.as_floats:
        return picture.as_floats(values)
    low, high = picture.limits
    if signed:
        values = values + (high + 1) // 2
    share = np.mean((values < low - 0.5) | (values > high + 0.5))
    if share > _CLIPPED_SHARE:
        warnings.warn(
            f"{share:.0%} of the {name} part is clipped; .tif and .npy hold it whole", stacklevel=1
        )
    return picture.with_values(values)


def _run(job: Job, solver: Any, f: torch.Tensor, **arguments: torch.Tensor) -> Any:
    with report.progress("solving", job.arguments.quiet) as advance, reporting(advance):
        result = solver(f, **arguments)
    if not getattr(result, "u", result).isfinite().all():
        raise FileError(job.source, "cannot be solved: its values or the weights are too extreme")
    return result


def _tuned(layer: Any, job: Job, data: Scaled) -> tuple[Any, str]:
    from .._tuning import tune

    method, sigma = job.arguments.method or "sure", _noise(job, data)
    if sigma == 0:
        return layers.with_strength(layer, 0.0), " (no noise found)"
    with (
        report.progress("choosing weights", job.arguments.quiet, counted=False) as advance,
        reporting(advance),
    ):
        tuned = tune(layer, data.f, sigma, method)
    rule = "SURE" if method == "sure" else "the discrepancy principle"
    return tuned, f" (chosen by {rule} for {_stated_noise(job, data, sigma)})"


def _noise(job: Job, data: Scaled) -> float:
    """The standard deviation of the noise in f."""
    from .._tuning.noise import estimate_sigma

    if job.arguments.sigma:
        return job.arguments.sigma / data.to_user
    return float(estimate_sigma(data.f, job.dims))


def _stated_noise(job: Job, data: Scaled, sigma: float) -> str:
    return f"{'' if job.arguments.sigma else 'an estimated '}--sigma {sigma * data.to_user:.3g}"
