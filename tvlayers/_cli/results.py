"""From the values of a solve to a picture in the output's number type. No clipping is silent."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from .._catalogue import MODELS
from . import report
from .files import Picture
from .files.lazy import Array, in_blocks
from .gaps import FILLING_WEIGHT, bridged
from .job import Job
from .scaled import Scaled

_FEW_LEVELS = 16


def stored(job: Job, values: Array) -> Picture:
    """Return the picture to write, for a command that has only one result."""
    return _fitted(job, job.output, _bounded(job, values))


def patched(job: Job, values: Array) -> Picture:
    """Return the input with these values in its holes. The rest keeps every bit that it can."""
    assert job.holes is not None
    values = np.where(job.holes, _bounded(job, values), job.picture.pixels)
    result = _fitted(job, job.output, values)
    kept: Array = np.where(job.holes, result.pixels, job.output.pixels)
    return replace(result, pixels=kept.astype(result.pixels.dtype))


def unsmoothed(job: Job, data: Scaled) -> Picture:
    """Return the result of a weight of zero: the input, but for what other options change."""
    changes = job.arguments.dtype, job.arguments.bounds, job.background, job.holes
    if all(change is None for change in changes):
        return job.picture
    values = job.picture.pixels.astype(np.float64)
    if job.background is not None:
        values = values - job.background
    if job.holes is not None:
        filling = bridged(job, data, FILLING_WEIGHT)
        if data.background is not None:
            filling = filling - data.background
        values = np.where(job.holes, data.values(filling), values)
    return stored(job, values)


def part(job: Job, name: str, values: Array, signed: bool) -> Picture:
    """Return a part of a decomposition. In whole numbers a signed one lies around the middle."""
    picture = replace(job.output, part="signed" if signed else "bright")
    if picture.pixels.dtype == bool:  # the parts of a 1-bit picture are grey
        picture, values = replace(picture, pixels=picture.pixels.astype(np.uint8)), 255 * values
    if signed and picture.pixels.dtype.kind != "f":
        values = values + (sum(picture.limits) + 1) // 2
    return _fitted(job, picture, values, name)


def _bounded(job: Job, values: Array) -> Array:
    """Clip to --bounds. A solve keeps them, but the way back from its units rounds."""
    return np.clip(values, *job.arguments.bounds) if job.arguments.bounds else values


def _fitted(job: Job, picture: Picture, values: Array, part_name: str = "") -> Picture:
    """Return `picture` with these values, and warn if its number type does them harm."""
    dtype = picture.pixels.dtype
    values = np.where(job.gaps, 0.0, values)  # a gap may hold NaN
    with report.progress("checking", job.arguments.quiet, unit="block"):
        tally = _tally(picture, values, job.gaps)
    if count := tally.clipped:
        low, high = picture.limits
        amount = f"by up to {tally.largest_change:,.5g}"
        if picture.part != "signed" and tally.total > 0:
            amount += f", which changes the sum by {100 * tally.change / tally.total:+.3g}%"
        warnings.warn(
            f"{count:,} value(s){f' of the {part_name} part' if part_name else ''}, "
            f"{100 * count / tally.count:.3g}% of all, are clipped to the range {low:g} to "
            f"{high:g}{' or to their alpha' * picture.premultiplied} {amount}; "
            f"{_cure(job, picture)}",
            stacklevel=1,
        )
    if dtype.kind != "f" and job.picture.pixels.dtype.kind == "f" and tally.count:
        span = tally.greatest - tally.least
        if 0 < span < _FEW_LEVELS:
            warnings.warn(
                f"the result spans only {span:.3g}, so little is left of it in whole numbers: "
                "--dtype does not rescale",
                stacklevel=1,
            )
    return picture.with_values(values, filled=job.holes)


@dataclass
class _Tally:
    """Of the values outside the gaps, and of what clipping does to them."""

    count: int = 0
    total: float = 0.0
    least: float = math.inf
    greatest: float = -math.inf
    clipped: int = 0
    change: float = 0.0
    largest_change: float = 0.0


def _tally(picture: Picture, values: Array, gaps: Array) -> _Tally:
    tally, rounding = _Tally(), 0 if picture.pixels.dtype.kind == "f" else 0.5
    for block, held, left_out in in_blocks(values, picture.clipped(values), gaps):
        known, change = block[~left_out], held - block
        change = change[np.abs(change) > rounding]
        tally.count += known.size
        tally.total += known.sum()
        tally.least = known.min(initial=tally.least)
        tally.greatest = known.max(initial=tally.greatest)
        tally.clipped += change.size
        tally.change += change.sum()
        tally.largest_change = np.abs(change).max(initial=tally.largest_change)
    return tally


def _cure(job: Job, picture: Picture) -> str:
    dtype = picture.pixels.dtype
    wider = "float64" if dtype.kind == "f" and dtype.itemsize > 2 else "float32"
    cure = f"--dtype {wider} keeps them{'' if job.target.holds_floats else ' in a .tif or .npy'}"
    model = MODELS.get(job.arguments.model)
    if model and model.any_data_term and picture.part is None and not picture.premultiplied:
        low, high = picture.limits
        cure += f", and --bounds {low},{high} solves within that range"
    return cure
