"""BMP, by Pillow. Pillow ignores the version 5 header, which declares alpha and a profile."""

import io
import struct
from dataclasses import replace
from typing import BinaryIO

from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from . import pillow
from .picture import Picture, ReadOptions, Refusal

HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)
_FILE_HEADER, _PLAIN_HEADER, _V5_HEADER = 14, 40, 124
# What version 5 adds: four channel masks, colour space, intent, profile offset and size.
_V5_FIELDS = struct.Struct("<4I4s48xIII4x")
_BGRA_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_EMBEDDED, _SRGB = b"DEBM", b"BGRs"
_BITFIELDS, _PERCEPTUAL = 3, 4


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    image = pillow.open_image(BmpImageFile, stream, how)
    if profile := _embedded_profile(stream):
        image.info["icc_profile"] = profile
    return replace(pillow.from_pillow(image), storage=pillow.palette_of(image))


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    if isinstance(picture.storage, Image.Image) and pillow.shows(picture.storage, picture):
        image = picture.storage
    else:
        image = pillow.to_pillow(picture)
    has_alpha = picture.alpha is not None
    buffer = io.BytesIO()
    (image.convert("RGBA") if has_alpha else image).save(buffer, "BMP", dpi=picture.dpi or (0, 0))
    encoded = buffer.getvalue()
    if has_alpha or picture.icc_profile:
        encoded = _as_version_5(encoded, has_alpha, picture.icc_profile or b"")
    stream.write(encoded)


def _embedded_profile(stream: BinaryIO) -> bytes | None:
    stream.seek(_FILE_HEADER)
    header = stream.read(_V5_HEADER)
    if int.from_bytes(header[:4], "little") != _V5_HEADER:
        return None
    *_, space, _, offset, size = _V5_FIELDS.unpack(header[_PLAIN_HEADER:])
    if space != _EMBEDDED:
        return None
    if _FILE_HEADER + offset + size > stream.seek(0, io.SEEK_END):
        raise Refusal("is a truncated BMP file")
    stream.seek(_FILE_HEADER + offset)
    return stream.read(size)


def _as_version_5(plain: bytes, has_alpha: bool, profile: bytes) -> bytes:
    split = _FILE_HEADER + _PLAIN_HEADER
    head, body = bytearray(plain[:split]), plain[split:]
    (pixel_offset,) = struct.unpack_from("<I", head, 10)
    grown = _V5_FIELDS.size
    struct.pack_into(
        "<I4xII", head, 2, len(plain) + grown + len(profile), pixel_offset + grown, _V5_HEADER
    )
    if has_alpha:
        struct.pack_into("<I", head, _FILE_HEADER + 16, _BITFIELDS)
    fields = _V5_FIELDS.pack(
        *(_BGRA_MASKS if has_alpha else (0, 0, 0, 0)),
        _EMBEDDED if profile else _SRGB,
        _PERCEPTUAL,
        _V5_HEADER + len(body) if profile else 0,
        len(profile),
    )
    return bytes(head) + fields + body + profile
