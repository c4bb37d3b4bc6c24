"""TIFF pixels and axes, by tifffile: single images, stacks and hyperstacks."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, FILETYPE, PHOTOMETRIC, TiffFile, TiffPage, TiffWriter

from . import gdal, raw, tiff_segments, tiff_tags
from .errors import Refusal
from .lazy import Array, blocks, deferred, load, pixelwise, reported
from .picture import Colour, Picture, ReadOptions, split_alpha, warn_of_loss
from .tiff_pages import Pages, pages_of

_COLOURS: dict[int, tuple[Colour, int]] = {
    PHOTOMETRIC.MINISBLACK: ("grey", 1),
    PHOTOMETRIC.MINISWHITE: ("grey", 1),
    PHOTOMETRIC.RGB: ("RGB", 3),
    PHOTOMETRIC.SEPARATED: ("CMYK", 4),
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_COREL_ALPHA = 999  # which libtiff also reads as alpha
_CLASSIC_TIFF_BYTES = 2**32 - 2**26  # room is left for the tags
# A bad tag is skipped, and GDAL adds pages that tifffile's own description does not know of.
_HARMLESS_ERRORS = ("TiffTag", "invalid shaped series metadata")


@dataclass(frozen=True)
class Storage:
    shape: tuple[int, ...]  # as the file has it
    order: tuple[int, ...]  # the file's axes, in the picture's order
    layout: dict[str, Any]  # arguments of `TiffWriter.write` that say what the samples mean
    encoding: dict[str, Any] = field(default_factory=dict)  # those for one number type
    packing: dict[str, Any] = field(default_factory=dict)  # and those for any
    tags: tiff_tags.Tags = field(default_factory=tiff_tags.Tags)
    byteorder: Any = None
    places: list[int] = field(default_factory=list)  # of the pages, where they are out of order


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    # Metadata must not make us read other files. Micro-Manager's index is not written back, so
    # its files are read by their OME or ImageJ description, as the result will be.
    with _raising_logged_errors(), TiffFile(stream, _multifile=False, is_mmstack=False) as file:
        pages = pages_of(file)
        page, shape, axes = pages.series[0].keyframe, pages.shape, pages.axes
        order = _picture_order(axes)
        channels = shape[order[-1]] if axes[order[-1]] != "X" else 1
        how.check_size(math.prod(shape) // max(channels, 1), channels, in_parts=True)
        if page.dtype is None or page.dtype.kind not in "biuf":
            raise Refusal(f"holds {page.dtype or 'unknown'} samples, not real numbers")
        photometric = _photometric(file, page)
        no_data = tiff_tags.no_data(page) | dict(how.no_data)
        samples = deferred(pages.samples(file, no_data).transpose(order))
        if axes[order[-1]] == "X":
            samples = samples[..., None]
        indexed = photometric == PHOTOMETRIC.PALETTE
        tags, lost = tiff_tags.read(file, pages, reshaped=indexed)
        if indexed:
            picture = _through_palette(samples, page).with_no_data(no_data)
            storage = _new_storage(picture)
        else:
            picture = _interpreted(samples, page, photometric)
            if page.samplesperpixel == 1:  # a hyperstack's channels are pages of one band
                no_data = dict.fromkeys(range(channels), no_data[0]) if 0 in no_data else {}
            picture = picture.with_no_data(no_data)
            layout: dict[str, Any] = {"photometric": photometric}
            if page.samplesperpixel > 1:
                layout["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
                layout["extrasamples"] = _extra_samples(page) or None
            places = pages.places()
            shuffled = places != sorted(places) and tags.shaped is None
            storage = Storage(shape, order, layout, places=places if shuffled else [])
        picture = gdal.applied(picture, tiff_tags.gdal_metadata(page))
        if photometric == PHOTOMETRIC.MINISWHITE:
            picture = _inverted(picture)
        storage = replace(
            storage,
            encoding=tiff_tags.encoding(file, page, picture.bits),
            packing=tiff_tags.packing(page),
            tags=tags,
            byteorder=file.byteorder,
        )
        picture = replace(picture, storage=storage, own=tiff_tags.names(tags, pages), lost=lost)
        return tiff_tags.with_metadata(_with_mask(picture, file, pages), page)


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    storage = picture.storage if isinstance(picture.storage, Storage) else _new_storage(picture)
    layout, encoding = storage.layout, storage.encoding
    if picture.retyped:
        encoding = {}
        if layout["photometric"] == PHOTOMETRIC.MINISWHITE:
            layout = {**layout, "photometric": PHOTOMETRIC.MINISBLACK}
    elif layout["photometric"] == PHOTOMETRIC.MINISWHITE:
        picture = _inverted(picture)
    samples = picture.samples()
    samples = samples if samples.ndim == len(storage.order) else samples[..., 0]
    samples = samples.transpose(np.argsort(storage.order))
    tags, lost = tiff_tags.arguments(picture, storage.tags)
    bigtiff = samples.nbytes > _CLASSIC_TIFF_BYTES
    with TiffWriter(stream, bigtiff=bigtiff, byteorder=storage.byteorder, ome=False) as writer:
        try:
            options = layout | storage.packing | encoding | tags
            _write_pages(writer, samples, storage.places, options)
        except NotImplementedError as error:
            raise Refusal(
                f"needs what this imagecodecs cannot write ({error}): update it, or write a PNG"
            ) from None
        if picture.valid is not None:
            tile, shaped = storage.packing.get("tile"), tags["metadata"] is not None
            _write_mask(writer, picture.valid, tile, shaped)
    warn_of_loss(lost)


def bytes_to_write(picture: Picture) -> int:
    """Return the bytes that writing takes. tifffile encodes strips only from whole pages."""
    storage = picture.storage
    if not isinstance(storage, Storage):
        return 0
    options = storage.packing | ({} if picture.retyped else storage.encoding)
    if options["tile"] or (_is_plain(options, picture.pixels.dtype) and picture.valid is None):
        return 0
    axes = _page_axes(storage.shape, storage.layout | {"metadata": storage.tags.shaped})
    return 2 * math.prod(storage.shape[-axes:]) * picture.pixels.itemsize


def _page_axes(shape: Sequence[int], options: dict[str, Any]) -> int:
    """Count the last axes of an array that tifffile puts in one page."""
    if "planarconfig" in options:
        return 3
    axes = 2
    # With its own description of the shape, it leaves out the last axes of length one.
    while options["metadata"] is not None and axes < len(shape) and shape[1 - axes] == 1:
        axes += 1
    return axes


def _is_plain(options: dict[str, Any], dtype: np.dtype) -> bool:
    """Tell whether the file holds the samples' bytes as they are, one after the other."""
    is_compressed = options.get("compression") not in (None, COMPRESSION.NONE)
    is_packed = "bitspersample" in options or dtype.kind == "b"
    return not (is_compressed or is_packed or options.get("tile"))


