"""NumPy's .npy: a bare array, whose channel axis has to be told or inferred."""

import io
import math
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from .picture import MAX_COLOUR_CHANNELS, Picture, ReadOptions, Refusal, colour_of


@dataclass(frozen=True)
class Storage:
    channel_axis: int | None


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    if npy_format.read_magic(stream) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise Refusal("holds pickled Python objects, which are never loaded; save plain numbers")
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise Refusal(f"holds {dtype} values; only real numbers of up to 64 bits are supported")
    if not shape:
        raise Refusal("holds a single number, not a signal or an image")
    axis = _channel_axis(shape, how)
    channels = 1 if axis is None else shape[axis]
    how.check_size(math.prod(shape) // max(channels, 1), channels)
    if stream.tell() + math.prod(shape) * dtype.itemsize > stream.seek(0, io.SEEK_END):
        raise Refusal("is a truncated .npy file")
    stream.seek(0)
    array = npy_format.read_array(stream, allow_pickle=False)
    pixels = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
    return Picture(pixels, colour_of(channels), storage=Storage(axis))


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    samples = picture.samples().astype(picture.pixels.dtype, copy=False)
    if isinstance(picture.storage, Storage):
        axis = picture.storage.channel_axis
    else:
        axis = None if samples.shape[-1] == 1 else -1
    array = samples[..., 0] if axis is None else np.moveaxis(samples, -1, axis)
    npy_format.write_array(stream, np.ascontiguousarray(array), allow_pickle=False)


def _channel_axis(shape: tuple[int, ...], how: ReadOptions) -> int | None:
    if how.channel_axis == "none":
        return None
    if how.channel_axis == "auto":
        spare_axis = len(shape) > (how.dims or 2)
        return -1 if spare_axis and shape[-1] <= MAX_COLOUR_CHANNELS else None
    if len(shape) < 2 or not -len(shape) <= how.channel_axis < len(shape):
        raise Refusal(f"has shape {shape}, in which axis {how.channel_axis} cannot be channels")
    return how.channel_axis
