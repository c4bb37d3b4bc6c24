"""JPEG, by Pillow, and the mask that GDAL appends to it."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from . import exif, pillow
from .picture import Picture, ReadOptions

# Not the source's own tables: those of a rough JPEG would put back the blocks just removed.
DEFAULT_QUALITY = 95
_MAX_DPI = 65535
_END_OF_IMAGE = b"\xff\xd9"


@dataclass(frozen=True)
class Storage:
    progressive: bool = False
    comment: bytes | None = None


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    # This plugin reads the first picture alone, not the previews that phones append to it.
    image = pillow.open_image(JpegImageFile, stream, how)
    storage = Storage(bool(image.info.get("progressive")), image.info.get("comment"))
    picture = replace(pillow.from_pillow(image), lossy=True, storage=storage)
    stream.seek(0)
    picture = replace(picture, valid=_appended_mask(stream.read(), (image.height, image.width, 1)))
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
    if picture.valid is not None:
        end, bits = stream.tell(), np.packbits(picture.valid, bitorder="little")
        stream.write(zlib.compress(bits.tobytes()) + end.to_bytes(4, "little"))


def _appended_mask(encoded: bytes, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the mask after the image, if any: a deflated bit per pixel, and the image's length."""
    end, count = int.from_bytes(encoded[-4:], "little"), math.prod(shape)
    if end > len(encoded) - 4 or not encoded.endswith(_END_OF_IMAGE, 0, end):
        return None
    try:
        packed = zlib.decompressobj().decompress(encoded[end:-4], math.ceil(count / 8))
    except zlib.error:
        packed = b""
    if 8 * len(packed) < count:  # something else that a camera has appended
        return None
    usual, other = (
        np.unpackbits(np.frombuffer(packed, np.uint8), count=count, bitorder=order).view(bool)
        for order in ("little", "big")
    )
    # Nothing states the order of the bits. The wrong one frays each edge into three.
    is_frayed = np.diff(usual).sum() > 2 * np.diff(other).sum()
    return (other if is_frayed else usual).reshape(shape)
