"""WebP, by Pillow."""

import io
import struct
import warnings
from dataclasses import replace
from typing import BinaryIO

from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from . import exif, pillow
from .errors import FileWarning, Refusal
from .jpeg import DEFAULT_QUALITY
from .picture import Picture, ReadOptions


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    header = stream.read(30)
    if int.from_bytes(header[4:8], "little") + 8 > stream.seek(0, io.SEEK_END):
        raise Refusal("is a truncated WebP file")
    how.check_size(_pixel_count(header))
    lossy = not _is_lossless(stream)
    stream.seek(0)
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # this plugin has its own check
    try:
        image = pillow.open_image(WebPImageFile, stream, how)
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    picture = replace(pillow.from_pillow(image), lossy=lossy)
    return exif.with_exif(picture, image.info.get("exif"))


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    profile = picture.icc_profile
    if profile and picture.colour == "grey":
        warnings.warn("WebP is always RGB: the grey profile is left out", FileWarning, stacklevel=2)
        profile = None
    pillow.to_pillow(picture).convert("RGB" if picture.alpha is None else "RGBA").save(
        stream,
        "WEBP",
        lossless=quality is None and not (picture.lossy and picture.format == "WebP"),
        quality=DEFAULT_QUALITY if quality is None else quality,
        exact=True,  # keep the colours under transparent pixels
        icc_profile=profile,
        exif=exif.exif_block(picture, needs_resolution=True),  # WebP has no other place for it
    )


def _pixel_count(header: bytes) -> int:
    """Read the size from the header, as Pillow reserves the whole canvas before it tells it."""
    if header[12:16] == b"VP8X":
        width, height = (int.from_bytes(header[i : i + 3], "little") + 1 for i in (24, 27))
    elif header[12:16] == b"VP8L":
        packed = int.from_bytes(header[21:25], "little")
        width, height = ((packed >> shift & 0x3FFF) + 1 for shift in (0, 14))
    else:
        width, height = (side & 0x3FFF for side in struct.unpack_from("<HH", header, 26))
    return width * height


def _is_lossless(stream: BinaryIO) -> bool:
    stream.seek(12)
    while len(head := stream.read(8)) == 8:
        kind, size = struct.unpack("<4sI", head)
        if kind in (b"VP8 ", b"VP8L"):
            return kind == b"VP8L"
        stream.seek(size + size % 2, io.SEEK_CUR)
    return True
