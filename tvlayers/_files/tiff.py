"""TIFF pixels and axes, by tifffile: single images, stacks and hyperstacks."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from . import tiff_tags
from .picture import Colour, FileWarning, Picture, ReadOptions, Refusal, split_alpha

_COLOURS: dict[int, tuple[Colour, int]] = {
    PHOTOMETRIC.MINISBLACK: ("grey", 1),
    PHOTOMETRIC.MINISWHITE: ("grey", 1),
    PHOTOMETRIC.RGB: ("RGB", 3),
    PHOTOMETRIC.SEPARATED: ("CMYK", 4),
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_CLASSIC_TIFF_BYTES = 2**32 - 2**26  # room is left for the tags


@dataclass(frozen=True)
class Storage:
    shape: tuple[int, ...]  # as the file has it
    order: tuple[int, ...]  # the file's axes, in the picture's order
    layout: dict[str, Any]  # arguments of `tifffile.imwrite` that say what the samples mean
    encoding: dict[str, Any] = field(default_factory=dict)  # and those for one number type
    tags: dict[str, Any] = field(default_factory=dict)
    dtype: np.dtype | None = None


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    # `_multifile=False`: metadata must not make us read other files.
    with _raising_logged_errors(), TiffFile(stream, _multifile=False) as file:
        series, shape, axes = _one_stack(file)
        page = series[0].keyframe
        order = _picture_order(axes)
        channels = shape[order[-1]] if axes[order[-1]] != "X" else 1
        how.check_size(math.prod(shape) // max(channels, 1), channels)
        if page.dtype is None or page.dtype.kind not in "biuf":
            raise Refusal(f"holds {page.dtype or 'unknown'} samples, not real numbers")
        photometric = _photometric(file, page)
        _check_whole(file, series)
        stored = np.stack([part.asarray() for part in series]).reshape(shape)
        samples = stored.transpose(order)
        if axes[order[-1]] == "X":
            samples = samples[..., None]
        tags = tiff_tags.descriptive(file, page, axes)
        if photometric == PHOTOMETRIC.PALETTE:
            picture = _through_palette(samples, page)
            shape, order = picture.pixels.shape, tuple(range(picture.pixels.ndim))
            layout, tags = _plain_layout(picture), tiff_tags.without_structure(tags)
        else:
            picture = _interpreted(samples, page, photometric)
            layout = {"photometric": photometric, "byteorder": file.byteorder}
            if page.samplesperpixel > 1:
                layout["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
                layout["extrasamples"] = page.extrasamples or None
        encoding = tiff_tags.encoding(file, page, picture.bits)
        storage = Storage(shape, order, layout, encoding, tags, picture.pixels.dtype)
        return tiff_tags.with_metadata(replace(picture, storage=storage), page)


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    storage = picture.storage if isinstance(picture.storage, Storage) else _new_storage(picture)
    layout, encoding, tags = storage.layout, storage.encoding, storage.tags
    if storage.dtype != picture.pixels.dtype:
        encoding, tags = {}, tiff_tags.without_structure(tags)
        if layout["photometric"] == PHOTOMETRIC.MINISWHITE:
            layout = {**layout, "photometric": PHOTOMETRIC.MINISBLACK}
    elif layout["photometric"] == PHOTOMETRIC.MINISWHITE:
        picture = _inverted(picture)
    samples = picture.samples().reshape([storage.shape[axis] for axis in storage.order])
    tifffile.imwrite(
        stream,
        samples.transpose(np.argsort(storage.order)),
        bigtiff=samples.nbytes > _CLASSIC_TIFF_BYTES,
        **layout,
        **encoding,
        **tiff_tags.arguments(picture, tags),
    )


def _one_stack(file: TiffFile) -> tuple[list[TiffPageSeries], tuple[int, ...], str]:
    """The series that make up the image, and their joint shape and axes."""
    series = [part for part in file.series if not part.keyframe.is_reduced] or file.series
    if not series:
        raise Refusal("is a truncated or damaged TIFF file: it has no image")
    first = series[0]
    if len({(part.shape, part.dtype, part.keyframe.photometric) for part in series}) > 1:
        raise Refusal("holds images of different sizes or types; save them as separate files")
    if first.is_pyramidal:
        warnings.warn("only its full resolution is kept", FileWarning, stacklevel=2)
    shape, axes = first.shape, first.axes
    if shape[:-1][-2:] == first.keyframe.shape and shape[-1] == 1:
        axes = axes[:-3] + "YXS"
    elif shape[-len(first.keyframe.shape) :] != first.keyframe.shape or "Y" not in axes:
        # Axes of length one were added or dropped; the page knows which is which.
        pages = first.size // max(first.keyframe.size, 1)
        shape, axes = first.keyframe.shape, first.keyframe.axes
        if pages > 1:
            shape, axes = (pages, *shape), "I" + axes
    else:
        axes = axes[: -len(first.keyframe.axes)] + first.keyframe.axes
    if len(series) > 1:  # pages that were appended one by one
        shape, axes = (len(series), *shape), "I" + axes
    return series, shape, axes


def _picture_order(axes: str) -> tuple[int, ...]:
    """Channels go last and depth just before the rows, where a volume is expected."""
    last = "ZYX" + ("S" if "S" in axes else "C")
    return tuple(sorted(range(len(axes)), key=lambda axis: last.find(axes[axis])))


def _photometric(file: TiffFile, page: TiffPage) -> int:
    """The meaning of the samples once tifffile has decoded them."""
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression in tiff_tags.JPEG:
        return PHOTOMETRIC.RGB
    if page.photometric == PHOTOMETRIC.PALETTE and file.is_imagej:
        return PHOTOMETRIC.MINISBLACK  # intensities, with a look-up table for display
    if page.photometric not in (*_COLOURS, PHOTOMETRIC.PALETTE):
        name = getattr(page.photometric, "name", page.photometric)
        raise Refusal(f"is in the colour space {name}; save it as grey, RGB or CMYK")
    return page.photometric


def _check_whole(file: TiffFile, series: list[TiffPageSeries]) -> None:
    """tifffile fills in zeros for what is missing."""
    for page in (page for part in series for page in part.pages):
        if page is None:
            raise Refusal("lacks some of its slices: it is truncated, or one file of a set")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > file.filehandle.size:
            raise Refusal("is a truncated TIFF file")


def _interpreted(samples: np.ndarray, page: TiffPage, photometric: int) -> Picture:
    extra = page.extrasamples[-1] if page.extrasamples else None
    pixels, alpha = split_alpha(samples, extra in _ALPHAS)
    colour, channels = _COLOURS[photometric]
    if pixels.shape[-1] < channels:
        raise Refusal(f"is a damaged TIFF file: it has too few channels for {colour}")
    # Unequal depths such as 5-6-5 are a tuple, and tifffile has stretched them to 8 bits.
    whole_numbers = samples.dtype.kind in "iu" and isinstance(page.bitspersample, int)
    packed = whole_numbers and page.bitspersample != 8 * samples.itemsize
    picture = Picture(
        pixels,
        colour if pixels.shape[-1] == channels else "multichannel",
        alpha,
        premultiplied=extra == EXTRASAMPLE.ASSOCALPHA,
        bits=page.bitspersample if packed else None,
    )
    return _inverted(picture) if photometric == PHOTOMETRIC.MINISWHITE else picture


def _inverted(picture: Picture) -> Picture:
    pixels = picture.pixels
    if pixels.dtype.kind == "f":  # there is no white to count down from
        return picture
    return replace(
        picture, pixels=~pixels if pixels.dtype == bool else sum(picture.limits) - pixels
    )


def _through_palette(indices: np.ndarray, page: TiffPage) -> Picture:
    if page.colormap is None or indices.shape[-1] != 1:
        raise Refusal("has a palette that is missing or comes with alpha; save it as RGB")
    colours = page.colormap.T
    high, low = np.divmod(colours, 256)
    if not high.any():  # old writers stored 8-bit colours as they were
        colours = low.astype(np.uint8)
    elif (low == high).all() or not low.any():
        colours = high.astype(np.uint8)
    return Picture(colours[indices[..., 0].astype(np.intp)], "RGB")


def _plain_layout(picture: Picture) -> dict[str, Any]:
    photometric, channels = {
        "RGB": (PHOTOMETRIC.RGB, 3),
        "CMYK": (PHOTOMETRIC.SEPARATED, 4),
    }.get(picture.colour, (PHOTOMETRIC.MINISBLACK, 1))
    extra = [EXTRASAMPLE.UNSPECIFIED] * (picture.channels - channels)
    extra += [EXTRASAMPLE.UNASSALPHA] * (picture.alpha is not None)
    if channels + len(extra) == 1:
        return {"photometric": photometric}
    return {"photometric": photometric, "planarconfig": "contig", "extrasamples": extra or None}


def _new_storage(picture: Picture) -> Storage:
    layout = _plain_layout(picture)
    shape = picture.samples().shape if "planarconfig" in layout else picture.pixels.shape[:-1]
    return Storage(shape, tuple(range(len(shape))), layout)


@contextmanager
def _raising_logged_errors() -> Iterator[None]:
    """Where a stack breaks off, tifffile logs an error and returns the pages before it."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        # A bad tag is skipped, and matters only if decoding then fails.
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    tifffile.logger().addFilter(collect)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(collect)
    if errors:
        raise Refusal(f"is a truncated or damaged TIFF file ({errors[0].rpartition('> ')[2]})")
