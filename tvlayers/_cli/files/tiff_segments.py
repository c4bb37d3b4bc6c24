"""The strips and tiles in which GDAL stores gaps, and which tifffile would read as zeros.

A sparse file leaves out those that hold no data. LERC leaves out single pixels, and has a mask.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, TiffPageSeries

Segment = tuple[np.ndarray | None, tuple[int, ...], tuple[int, ...]]  # samples, corner, shape


def decoded(series: TiffPageSeries, no_data: Mapping[int, float]) -> np.ndarray:
    """The samples, with each band's no-data value where the file has none."""
    key: Any = series.keyframe
    pages: list[Any] = list(series.pages)
    is_lerc = key.compression == COMPRESSION.LERC
    if not is_lerc and all(all(page.databytecounts) for page in pages):
        return series.asarray()
    fill = np.zeros(key.samplesperpixel, key.dtype)
    for band, value in no_data.items():
        with suppress(IndexError, OverflowError, ValueError):  # no pixel can have that value
            fill[band] = value
    fill = fill.reshape(key.shaped[0], 1, 1, 1, -1)  # as `shaped`: planes, z, y, x, samples
    samples = np.broadcast_to(fill, (len(pages), *key.shaped)).copy()
    for page, target in zip(pages, samples, strict=True):
        for segment, (plane, z, y, x, _), _ in _lerc(page, fill) if is_lerc else page.segments():
            if segment is not None:  # a tile may reach past the image
                room = target[plane, z:, y:, x:]
                shared = tuple(map(slice, map(min, room.shape, segment.shape)))
                room[shared] = segment[shared]
    return samples.reshape(series.shape)


def _lerc(page: Any, fill: np.ndarray) -> Iterator[Segment]:
    key, file = page.keyframe, page.parent
    for encoded, index in file.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        if encoded is None:
            continue
        _, corner, shape = key.decode(None, index)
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
        yield values[None], corner, shape
