"""BMP, by Pillow. Pillow ignores the version 5 header's profile, and knows few channel masks."""

import io
import struct
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from . import pillow
from .errors import Refusal
from .picture import Picture, ReadOptions, checked_dpi, split_alpha

HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)
_FILE_HEADER, _PLAIN_HEADER, _V5_HEADER = 14, 40, 124
# What version 5 adds: four channel masks, colour space, intent, profile offset and size.
_V5_FIELDS = struct.Struct("<4I4s48xIII4x")
_BGRA_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_EMBEDDED, _SRGB = b"DEBM", b"BGRs"
_BITFIELDS, _ALPHA_BITFIELDS, _PERCEPTUAL = 3, 6, 4
# Pixel offset, header size, width, height, depth, compression, pixels per metre, four masks.
_MASKED_HEADER = struct.Struct("<10xIIii2xHI4xii8x4I")
_ALPHA_MASK_HEADER = 56
_METRES_PER_INCH = 0.0254


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    try:
        image = pillow.open_image(BmpImageFile, stream, how)
    except OSError as error:
        if not str(error).startswith("Unsupported BMP"):
            raise
        return _through_masks(stream, how, str(error))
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


def _through_masks(stream: BinaryIO, how: ReadOptions, complaint: str) -> Picture:
    """Read pixels that are words of 16 or 32 bits, in which a mask picks each channel."""
    stream.seek(0)
    head = stream.read(_MASKED_HEADER.size).ljust(_MASKED_HEADER.size, b"\0")
    start, header, width, height, depth, packing, across, down, *masks = _MASKED_HEADER.unpack(head)
    if packing not in (_BITFIELDS, _ALPHA_BITFIELDS) or depth not in (16, 32):
        raise Refusal(f"is a rare kind of BMP ({complaint}); save it as PNG")
    how.check_size(abs(width * height))
    has_alpha = masks[3] != 0 and (header >= _ALPHA_MASK_HEADER or packing == _ALPHA_BITFIELDS)
    masks = masks[: 3 + has_alpha]
    row_bytes = (width * depth + 31) // 32 * 4
    stream.seek(start)
    rows = np.frombuffer(stream.read(row_bytes * abs(height)), f"<u{depth // 8}")
    words = rows.reshape(abs(height), 8 * row_bytes // depth)[:: -1 if height > 0 else 1, :width]
    dtype = np.dtype("u1" if max(mask.bit_count() for mask in masks) <= 8 else "u2")
    channels = [np.rint((words & mask) * (np.iinfo(dtype).max / max(mask, 1))) for mask in masks]
    pixels, alpha = split_alpha(np.stack(channels, axis=-1).astype(dtype), has_alpha)
    dpi = checked_dpi((across * _METRES_PER_INCH, down * _METRES_PER_INCH))
    return Picture(pixels, "RGB", alpha, icc_profile=_embedded_profile(stream), dpi=dpi)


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
