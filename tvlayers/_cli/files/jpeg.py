"""JPEG, by Pillow."""

from dataclasses import dataclass, replace
from typing import Any, BinaryIO

from PIL.JpegImagePlugin import JpegImageFile

from . import exif, pillow
from .picture import Picture, ReadOptions

# Not the source's own tables: those of a rough JPEG would put back the blocks just removed.
DEFAULT_QUALITY = 95
_MAX_DPI = 65535


@dataclass(frozen=True)
class Storage:
    progressive: bool = False
    comment: bytes | None = None


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    # This plugin reads the first picture alone, not the previews that phones append to it.
    image = pillow.open_image(JpegImageFile, stream, how)
    storage = Storage(bool(image.info.get("progressive")), image.info.get("comment"))
    picture = replace(pillow.from_pillow(image), lossy=True, storage=storage)
    if image.info.get("jfif_unit") not in (1, 2):
        picture = replace(picture, dpi=None)  # Pillow assumes 72 where EXIF gives none
    return exif.with_exif(picture, image.info.get("exif"))


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    storage = picture.storage if isinstance(picture.storage, Storage) else Storage()
    # The JFIF header holds only small whole numbers, and CMYK files have no such header.
    fits_header = picture.dpi and all(1 <= value <= _MAX_DPI for value in picture.dpi)
    resolution: dict[str, Any] = {"dpi": picture.dpi} if fits_header else {}
    pillow.to_pillow(picture).save(
        stream,
        "JPEG",
        quality=DEFAULT_QUALITY if quality is None else quality,
        subsampling="4:4:4",
        progressive=storage.progressive,
        comment=storage.comment,
        icc_profile=picture.icc_profile,
        exif=exif.exif_block(picture, picture.colour == "CMYK" or not fits_header),
        **resolution,
    )
