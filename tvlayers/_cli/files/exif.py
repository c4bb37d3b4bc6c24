"""EXIF data, and the turn it asks for. Masks and kernels are drawn on the upright picture."""

import warnings
from dataclasses import replace

import numpy as np
from PIL import Image
from PIL.ExifTags import Base as Tag

from .errors import FileWarning
from .lazy import Array
from .picture import Picture, checked_dpi

PREFIX = b"Exif\0\0"
_INCH, _CENTIMETRE = 2, 3

# Orientation code: whether to swap rows with columns, and then which axes to reverse.
_ROWS, _COLUMNS = -3, -2
_TURNS = {
    2: (False, (_COLUMNS,)),
    3: (False, (_ROWS, _COLUMNS)),
    4: (False, (_ROWS,)),
    5: (True, ()),
    6: (True, (_COLUMNS,)),
    7: (True, (_ROWS, _COLUMNS)),
    8: (True, (_ROWS,)),
}
_UNDONE_BY = {6: 8, 8: 6}  # every other turn undoes itself


def turned(picture: Picture, orientation: int) -> Picture:
    if orientation not in _TURNS:
        return picture
    swap, reverse = _TURNS[orientation]

    def turn(array: Array) -> Array:
        return np.flip(np.moveaxis(array, _ROWS, _COLUMNS) if swap else array, reverse)

    dpi = picture.dpi[::-1] if swap and picture.dpi else picture.dpi
    return replace(picture.each(turn), affine=None, dpi=dpi)


def turned_back(picture: Picture) -> Picture:
    return turned(picture, _UNDONE_BY.get(picture.orientation, picture.orientation))


def with_exif(picture: Picture, block: bytes | None) -> Picture:
    """Add a file's EXIF block, its orientation, and its resolution if no other is known."""
    if not block:
        return picture
    try:
        with warnings.catch_warnings(action="ignore"):
            tags = _parsed(block)
            picture = replace(
                picture,
                orientation=int(tags.get(Tag.Orientation, 1)),
                dpi=picture.dpi or _resolution(tags),
            )
            # Rewriting drops the thumbnail, which would still show what was inpainted away.
            return replace(picture, exif=tags.tobytes())
    except Exception:  # Pillow raises many types here, and the pixels are still good
        warnings.warn("its EXIF data is damaged and is left out", FileWarning, stacklevel=2)
        return picture


def exif_block(picture: Picture, needs_resolution: bool = False) -> bytes:
    """Return the EXIF block to store with `picture`. It is empty if there is nothing to say."""
    tags = _parsed(picture.exif)
    if picture.orientation != 1 or Tag.Orientation in tags:
        tags[Tag.Orientation] = picture.orientation if picture.orientation in _TURNS else 1
    if picture.dpi and (needs_resolution or Tag.XResolution in tags):
        tags[Tag.XResolution], tags[Tag.YResolution] = picture.dpi
        tags[Tag.ResolutionUnit] = _INCH
    return tags.tobytes() if len(tags) else b""


def _parsed(block: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    if block:
        tags.load(block)
    return tags


def _resolution(tags: Image.Exif) -> tuple[float, float] | None:
    per_inch = {_INCH: 1, _CENTIMETRE: 2.54}.get(tags.get(Tag.ResolutionUnit, _INCH), 0)
    across = tags.get(Tag.XResolution, 0)
    down = tags.get(Tag.YResolution, across)
    return checked_dpi((float(across) * per_inch, float(down) * per_inch))
