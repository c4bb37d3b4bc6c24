"""What the CNN of a `Refiner` sees of a prediction and its guide."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .._layer.shapes import canonical, shape_mask
from .._support import torch_private
from .._support.checks import real_working_dtype
from ._cells import cropped
from ._unet import compressed

_SAMPLE = (1, 2, 3)
_MOST_LEVELS = 16  # of the filling, which is enough for sides of up to 65,536


class Evidence(NamedTuple):
    """Each tensor has one batch axis, and 32 bits at least."""

    start: Tensor  # the prediction at the guide's size, with its holes filled
    mask: Tensor | None  # at that size too
    roughness: Tensor  # of each sample's start: the mean size of a step between neighbours
    features: Tensor  # free of the units and the offsets of both images


def feature_count(channels: int, guide_channels: int) -> int:
    return channels + guide_channels + 6


def gather(
    x: Tensor, guide: Tensor, mask: Tensor | None, channels: int, guide_channels: int
) -> Evidence:
    """Check the arguments of a call, and bring them to the guide's size."""
    dtype = real_working_dtype(x, "x")
    real_working_dtype(guide, "guide")
    _check_shapes(x, guide, channels, guide_channels)
    start, guide = (canonical(each, each.shape, 2).to(dtype) for each in (x, guide))
    size = guide.shape[-2:]
    if mask is not None:
        if not isinstance(mask, Tensor):
            raise TypeError(f"mask must be a tensor, got {type(mask).__name__}")
        mask = shape_mask(mask.to(start), x.shape, 2).expand(len(start), -1, *x.shape[-2:])
        start = _filled(start, mask > 0, _levels(start.shape[-2:]))
        mask = F.interpolate(mask, size, mode="nearest-exact")
    _check_values("x", start, cure="pass a mask that is zero there, x.isfinite()")
    _check_values("guide", guide, cure="fill those pixels, as guide.nan_to_num(0, 0, 0) does")
    if torch_private.are_dynamic([*start.shape[-2:], *size]) or start.shape[-2:] != size:
        start = F.interpolate(start, size, mode="bilinear")

    # Without this, the net in front would learn to steer the CNN rather than to predict.
    seen = start.detach()
    (own, roughness), (guides, _) = _described(seen), _described(guide)
    level = seen.mean(1, True)
    detail = level - F.avg_pool2d(F.pad(level, [1] * 4, "replicate"), 3, 1)
    detail = compressed(4 * detail / roughness)
    known = torch.ones_like(level) if mask is None else (mask > 0).to(dtype).mean(1, True)
    return Evidence(start, mask, roughness, torch.cat([*own, *guides, known, detail], 1))


def _check_shapes(x: Tensor, guide: Tensor, channels: int, guide_channels: int) -> None:
    for name, image, count in (("x", x, channels), ("guide", guide, guide_channels)):
        if image.ndim < 3 or image.shape[-3] != count or 0 in image.shape[-2:]:
            raise ValueError(
                f"{name} must have the shape (..., {count}, height, width) for this net, "
                f"got {tuple(image.shape)}"
            )
    shapes = f"x has the shape {tuple(x.shape)} and guide {tuple(guide.shape)}"
    if x.shape[:-3] != guide.shape[:-3]:
        raise ValueError(f"each sample needs a guide of its own, but {shapes}")
    if x.shape[-2] > guide.shape[-2] or x.shape[-1] > guide.shape[-1]:
        raise ValueError(f"x must not be larger than its guide, but {shapes}: enlarge the guide")


def _check_values(name: str, image: Tensor, cure: str) -> None:
    """One such pixel would spoil its whole sample, through the means that standardise it."""
    if torch_private.is_readable(image) and not image.detach().sum().isfinite():
        if image.isfinite().all():
            raise ValueError(f"the sum of {name} overflows {image.dtype}: scale {name} down")
        raise ValueError(f"{name} holds NaN or infinity: {cure}")


def _levels(sides: torch.Size) -> int:
    """Count the halvings that leave one pixel. Further ones change nothing."""
    if torch_private.are_dynamic(sides):
        return _MOST_LEVELS
    return len([n for n in range(_MOST_LEVELS) if max(sides) > 2**n])


def _filled(x: Tensor, known: Tensor, levels: int) -> Tensor:
    """Fill holes from ever coarser means of what is known, which is the push-pull method."""
    x = torch.where(known, x, 0.0)
    if not levels:
        return x
    total, share = (F.avg_pool2d(_in_pairs(each), 2) for each in (x, known.to(x.dtype)))
    coarse = _filled(total / share.clamp(min=0.25), share > 0, levels - 1)
    coarse = F.interpolate(coarse, scale_factor=2, mode="bilinear")
    return torch.where(known, x, cropped(coarse, x.shape[-2:]))


def _in_pairs(x: Tensor) -> Tensor:
    """Pad each side n to 2 max(⌈n / 2⌉, 2), with index i taken from min(i mod 2⌈n / 2⌉, n - 1).

    So the pooled side is two at least. torch.export would specialise a program on a side of one.
    """
    for axis in (-2, -1):
        n = x.shape[axis]
        pairs = (n + 1) // 2
        index = torch.arange(2 * torch.sym_max(pairs, 2), device=x.device) % (2 * pairs)
        x = x.index_select(axis, index.clamp(max=n - 1))
    return x


def _described(image: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return the image standardised and the sizes of its steps along each axis, and their mean."""
    down, across = (image.diff(dim=axis).abs().mean(1, True) for axis in (2, 3))
    steps = torch.cat([F.pad(down, (0, 0, 0, 1)), F.pad(across, (0, 1))], 1)
    centred = image - image.mean(_SAMPLE, True)
    roughness, spread = (_mean_or_one(each) for each in (steps, centred.abs()))
    return [centred / spread, compressed(steps / roughness)], roughness


def _mean_or_one(x: Tensor) -> Tensor:
    mean = x.mean(_SAMPLE, True)
    return mean.masked_fill(mean == 0, 1.0)
