"""The formats, what each can hold, and reading and writing by path."""

import gzip
import logging
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from . import (
    bare,
    bmp,
    exif,
    foreign,
    jpeg,
    memory,
    nifti,
    npy,
    png,
    raw,
    sidecars,
    tiff,
    webp,
    zarr_store,
)
from .atomic import replacing, replacing_store
from .errors import FileError, FileWarning, Refusal
from .lazy import deferred
from .picture import BYTES_IF_WHOLE, Picture, ReadOptions, in_all_channels, warn_of_loss
from .zarr_groups import is_store

_START = 4096  # bytes, enough for any signature even when gzipped
_CODEC_LOGS = ("imagecodecs", "nibabel.global")
_GZIP = b"\x1f\x8b"


def _bytes_if_whole(picture: Picture) -> int:
    return picture.pixels.size // picture.channels * BYTES_IF_WHOLE


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    signature: bytes | None  # a pattern for the first bytes; a Zarr store is a folder, and has none
    read: Callable[[Any, ReadOptions], Picture]  # from a stream, or from a folder's path
    write: Callable[[Picture, Any, int | None], None]
    dtypes: tuple[str, ...] | None = ("bool", "uint8")  # None: any, and any channels
    axes: range = range(2, 3)  # beside the channels
    colours: tuple[str, ...] = ("grey", "RGB")
    alpha: bool = True
    max_side: int = 2**31 - 1
    has_quality: bool = False
    has_resolution: bool = True
    has_mask: bool = False  # one for all channels
    has_no_data: bool = False
    gzipped: bool = False
    needs: str | None = None  # a package that is not always installed
    in_parts: bool = False  # whether it is read and written without holding the whole picture
    bytes_to_write: Callable[[Picture], int] = _bytes_if_whole

    @property
    def is_folder(self) -> bool:
        return self.signature is None

    @property
    def holds_floats(self) -> bool:
        return self.dtypes is None or "float32" in self.dtypes

    def lacks(self, picture: Picture) -> str | None:
        """Return what this format cannot hold of `picture`, if anything."""
        *sides, channels = picture.pixels.shape
        if len(sides) not in self.axes:
            return "a 1-D signal" if len(sides) == 1 else "a stack"
        if self.dtypes is None:
            return None
        if picture.pixels.dtype.name not in self.dtypes:
            return f"{picture.pixels.dtype.name} pixels"
        if picture.colour not in self.colours:
            unnamed = picture.colour == "multichannel"
            return f"{channels} channels that are not RGB" if unnamed else picture.colour
        if picture.alpha is not None and not self.alpha:
            return "alpha"
        if picture.premultiplied:
            return "premultiplied alpha"
        if max(sides) > self.max_side:
            return f"a side of more than {self.max_side} pixels"
        return None


_NIFTI = Format(
    "NIfTI",
    (".nii",),
    nifti.SIGNATURE,
    nifti.read,
    nifti.write,
    nifti.DTYPES,
    axes=range(1, 8),
    colours=("grey",),
    alpha=False,
    has_resolution=False,
    needs="nibabel",
)

ZARR = Format(
    "Zarr",
    (".zarr",),
    None,
    zarr_store.read,
    zarr_store.write,
    dtypes=None,
    axes=range(1, 65),
    has_resolution=False,
    has_no_data=True,
    needs="zarr",
    in_parts=True,
    bytes_to_write=zarr_store.bytes_to_write,
)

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
        has_mask=True,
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
    Format(
        "TIFF",
        (".tif", ".tiff"),
        rb"II[*+]\0|MM\0[*+]",
        tiff.read,
        tiff.write,
        dtypes=None,
        axes=range(2, 64),
        has_mask=True,
        has_no_data=True,
        in_parts=True,
        bytes_to_write=tiff.bytes_to_write,
    ),
    Format(
        "NumPy",
        (".npy",),
        rb"\x93NUMPY",
        npy.read,
        npy.write,
        dtypes=None,
        axes=range(1, 65),
        has_resolution=False,
        in_parts=True,
        bytes_to_write=lambda picture: 0,
    ),
    ZARR,
    _NIFTI,
    replace(_NIFTI, name="gzipped NIfTI", suffixes=(".nii.gz",), gzipped=True),
)


