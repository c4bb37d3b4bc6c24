"""The formats, what each can hold, and reading and writing by path."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from . import bmp, exif, jpeg, npy, png, tiff, webp
from .atomic import replacing
from .picture import FileError, FileWarning, Picture, ReadOptions, Refusal

_SIGNATURE_LENGTH = 18
# Named in folders, so that a photograph we cannot read is an error and not passed over.
_OTHER_IMAGE_SUFFIXES = (".gif", ".heic", ".heif", ".avif", ".jxl", ".jp2", ".pgm", ".ppm", ".exr")


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    signature: bytes  # a pattern for the first bytes
    read: Callable[[BinaryIO, ReadOptions], Picture]
    write: Callable[[Picture, BinaryIO, int | None], None]
    dtypes: tuple[str, ...] | None = ("bool", "uint8")  # None: any, and stacks too
    colours: tuple[str, ...] = ("grey", "RGB")
    alpha: bool = True
    max_side: int = 2**31 - 1
    has_quality: bool = False

    @property
    def holds_floats(self) -> bool:
        return self.dtypes is None

    def lacks(self, picture: Picture) -> str | None:
        """What this format cannot hold of `picture`, if anything."""
        *sides, channels = picture.pixels.shape
        if len(sides) == 1 and self.name != "NumPy":
            return "a 1-D signal"
        if self.dtypes is None:
            return None
        if len(sides) > 2:
            return "a stack"
        if picture.pixels.dtype.name not in self.dtypes:
            return f"{picture.pixels.dtype.name} pixels"
        if picture.colour not in self.colours:
            return "CMYK" if picture.colour == "CMYK" else f"{channels} channels that are not RGB"
        if picture.alpha is not None and not self.alpha:
            return "alpha"
        if picture.premultiplied:
            return "premultiplied alpha"
        if max(sides) > self.max_side:
            return f"a side of more than {self.max_side} pixels"
        return None


FORMATS = (
    Format("PNG", (".png",), png.SIGNATURE, png.read, png.write, ("bool", "uint8", "uint16")),
    Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        jpeg.read,
        jpeg.write,
        colours=("grey", "RGB", "CMYK"),
        alpha=False,
        max_side=65500,
        has_quality=True,
    ),
    Format("BMP", (".bmp",), rb"BM.{12}[%b]\0\0\0" % bytes(bmp.HEADER_SIZES), bmp.read, bmp.write),
    Format(
        "WebP",
        (".webp",),
        rb"RIFF.{4}WEBP",
        webp.read,
        webp.write,
        max_side=16383,
        has_quality=True,
    ),
    Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write, dtypes=None),
    Format("NumPy", (".npy",), rb"\x93NUMPY", npy.read, npy.write, dtypes=None),
)


def format_named(name: str) -> Format | None:
    """The format with this name or extension, in any case."""
    name = name.lower()
    return next((f for f in FORMATS if name in (f.name.lower(), *f.suffixes)), None)


def looks_like_image(path: Path) -> bool:
    """Whether the name or the first bytes are those of an image."""
    if format_named(path.suffix) or path.suffix.lower() in _OTHER_IMAGE_SUFFIXES:
        return True
    try:
        with path.open("rb") as stream:
            return _format_of(stream.read(_SIGNATURE_LENGTH)) is not None
    except OSError:
        return False


def read(path: Path, how: ReadOptions | None = None) -> Picture:
    """Read an image as its content says, whatever its extension. Raises `FileError`."""
    try:
        if path.exists() and not path.is_file():
            raise FileError(path, "is not a regular file")
        with path.open("rb") as stream:
            start = stream.read(_SIGNATURE_LENGTH)
            if not start:
                raise FileError(path, "is empty")
            if (found := _format_of(start)) is None:
                names = ", ".join(f.name for f in FORMATS)
                raise FileError(path, f"is not an image of a supported format ({names})")
            stream.seek(0)
            with _naming(path, f"is a truncated or damaged {found.name} file"):
                picture = found.read(stream, how or ReadOptions())
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror or error}") from error
    return exif.turned(replace(picture, format=found.name), picture.orientation)


def check_fits(picture: Picture, path: Path, target: Format) -> None:
    if lacking := target.lacks(picture):
        others = " or ".join(f.suffixes[0] for f in FORMATS if not f.lacks(picture))
        raise FileError(path, f"{target.name} cannot hold {lacking}; write {others}")


def write(
    picture: Picture,
    path: Path,
    target: Format,
    *,
    overwrite: bool = False,
    quality: int | None = None,
) -> None:
    """Write the whole picture, or raise `FileError` and leave `path` as it was."""
    check_fits(picture, path, target)
    if picture.format == target.name:
        picture = exif.turned_back(picture)
    else:
        picture = replace(picture, orientation=1, storage=None)
    with replacing(path, overwrite) as stream, _naming(path, "cannot be written"):
        target.write(picture, stream, quality)


def _format_of(start: bytes) -> Format | None:
    return next((f for f in FORMATS if re.match(f.signature, start, re.DOTALL)), None)


@contextmanager
def _naming(path: Path, failure: str) -> Iterator[None]:
    """Turn whatever a codec raises into a `FileError`, and keep its chatter off the terminal."""
    codec_log = logging.getLogger("imagecodecs")
    was_disabled, codec_log.disabled = codec_log.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("always", FileWarning)
            yield
    except Refusal as refusal:
        raise FileError(path, str(refusal)) from None
    except MemoryError:
        raise FileError(path, "does not fit in memory") from None
    except Exception as error:  # the codecs share no base class
        raise FileError(path, f"{failure} ({getattr(error, 'strerror', None) or error})") from error
    finally:
        codec_log.disabled = was_disabled