def _write_pages(
    writer: TiffWriter, samples: Array, places: list[int], options: dict[str, Any]
) -> None:
    """Write the pages one by one, in the order of `places` if there are any."""
    axes = _page_axes(samples.shape, options)
    dtype, tile = samples.dtype.newbyteorder(writer.tiff.byteorder), options.get("tile") or ()
    indices = list(np.ndindex(samples.shape[:-axes]))
    indices = [indices[n] for n in np.argsort(places)] if places else indices

    def tiles(plane: Array) -> Iterator[np.ndarray]:
        plane = plane[..., None]  # with two axes, tifffile would guess which they are
        plane = plane[:, :, :, *[0] * (plane.ndim - 3)]
        grain = (*tile, plane.shape[2])
        for box in blocks(plane.shape, grain=grain):
            block = load(plane, box)
            yield from (block[inner] for inner in blocks(block.shape, 1, grain))

    def pieces() -> Iterator[Any]:
        for index in reported(indices):
            page = samples[index]
            if _is_plain(options, dtype):
                yield from (load(page, box).astype(dtype).tobytes() for box in blocks(page.shape))
            elif not tile:
                yield np.ascontiguousarray(page, dtype)
            elif options.get("planarconfig") == "separate":
                yield from (each for n in range(page.shape[0]) for each in tiles(page[n]))
            else:
                yield from tiles(page)

    writer.write(pieces(), shape=samples.shape, dtype=dtype, buffersize=raw.BUFFER, **options)


def _with_mask(picture: Picture, file: TiffFile, pages: Pages) -> Picture:
    if not pages.masks:
        return picture
    shape, page = picture.pixels.shape, pages.masks[0].keyframe
    count = sum(each.size for each in pages.masks) // page.size
    fits = (page.imagelength, page.imagewidth, page.samplesperpixel) == (*shape[-3:-1], 1)
    # With several stack axes, nothing says which mask goes with which slice.
    if not fits or (count > 1 and shape[:-3] != (count,)):
        raise Refusal("has mask pages that do not match its image; give it a no-data value instead")
    stored = tiff_segments.decoded(file, [x for each in pages.masks for x in each.pages], {})
    return picture.with_mask(deferred(stored.reshape((*shape[-3 - (count > 1) : -1], 1))) != 0)


def _write_mask(writer: TiffWriter, valid: Array, tile: Any, shaped: bool) -> None:
    layout: dict[str, Any] = {"photometric": PHOTOMETRIC.MASK, "subfiletype": FILETYPE.MASK}
    layout |= {"compression": "zlib", "tile": tile, "metadata": {} if shaped else None}
    _write_pages(writer, valid[..., 0], [], layout)


