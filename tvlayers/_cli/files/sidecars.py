"""The files that GIS programs keep beside a raster. They are neither read nor copied."""

import os
from dataclasses import replace
from pathlib import Path

from .picture import FileError, Picture

_EMBED = "`gdal_translate --config GDAL_TIFF_INTERNAL_MASK YES IN new.tif` puts that inside"


def noted(picture: Picture, path: Path) -> Picture:
    """Name them as lost, and refuse a picture whose gaps only they know."""
    mask, extras = (path.with_name(path.name + suffix) for suffix in (".msk", ".aux.xml"))
    if os.path.isfile(mask) and picture.valid is None:
        raise FileError(path, f"has its mask in {mask.name}; {_EMBED}")
    if (
        picture.no_data is None
        and os.path.isfile(extras)
        and b"<NoDataValue" in extras.read_bytes()
    ):
        raise FileError(path, f"has its no-data value in {extras.name}; {_EMBED}")
    world = f".{path.suffix[1:2]}{path.suffix[-1:]}w"  # .tfw, .pgw, .jgw
    others = [extras, *(path.with_suffix(suffix) for suffix in (world, ".wld", ".prj"))]
    names = (f"what is in {other.name}" for other in others if os.path.isfile(other))
    return replace(picture, lost=(*picture.lost, *names))
