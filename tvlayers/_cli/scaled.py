"""Between a file's pixels and the values that a layer sees."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import report
from .files.lazy import Array, broadcast, embedded, in_blocks, pixelwise, pointwise
from .job import CommandError, Job

_SAMPLE_SIZE = 250_000
_OUTLIERS = 0.001  # the share at each end that does not count towards the span
_FLOAT32_REACH = 1e6


@dataclass(frozen=True, eq=False)
class Scaled:
    """pixels = offset + unit * f, where f spans about 1, as the layers' defaults expect.

    So 12 bits in a 16-bit file, or floats in the thousands, are treated like any photograph.
    Only differences matter to most data terms, so the background is taken off f for them. Counts
    keep it, and have no offset.
    """

    f: Array  # (*stack, channels, *space)
    known: Array | None  # 0 in the gaps and holes of f and 1 elsewhere; None if it has none
    region: Array | None  # the same for the gaps alone
    background: Array | None  # that which is still in f
    dims: int
    offset: float
    unit: float
    full_range: float  # of the user's weights, in the pixels' units
    device: torch.device
    profile: Array | None = None  # a factor on the weights at each pixel

    @property
    def to_user(self) -> float:
        """The factor from a weight for f to the weight that the user would type."""
        return self.unit / self.full_range

    @property
    def units(self) -> str:
        """For a user who may have mistaken them."""
        if self.full_range == 1:
            return "weights and --sigma are in the units of the data (see --range)"
        return f"weights and --sigma are fractions of {self.full_range:g} levels (see --range)"

    @property
    def space(self) -> tuple[int, ...]:
        return self.f.shape[-self.dims :]

    def without_background(self) -> Array:
        return self.f if self.background is None else self.f - self.background

    def channels_together(self, layer: Any) -> int:
        """Return how many channels a layer must solve at once."""
        return self.f.shape[-self.dims - 1] if layer.options.couple_channels else 1

    def each(self, change: Callable[[Array], Array]) -> "Scaled":
        """Return the data with the same crop or margin applied to every array."""
        names = ("f", "known", "region", "background", "profile")
        return replace(self, **{n: change(x) for n in names if (x := getattr(self, n)) is not None})

    def over_channels(self, function: Callable[[np.ndarray], np.ndarray], array: Array) -> Array:
        """Apply a function that takes each pixel's channels on its last axis."""
        axis = -self.dims - 1
        return np.moveaxis(pixelwise(function, np.moveaxis(array, axis, -1)), -1, axis)

    def tensor(self, array: Array) -> Tensor:
        """Load an array onto the device, in the number type of f."""
        values = np.require(np.asarray(array, self.f.dtype), requirements=["C", "W"])
        return torch.from_numpy(values).to(self.device)

    def differences(self, array: Array) -> Array:
        """Return an array in the layout and the units of the pixels, without their offset."""
        return np.moveaxis(array, -self.dims - 1, -1).astype(np.float64) * self.unit

    def values(self, array: Array) -> Array:
        return self.differences(array) + self.offset


def scale(job: Job) -> Scaled:
    pixels, gaps = job.picture.pixels, job.gaps
    device = _device(job.arguments.device)
    full_range = job.arguments.range or job.picture.full_range
    values, are_counts = pixels.astype(np.float64), job.holds_counts
    if job.background is not None and not are_counts:
        values = values - job.background
    missing = gaps if job.holes is None else gaps | job.holes
    count = int(missing.sum())
    with report.progress("measuring", job.arguments.quiet, unit="block"):
        centre, span, ends = _centre_and_span(values, missing, values.size - count)
    offset = 0.0 if are_counts else centre
    # A power of two, so that a photograph which fills its range keeps the layers' own defaults.
    unit = full_range * 2.0 ** round(math.log2(span / full_range)) if span else full_range
    wide = pixels.itemsize == 8 or max(abs(end - offset) for end in ends) / unit > _FLOAT32_REACH
    dtype = np.float64 if wide and device.type != "mps" else np.float32

    def like_f(array: Array) -> Array:
        return np.moveaxis(array.astype(dtype), -1, -job.dims - 1)

    if count:
        values = np.where(missing, centre, values)
    region = like_f(~gaps) if gaps.any() else None
    known = like_f(~missing) if job.holes is not None and job.holes.any() else region
    background = None
    if job.background is not None and are_counts:
        background = like_f(job.background / unit)
    f = like_f(pointwise(lambda block: (block - offset) / unit, values))
    return Scaled(f, known, region, background, job.dims, offset, unit, full_range, device)


def with_margin(data: Scaled, kernel: Sequence[int]) -> tuple[Scaled, list[slice]]:
    """Add a masked margin for a kernel of this shape. Also return where the data then lie.

    The border pixels have seen light from outside the frame, and the margin stands for that scene.
    A mirror alone would get it wrong, and ring.
    """
    pairs = zip(kernel, data.space, strict=True)
    frame = [slice(size // 2, size // 2 + side) for size, side in pairs]
    sides = [run.start + run.stop for run in frame]
    known = broadcast(data.f.dtype.type(1), data.f.shape) if data.known is None else data.known
    return replace(data, known=known, region=None).each(lambda x: embedded(x, frame, sides)), frame


def _centre_and_span(values: Array, missing: Array, count: int) -> tuple[float, float, list[float]]:
    """Return the median, the span and the extremes of the `count` values that are not missing."""
    if not count:
        return 0.0, 0.0, [0.0, 0.0]
    drawn = np.arange(min(count, _SAMPLE_SIZE))
    if count > _SAMPLE_SIZE:
        drawn = np.sort(np.random.default_rng(0).integers(count, size=_SAMPLE_SIZE))
    sample, passed, least, greatest = [], 0, math.inf, -math.inf
    for block, left_out in in_blocks(values, missing):
        known = block[~left_out] if count < values.size else block.ravel()
        start, stop = np.searchsorted(drawn, [passed, passed + known.size])
        sample.append(known[drawn[start:stop] - passed])
        passed += known.size
        least, greatest = known.min(initial=least), known.max(initial=greatest)
    low, centre, high = np.quantile(np.concatenate(sample), [_OUTLIERS, 0.5, 1 - _OUTLIERS])
    return float(centre), float(high - low or greatest - least), [float(least), float(greatest)]


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # torch raises several types, depending on how it was built
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise CommandError(f"--device {name} cannot be used: {cause}") from error
    return device