def _picture_order(axes: str) -> tuple[int, ...]:
    """Order the axes with the channels last and depth just before the rows, as in a volume."""
    last = "ZYX" + ("S" if "S" in axes else "C")
    return tuple(sorted(range(len(axes)), key=lambda axis: last.find(axes[axis])))


def _photometric(file: TiffFile, page: TiffPage) -> int:
    """Return the meaning of the samples once tifffile has decoded them."""
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression in tiff_tags.JPEG:
        return PHOTOMETRIC.RGB
    if page.photometric == PHOTOMETRIC.PALETTE and file.is_imagej:
        return PHOTOMETRIC.MINISBLACK  # intensities, with a look-up table for display
    if page.photometric == PHOTOMETRIC.MINISBLACK and _has_classes(file, page):
        return PHOTOMETRIC.PALETTE
    if page.photometric not in (*_COLOURS, PHOTOMETRIC.PALETTE):
        name = getattr(page.photometric, "name", page.photometric)
        raise Refusal(f"is in the colour space {name}; save it as grey, RGB or CMYK")
    return page.photometric


def _has_classes(file: TiffFile, page: TiffPage) -> bool:
    """Tell whether a page that calls itself grey has a palette, as GDAL leaves one that came late.

    A microscope's look-up table is no palette, and nor is any that only gets brighter.
    """
    if page.colormap is None or page.colormap.shape != (3, 2**page.bitspersample):
        return False
    is_ramp = (np.diff(page.colormap.astype(int)) >= 0).all()
    return not (is_ramp or file.is_imagej or file.is_ome)


def _extra_samples(page: TiffPage) -> list[int]:
    meanings = {_COREL_ALPHA: EXTRASAMPLE.UNASSALPHA} | {int(each): each for each in _ALPHAS}
    return [meanings.get(extra, EXTRASAMPLE.UNSPECIFIED) for extra in page.extrasamples]


def _interpreted(samples: Array, page: TiffPage, photometric: int) -> Picture:
    extra = _extra_samples(page)[-1] if page.extrasamples else None
    pixels, alpha = split_alpha(samples, extra in _ALPHAS)
    colour, channels = _COLOURS[photometric]
    if pixels.shape[-1] < channels:
        raise Refusal(f"is a damaged TIFF file: it has too few channels for {colour}")
    # Unequal depths such as 5-6-5 are a tuple, and tifffile has stretched them to 8 bits.
    whole_numbers = samples.dtype.kind in "iu" and isinstance(page.bitspersample, int)
    packed = whole_numbers and page.bitspersample != 8 * samples.itemsize
    return Picture(
        pixels,
        colour if pixels.shape[-1] == channels else "multichannel",
        alpha,
        premultiplied=extra == EXTRASAMPLE.ASSOCALPHA,
        bits=page.bitspersample if packed else None,
    )


def _inverted(picture: Picture) -> Picture:
    pixels = picture.pixels
    if pixels.dtype.kind == "f":  # there is no white to count down from
        return picture
    ends = sum(picture.limits)
    return replace(
        picture,
        pixels=~pixels if pixels.dtype == bool else (ends - pixels).astype(pixels.dtype),
        no_data=None if picture.no_data is None else ends - picture.no_data,
    )


def _through_palette(samples: Array, page: TiffPage) -> Picture:
    indices, alpha = split_alpha(samples, _extra_samples(page)[-1:] == [EXTRASAMPLE.UNASSALPHA])
    if page.colormap is None or indices.shape[-1] != 1:
        raise Refusal("has a palette that is missing or comes with more channels; save it as RGB")
    colours = page.colormap.T
    high, low = np.divmod(colours, 256)
    if not high.any():  # old writers stored 8-bit colours as they were
        colours = low.astype(np.uint8)
    elif (low == high).all() or not low.any():
        colours = high.astype(np.uint8)
    if alpha is not None:
        stretch = np.iinfo(colours.dtype).max / (2**page.bitspersample - 1)
        alpha = np.rint(alpha * stretch).astype(colours.dtype)
    pixels = pixelwise(lambda block: colours[block[..., 0].astype(np.intp)], indices)
    by_gdal = page.photometric != PHOTOMETRIC.PALETTE
    return Picture(pixels, "RGB", alpha, indices=indices, is_map=by_gdal)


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
    """Raise the errors that tifffile only logs, as it does for a stack that breaks off."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.levelno >= logging.ERROR and not any(s in message for s in _HARMLESS_ERRORS):
            errors.append(message)
        return False

    tifffile.logger().addFilter(collect)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(collect)
    if errors:
        raise Refusal(f"is a truncated or damaged TIFF file ({errors[0].rpartition('> ')[2]})")
