"""Decodes a TIFF's strips and tiles one at a time.

GDAL stores gaps in them, which tifffile would read as zeros. A sparse file leaves out those that
hold no data. LERC leaves out single pixels, and has a mask.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, TiffFile, TiffPageSeries

from ..._support import progress
from . import memory, raw
from .errors import Refusal
from .lazy import Array, blocks, load

_COPIES = 3  # of a segment: as it is stored, decoded, and with its predictor undone

Segment = tuple[np.ndarray | None, tuple[int, ...], tuple[int, ...]]  # samples, corner, shape


def samples_of(
    file: TiffFile, series: Sequence[TiffPageSeries], no_data: Mapping[int, float]
) -> Array:
    """Return the samples of some series of one shape, in C order. The result can be reshaped."""
    first, key = series[0], series[0].keyframe
    if len(series) == 1 and first.dataoffset and first.transform is None and key.dtype != bool:
        dtype = first.dtype.newbyteorder(file.byteorder)
        if first.dataoffset + first.nbytes > file.filehandle.size:
            raise Refusal("is a truncated TIFF file")
        return raw.in_file(file.filehandle.path, first.dataoffset, first.shape, dtype)
    pages = [page for each in series for page in each.pages]
    if first.transform is None and len(pages) * key.size == len(series) * first.size:
        return decoded(file, pages, no_data)
    # The pages do not hold these values as they are, so only tifffile can put them together.
    memory.require(_COPIES * len(series) * first.nbytes, "to be read whole")
    return np.stack([each.asarray() for each in series])


def decoded(file: TiffFile, pages: Sequence[Any], no_data: Mapping[int, float]) -> Array:
    """Return the pages' samples, with each band's no-data value where the file has none.

    The axes are the pages, and then as in `TiffPage.shaped`: planes, z, y, x and samples.
    """
    key = pages[0].keyframe
    fill = np.zeros(key.samplesperpixel, key.dtype)
    for band, value in no_data.items():
        with suppress(IndexError, OverflowError, ValueError):  # no pixel can have that value
            fill[band] = value
    fill = fill.reshape(key.shaped[0], 1, 1, 1, -1)
    samples = raw.scratch((len(pages), *key.shaped), key.dtype)
    if not all(page.is_final for page in pages):
        size = _COPIES * math.prod(key.chunks) * key.dtype.itemsize
        memory.require(size, "to decode one of its strips or tiles", "save it with smaller tiles")
    for index, page in enumerate(pages):
        for segment, corner, shape in _segments(file, page, fill):
            # A tile may reach past the image.
            ends = zip(corner, (1, *shape), key.shaped, strict=True)
            box = tuple(slice(start, min(start + side, n)) for start, side, n in ends)
            inside = tuple(slice(run.stop - run.start) for run in box[1:])
            values = fill[corner[0]] if segment is None else segment[inside]
            samples[slice(index, index + 1), *box] = values
        progress.report(index + 1, len(pages))
    return samples


def _segments(file: TiffFile, page: Any, fill: np.ndarray) -> Iterator[Segment]:
    key = page.keyframe
    if key.compression == COMPRESSION.LERC:
        yield from _lerc(page, fill)
    elif page.is_final and all(page.databytecounts) and key.dtype != bool:  # often one huge strip
        dtype = key.dtype.newbyteorder(file.byteorder)
        stored = raw.in_file(file.filehandle.path, page.dataoffsets[0], key.shaped, dtype)
        for box in blocks(key.shaped):
            for plane, values in enumerate(load(stored, box), start=box[0].start):
                yield values, (plane, *(run.start for run in box[1:])), values.shape
    else:
        for segment, corner, shape in page.segments(maxworkers=1, buffersize=raw.BUFFER):
            yield segment, corner, shape if segment is None else segment.shape


def _lerc(page: Any, fill: np.ndarray) -> Iterator[Segment]:
    key, file = page.keyframe, page.parent
    places = page.dataoffsets, page.databytecounts
    for encoded, index in file.filehandle.read_segments(*places, buffersize=raw.BUFFER):
        _, corner, shape = key.decode(None, index)
        if encoded is None:
            yield None, corner, shape
            continue
        values, valid = imagecodecs.lerc_decode(encoded, masks=True)
        values = values.view(values.dtype.newbyteorder(file.byteorder))
        if valid is None:
            valid = np.ones(values.shape[:2], bool)
        if valid.ndim == 3:  # bands whose gaps differ are stored one after the other
            values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
        values, valid = np.atleast_3d(values, valid)
        if values.shape[-1] == shape[-1] - 1:  # an alpha of 0 and 255 is stored as the mask
            values = np.dstack([values, 255 * valid.astype(np.uint8)])
        elif values.dtype.kind == "f":
            values = np.where(valid, values, np.nan)
        else:
            values = np.where(valid, values, fill[corner[0], 0])
        yield values[None], corner, (1, *values.shape)
