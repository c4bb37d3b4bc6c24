"""The files that GIS programs keep beside a raster. Its gaps are read from them; none is copied."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from . import gdal, tiff_segments
from .errors import FileError, Refusal
from .lazy import Array, deferred
from .picture import Picture

TIFFS = (".msk", ".ovr")  # a mask and reduced copies, which are no images of their own


def no_data(path: Path) -> dict[int, float]:
    """Return the no-data values of the `.aux.xml` file, by band. They overrule the raster's."""
    with _xml_beside(path) as xml:
        return gdal.no_data(xml)


def applied(picture: Picture, path: Path) -> Picture:
    """Add the other gaps that they declare, and name the rest as lost."""
    with _xml_beside(path) as xml:
        picture = gdal.applied(picture, xml)
    masks = (path.with_name(path.name + suffix) for suffix in (".msk", ".MSK"))
    if mask := next(filter(os.path.isfile, masks), None):
        picture = picture.with_mask(_read_mask(mask, picture))
    world = f".{path.suffix[1:2]}{path.suffix[-1:]}w", f"{path.suffix}w", ".wld"  # .tfw, .tifw
    others = [
        *(path.with_name(path.name + suffix) for suffix in (".aux.xml", ".aux")),
        *(path.with_name(path.stem + suffix) for suffix in (*world, ".prj")),
    ]
    names = [f"what is in {other.name}" for other in others if os.path.isfile(other)]
    if gdal.no_data(xml):
        names[0] += " other than the no-data value"
    return replace(picture, is_map=picture.is_map or bool(names), lost=(*picture.lost, *names))


@contextmanager
def _xml_beside(path: Path) -> Iterator[str]:
    beside = path.with_name(path.name + ".aux.xml")
    try:
        yield beside.read_text("latin-1") if os.path.isfile(beside) else ""
    except Refusal as refusal:
        raise FileError(path, f"{refusal}, in {beside.name}") from None


def _read_mask(path: Path, picture: Picture) -> Array:
    """Read a `.msk` file: a TIFF with one band, or with one for each of the raster's."""
    sides, bands = picture.pixels.shape[-3:-1], picture.channels + (picture.alpha is not None)
    try:
        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            fits = (page.imagelength, page.imagewidth) == sides
            if fits and page.samplesperpixel in (1, bands):
                samples = tiff_segments.decoded(file, [page], {})
                if page.shaped[0] == 1:
                    bands_last = samples.reshape((*sides, page.samplesperpixel))
                else:
                    bands_last = np.moveaxis(samples.reshape((page.samplesperpixel, *sides)), 0, -1)
                return deferred(bands_last[..., : picture.channels]) != 0
    except Exception as error:  # the codecs share no base class
        raise FileError(path, f"is a truncated or damaged mask ({error})") from error
    raise FileError(path, f"is not a mask for the {sides} pixels of its raster")
