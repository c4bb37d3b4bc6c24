"""Between a file's pixels and the tensor that a layer sees."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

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

    f: Tensor  # (*stack, channels, *space)
    known: Tensor | None  # 0 in the gaps and holes of f and 1 elsewhere; None if it has none
    region: Tensor | None  # the same for the gaps alone
    background: Tensor | None  # that which is still in f
    dims: int
    offset: float
    unit: float
    full_range: float  # of the user's weights, in the pixels' units
    profile: Tensor | None = None  # a factor on the weights at each pixel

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

    def each(self, change: Callable[[Tensor], Tensor]) -> "Scaled":
        """With the same crop or margin applied to every tensor."""
        tensors = {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **{name: change(x) for name, x in tensors.items()})  # type: ignore[arg-type]

    def like_f(self, array: np.ndarray) -> Tensor:
        return _channels_first(array, self.dims).to(self.f)

    def differences(self, tensor: Tensor) -> np.ndarray:
        """In the layout and the units of the pixels, without their offset."""
        return np.moveaxis(tensor.cpu().double().numpy(), -self.dims - 1, -1) * self.unit

    def values(self, tensor: Tensor) -> np.ndarray:
        return self.differences(tensor) + self.offset


def scale(job: Job) -> Scaled:
    pixels, gaps = job.picture.pixels, job.gaps
    device = _device(job.arguments.device)
    full_range = job.arguments.range or job.picture.full_range
    values, are_counts = pixels.astype(np.float64), job.holds_counts
    if job.background is not None and not are_counts:
        values -= job.background
    missing = gaps if job.holes is None else gaps | job.holes
    centre, span = _centre_and_span(values[~missing] if missing.any() else values)
    values[missing], offset = centre, 0.0 if are_counts else centre
    # A power of two, so that a photograph which fills its range keeps the layers' own defaults.
    unit = full_range * 2.0 ** round(math.log2(span / full_range)) if span else full_range
    values -= offset
    values /= unit
    wide = pixels.itemsize == 8 or max(values.max(), -values.min()) > _FLOAT32_REACH
    dtype = torch.float64 if wide and device.type != "mps" else torch.float32

    def tensor(array: np.ndarray) -> Tensor:
        return _channels_first(array, job.dims).to(device, dtype).contiguous()

    region = tensor(~gaps) if gaps.any() else None
    known = tensor(~missing) if (missing != gaps).any() else region
    background = None
    if job.background is not None and are_counts:
        background = tensor(job.background / unit)
    return Scaled(tensor(values), known, region, background, job.dims, offset, unit, full_range)


def _centre_and_span(values: np.ndarray) -> tuple[float, float]:
    sample = values.ravel()
    if not sample.size:
        return 0.0, 0.0
    if sample.size > _SAMPLE_SIZE:
        sample = np.random.default_rng(0).choice(sample, _SAMPLE_SIZE)
    low, centre, high = np.quantile(sample, [_OUTLIERS, 0.5, 1 - _OUTLIERS])
    return float(centre), float(high - low or np.ptp(values))


def _channels_first(array: np.ndarray, dims: int) -> Tensor:
    return torch.from_numpy(np.require(array, requirements=["C", "W"])).movedim(-1, -dims - 1)


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # torch raises several types, depending on how it was built
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise CommandError(f"--device {name} cannot be used: {cause}") from error
    return device
