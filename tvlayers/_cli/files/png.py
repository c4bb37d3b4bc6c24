"""PNG. Pillow reads 16-bit colour as 8 bits, so libpng does the pixels of most kinds."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngImageFile, putchunk

from . import exif, pillow
from .errors import Refusal
from .picture import Picture, ReadOptions, checked_dpi, colour_of, split_alpha

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = len(SIGNATURE) + 25
_INCHES_PER_METRE = 1 / 0.0254
# Colour space, physical scale and text: all still true of the smoothed picture.
_KEPT = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs", b"sCAL", b"tEXt", b"zTXt", b"iTXt"}

Chunk = tuple[bytes, bytes]


@dataclass(frozen=True)
class Storage:
    chunks: tuple[Chunk, ...] = ()
    indexed: Image.Image | None = None


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    image = pillow.open_image(PngImageFile, stream, how)
    stream.seek(0)
    encoded = stream.read()
    chunks = [(kind, body) for kind, body in _chunks(encoded) if kind in {*_KEPT, b"eXIf"}]
    if image.mode == "P" or (image.mode == "1" and not image.has_transparency_data):
        picture = pillow.from_pillow(image)
    else:
        samples = np.atleast_3d(imagecodecs.png_decode(encoded))  # a colour key becomes alpha
        pixels, alpha = split_alpha(samples, samples.shape[-1] in (2, 4))
        picture = Picture(
            pixels,
            colour_of(pixels.shape[-1]),
            alpha,
            icc_profile=image.info.get("icc_profile"),
            dpi=checked_dpi(image.info.get("dpi")),
        )
    if isinstance(image.info.get("transparency"), int | tuple) and picture.alpha is not None:
        # A colour key is how GDAL stores a no-data value in a PNG.
        picture = picture.with_mask(picture.alpha != 0)
    storage = Storage(tuple(c for c in chunks if c[0] in _KEPT), pillow.palette_of(image))
    return exif.with_exif(replace(picture, storage=storage), dict(chunks).get(b"eXIf"))


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    storage = picture.storage if isinstance(picture.storage, Storage) else Storage()
    if storage.indexed and pillow.shows(storage.indexed, picture):
        encoded = _encoded_by_pillow(storage.indexed)
    elif picture.pixels.itemsize == 1:
        encoded = _encoded_by_pillow(pillow.to_pillow(picture))
    else:
        encoded = bytes(
            imagecodecs.png_encode(np.ascontiguousarray(pillow.widened_samples(picture)))
        )
    stream.write(encoded[:_HEADER_END])
    for kind, body in _metadata(picture, storage):
        putchunk(stream, kind, body)
    stream.write(encoded[_HEADER_END:])


def _encoded_by_pillow(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", icc_profile=None)
    return buffer.getvalue()


def _metadata(picture: Picture, storage: Storage) -> Iterator[Chunk]:
    if picture.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)
    if picture.dpi and b"pHYs" not in dict(storage.chunks):
        per_metre = (round(value * _INCHES_PER_METRE) for value in picture.dpi)
        yield b"pHYs", struct.pack(">IIB", *(min(value, 2**31 - 1) for value in per_metre), 1)
    if block := exif.exif_block(picture):
        yield b"eXIf", block.removeprefix(exif.PREFIX)
    yield from storage.chunks


def _chunks(encoded: bytes) -> Iterator[Chunk]:
    """Yield every chunk, checked. Decoders stop at the last row, and would miss later damage."""
    start, kind = len(SIGNATURE), b""
    while kind != b"IEND":
        end = start + 12 + int.from_bytes(encoded[start : start + 4])
        if end > len(encoded):
            raise Refusal("is a truncated PNG file")
        kind, body = encoded[start + 4 : start + 8], encoded[start + 8 : end - 4]
        if zlib.crc32(kind + body) == int.from_bytes(encoded[end - 4 : end]):
            yield kind, body
        elif kind[:1].isupper():  # a chunk that the pixels depend on
            raise Refusal("is a damaged PNG file: a checksum is wrong")
        start = end