def split_name(path: Path) -> tuple[str, str]:
    """Return the stem and the extension, which is double in `.nii.gz`."""
    suffix = "".join(path.suffixes[-2:]) if path.suffix.lower() == ".gz" else path.suffix
    return path.name.removesuffix(suffix), suffix


def format_named(name: str) -> Format | None:
    """Return the format with this name or extension, in any case."""
    name = name.lower()
    return next((f for f in FORMATS if name in (f.name.lower(), *f.suffixes)), None)


def format_for(target: Path) -> Format | None:
    """Return the format that an output's extension picks. A Zarr store may have any name."""
    return ZARR if is_store(target) else format_named(split_name(target)[1])


def is_collection(path: Path) -> bool:
    """Tell whether this is a folder of images, and not one image in a Zarr store."""
    return os.path.isdir(path) and format_for(path) is not ZARR


def looks_like_image(path: Path) -> bool:
    """Tell whether the name or the first bytes are those of a format here, or of a photograph."""
    suffix, start = split_name(path)[1], _start_of(path)
    if suffix.lower() in sidecars.TIFFS:
        return False
    other = foreign.kind_of(suffix, start)
    return bool(format_named(suffix) or _format_of(start) or other is foreign.PHOTOGRAPH)


def needs_converting(path: Path) -> str | None:
    """Return how to convert a file whose format is known but not read, and None for any other."""
    other = None if path.is_dir() else foreign.kind_of(split_name(path)[1], _start_of(path))
    return None if other is None else other.advice


def read(path: Path, how: ReadOptions | None = None) -> Picture:
    """Read an image as its content says, whatever its extension. Raises `FileError`."""
    try:
        if path.is_dir() and format_for(path) is ZARR:
            return _read_store(path, how or ReadOptions())
        if path.exists() and not path.is_file():
            raise FileError(path, needs_converting(path) or "is not a regular file")
        with path.open("rb") as file:
            start = file.read(_START)
            if not start:
                raise FileError(path, "is empty")
            if (found := _format_of(start)) is None:
                names = ", ".join(f.name for f in FORMATS if not f.gzipped)
                unknown = f"is not an image of a supported format ({names})"
                raise FileError(path, needs_converting(path) or unknown)
            _check_installed(path, found)
            file.seek(0)
            damaged = f"is a truncated or damaged {found.name} file"
            how = replace(how or ReadOptions(), no_data=sidecars.no_data(path))
            with _naming(path, damaged), _content(file, found, "rb") as stream:
                picture = found.read(stream, how)
                if not found.in_parts:  # it was decoded whole, and would stay in memory
                    picture = picture.each(raw.copied)
        picture = picture.each(deferred)
        if not found.has_no_data:
            picture = picture.with_no_data(how.no_data)
        picture = sidecars.applied(picture, path)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror or error}") from error
    return exif.turned(replace(picture, format=found.name), picture.orientation)


def _read_store(path: Path, how: ReadOptions) -> Picture:
    if not is_store(path):
        raise FileError(path, "is not a Zarr store: it has no valid zarr.json, .zarray or .zgroup")
    _check_installed(path, ZARR)
    with _naming(path, "is a damaged Zarr store, or one that zarr cannot read"):
        return replace(ZARR.read(path, how).each(deferred), format=ZARR.name)


