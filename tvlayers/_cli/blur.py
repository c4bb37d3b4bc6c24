"""The kernels of `deblur`."""

import math
from argparse import Namespace
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from .files import MAX_PIXELS, FileError, ReadOptions, memory, read
from .files.picture import BYTES_IF_WHOLE

_GAUSSIAN_REACH = 4  # in standard deviations
_SAMPLES_PER_PIXEL = 32


def read_kernel(path: Path, how: ReadOptions) -> np.ndarray:
    picture = read(path, replace(how, max_pixels=how.max_pixels or MAX_PIXELS))
    memory.require(picture.pixels.size * BYTES_IF_WHOLE, "to be read whole")
    picture = picture.each(np.asarray)
    channels = picture.pixels.astype(np.float64)
    if not np.isfinite(channels).all():
        raise FileError(path, "has NaN or infinite values, and a kernel must not")
    if (channels != channels[..., :1]).any():
        raise FileError(path, "is in colour; save the kernel as a grey picture")
    kernel = channels[..., 0] * (1 if picture.alpha is None else picture.alpha[..., 0])
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise FileError(path, "does not have a positive sum, so it is not a blur")
    return kernel


def kernel_for(
    source: Path, sides: tuple[int, ...], arguments: Namespace, from_file: np.ndarray | None
) -> np.ndarray:
    """Return the blur that the options describe, with as many axes as `sides` and a sum of 1."""

    def check_fits(shape: tuple[int, ...]) -> None:
        """Refuse a blur that is larger all round, or vast. One may be deeper than a thin stack."""
        larger = [size > side for size, side in zip(shape, sides, strict=True)]
        padded = math.prod(size + side for size, side in zip(shape, sides, strict=True))
        is_vast = padded > (arguments.max_pixels or MAX_PIXELS)
        if (all(larger) and from_file is None) or (any(larger) and is_vast):
            raise FileError(source, f"has shape {sides}, smaller than the blur's {shape}")

    dims = len(sides)
    if from_file is not None:
        if from_file.ndim != dims:
            raise FileError(
                source, f"is solved along {dims} axes (--dims), but the kernel has {from_file.ndim}"
            )
        check_fits(from_file.shape)
        kernel = from_file
    elif arguments.gaussian:
        sigmas = arguments.gaussian * (dims if len(arguments.gaussian) == 1 else 1)
        if len(sigmas) != dims:
            raise FileError(
                source, f"is solved along {dims} axes (--dims), but --gaussian has {len(sigmas)}"
            )
        reaches = tuple(math.ceil(_GAUSSIAN_REACH * sigma) for sigma in sigmas)
        check_fits(tuple(2 * reach + 1 for reach in reaches))
        kernel = reduce(np.multiply.outer, map(_gaussian, sigmas, reaches))
    elif dims != 2:
        raise FileError(source, f"is solved along {dims} axes; --disk and --motion need --dims 2")
    elif arguments.disk:
        reach = math.ceil(arguments.disk - 0.5)
        check_fits((2 * reach + 1,) * 2)
        kernel = _disk(arguments.disk, reach)
    else:
        length, angle = arguments.motion
        end = (
            -length / 2 * math.sin(math.radians(angle)),
            length / 2 * math.cos(math.radians(angle)),
        )
        reaches = tuple(max(math.ceil(abs(offset) - 0.5), 0) for offset in end)
        check_fits(tuple(2 * reach + 1 for reach in reaches))
        kernel = _line(end, reaches)
    return kernel / kernel.sum()


def _gaussian(sigma: float, reach: int) -> np.ndarray:
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(sigma, 1e-3)) ** 2)


def _disk(radius: float, reach: int) -> np.ndarray:
    """Return the area of each pixel that the disk covers, summed over thin vertical strips."""
    side = 2 * reach + 1
    if side == 1:
        return np.ones((1, 1))
    across = (np.arange(side * _SAMPLES_PER_PIXEL) + 0.5) / _SAMPLES_PER_PIXEL - side / 2
    half_chord = np.sqrt(np.maximum(radius**2 - across**2, 0))
    row_edges = np.arange(side + 1)[:, None] - side / 2
    strips = np.diff(np.clip(row_edges, -half_chord, half_chord), axis=0)
    return strips.reshape(side, side, -1).sum(axis=-1)


def _line(end: tuple[float, float], reaches: tuple[int, ...]) -> np.ndarray:
    """Return the time that a point, moving from `-end` to `end`, spends in each pixel."""
    samples = 2 * _SAMPLES_PER_PIXEL * (2 * max(reaches) + 1)
    times = (np.arange(samples) + 0.5) * 2 / samples - 1
    edges = [np.arange(2 * reach + 2) - reach - 0.5 for reach in reaches]
    return np.histogram2d(times * end[0], times * end[1], edges)[0]
