"""A bare array as a picture. Its channel axis has to be told or inferred."""

import math
from dataclasses import dataclass

import numpy as np

from .errors import Refusal
from .lazy import Array
from .picture import MAX_COLOUR_CHANNELS, Picture, ReadOptions, colour_of


@dataclass(frozen=True)
class Storage:
    channel_axis: int | None

    def picture(self, array: Array) -> Picture:
        axis = self.channel_axis
        pixels = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
        return Picture(pixels, colour_of(pixels.shape[-1]), is_bare=True, storage=self)


def storage_for(shape: tuple[int, ...], dtype: np.dtype, how: ReadOptions) -> Storage:
    """Check an array from its header, and find its channels."""
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise Refusal(f"holds {dtype} values; only real numbers of up to 64 bits are supported")
    if not shape:
        raise Refusal("holds a single number, not a signal or an image")
    axis = _channel_axis(shape, how)
    channels = 1 if axis is None else shape[axis]
    how.check_size(math.prod(shape) // max(channels, 1), channels, in_parts=True)
    return Storage(axis)


def array_of(picture: Picture) -> Array:
    """Return its samples, with the channels where the input had them, or else last."""
    samples = picture.samples().astype(picture.pixels.dtype, copy=False)
    if isinstance(picture.storage, Storage):
        axis = picture.storage.channel_axis
    else:
        axis = None if samples.shape[-1] == 1 else -1
    return samples[..., 0] if axis is None else np.moveaxis(samples, -1, axis)


def _channel_axis(shape: tuple[int, ...], how: ReadOptions) -> int | None:
    if how.channel_axis == "none":
        return None
    if how.channel_axis == "auto":
        spare_axis = len(shape) > (how.dims or 2)
        return -1 if spare_axis and shape[-1] <= MAX_COLOUR_CHANNELS else None
    if len(shape) < 2 or not -len(shape) <= how.channel_axis < len(shape):
        raise Refusal(f"has shape {shape}, in which axis {how.channel_axis} cannot be channels")
    return how.channel_axis
