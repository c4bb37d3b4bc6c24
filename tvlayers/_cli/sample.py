"""The part of the data from which the noise and the weights are found. It fits in memory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.tiles import cube, scattered_places
from .files import memory
from .files.lazy import Array, Box, deferred, load
from .scaled import Scaled

_MOST_VALUES, _LEAST_VALUES = 2**22, 2**18
_FOR_ESTIMATE = 64  # bytes per value: f, and its local means and σ in double precision
_WINDOW = 2**17  # pixels, of which `tune` can still cut several tiles
_LEAST_WINDOWS = 8
_DRAWS = 16  # times as many windows are tried, if some are blank
_CROP, _MOST_CROPS = 2**15, 4  # its pixels, and their number
_SOLVES = 16  # about so many choose a weight, and together they are to cost one solve of all


def sampled(data: Scaled) -> Scaled:
    """Return small data as they are, and of large data a stack of scattered windows."""
    least = min(data.f.size, _LEAST_VALUES) * _FOR_ESTIMATE
    memory.require(memory.FOR_KERNELS + least, "to measure its noise")
    if data.f.size <= (most := min(_MOST_VALUES, memory.left(memory.FOR_KERNELS) // _FOR_ESTIMATE)):
        return data
    channels = data.f.shape[-data.dims - 1]
    sides = cube(data.space, min(_WINDOW, most // _LEAST_WINDOWS // channels))
    count = max(most // (channels * math.prod(sides)), 1)
    for drawn in (count, _DRAWS * count):
        boxes = _scattered(data, sides, drawn)
        useful = [box for box in boxes if _variance(data, box)]
        if 2 * len(useful) >= count:
            break
    return _stacked(data, useful[:: math.ceil(len(useful) / count)] if useful else boxes[:count])


def cropped(data: Scaled) -> Scaled:
    """Return the windows that vary most, for the slow solves of a blur.

    A weight can be told only where there is detail to lose.
    """
    channels = data.f.shape[-data.dims - 1]
    if data.f.size <= _CROP * channels:
        return data
    sides = cube(data.space, _CROP)
    pixels = min(max(data.f.size // channels // _SOLVES, _CROP), _MOST_CROPS * _CROP)
    count = pixels // math.prod(sides)
    boxes = _scattered(data, sides, _DRAWS * count)
    boxes = list({repr(box): box for box in boxes}.values())  # each once
    return _stacked(data, sorted(boxes, key=lambda box: -_variance(data, box))[:count])


def _scattered(data: Scaled, sides: Sequence[int], count: int) -> list[Box]:
    """Return windows with all the channels."""
    *stack, channels = data.f.shape[: -data.dims]
    places = [math.prod(stack), *(n - side + 1 for n, side in zip(data.space, sides, strict=True))]
    boxes = []
    for index, *corner in zip(*(x.tolist() for x in scattered_places(places, count)), strict=True):
        starts = [*np.unravel_index(index, stack), 0, *corner]
        lengths = [*[1] * len(stack), channels, *sides]
        boxes.append(tuple(slice(a, a + n) for a, n in zip(starts, lengths, strict=True)))
    return boxes


def _variance(data: Scaled, box: Box) -> float:
    values = load(data.f, box)
    values = values if data.known is None else values[load(data.known, box) > 0]
    return float((values - values.flat[0]).var()) if values.size else 0.0


def _stacked(data: Scaled, boxes: Sequence[Box]) -> Scaled:
    def windows(array: Array) -> Array:
        found: Any = np.stack([load(array, box) for box in boxes])
        return deferred(found.reshape(len(boxes), *found.shape[-data.dims - 1 :]))

    return data.each(windows)