def check_apart(source: Path, path: Path, picture: Picture | None = None) -> None:
    """Refuse a result that would change more of the input's store than its `picture`."""
    ours, theirs = Path(os.path.realpath(source)), Path(os.path.realpath(path))
    if ours in theirs.parents and ours.is_dir():
        raise FileError(path, f"lies inside the input {source}; write it beside that")
    if theirs in ours.parents and is_store(theirs):
        raise FileError(path, f"holds the input {source}, which replacing it would delete")
    if picture and ours == theirs and (others := getattr(picture.storage, "others", None)):
        raise FileError(path, f"is the input, and replacing it would delete its {others[0]!r}")


def check_fits(picture: Picture, path: Path, target: Format) -> None:
    _check_installed(path, target)
    if lacking := target.lacks(picture):
        others = " or ".join(f.suffixes[0] for f in FORMATS if not (f.lacks(picture) or f.gzipped))
        raise FileError(path, f"{target.name} cannot hold {lacking}; write {others}")


def check_memory(picture: Picture, path: Path, target: Format) -> None:
    """Refuse a result that could not be written beside what its solve leaves in memory."""
    size = memory.FOR_KERNELS + target.bytes_to_write(picture)
    with _naming(path, "cannot be written"):
        memory.require(size, f"to be written as {target.name}", "write .npy")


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
    source, lost = format_named(picture.format or ""), picture.lost
    if source and source.write is target.write:
        picture = exif.turned_back(picture)
    else:
        lost += picture.own
        old = picture.storage  # from one bare array to another, the channels stay where they are
        kept = bare.Storage(old.channel_axis) if isinstance(old, bare.Storage) else None
        picture = replace(picture, orientation=1, storage=kept)
    if picture.dpi and not target.has_resolution:
        lost += ("the resolution",)
    if picture.no_data is not None and not target.has_no_data:
        lost += ("the no-data value",)
    if picture.valid is not None:
        valid = in_all_channels(picture.valid)
        if not target.has_mask and not _shown_by_alpha(picture):
            lost += ("the mask",)
        elif (valid != picture.valid).any():
            lost += ("the bands' own masks, for one that hides the gaps of all",)
        picture = replace(picture, valid=valid)
    with (
        (replacing_store if target.is_folder else replacing)(path, overwrite) as file,
        _naming(path, "cannot be written"),
        _content(file, target, "wb") as stream,
    ):
        target.write(picture if target.in_parts else picture.each(np.asarray), stream, quality)
    warn_of_loss(lost)


def _shown_by_alpha(picture: Picture) -> bool:
    return picture.alpha is not None and not (picture.gaps & (picture.alpha != 0)).any()


def _start_of(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(_START)
    return b""


def _format_of(start: bytes) -> Format | None:
    if gzipped := start.startswith(_GZIP):
        with suppress(zlib.error):
            start = zlib.decompressobj(wbits=31).decompress(start, _START)
    patterns = ((f, f.signature) for f in FORMATS if f.signature and f.gzipped == gzipped)
    return next((f for f, pattern in patterns if re.match(pattern, start, re.DOTALL)), None)


def _content(file: Any, kind: Format, mode: str) -> Any:
    return gzip.GzipFile("", mode, 6, file, mtime=0) if kind.gzipped else nullcontext(file)


def _check_installed(path: Path, kind: Format) -> None:
    cure = 'pip install "tvlayers[volumes]"' if kind is ZARR else f"pip install {kind.needs}"
    if kind.needs and not find_spec(kind.needs):
        raise FileError(path, f"{kind.name} needs another package: {cure}")
    found = next(iter(metadata.distributions(name="zarr")), None) if kind is ZARR else None
    if found and found.version.startswith("2."):
        raise FileError(path, f"Zarr needs a newer zarr than {found.version}: {cure}")


@contextmanager
def _naming(path: Path, failure: str) -> Iterator[None]:
    """Turn whatever a codec raises into a `FileError`, and keep its chatter off the terminal."""
    was_disabled = {log: log.disabled for log in map(logging.getLogger, _CODEC_LOGS)}
    for log in was_disabled:
        log.disabled = True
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
        for log, disabled in was_disabled.items():
            log.disabled = disabled
