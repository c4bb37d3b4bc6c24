"""Decoding an image file at its full depth, which Pillow alone would often narrow to 8 bits.

The command has fuller readers, but they are private, and these examples use only the public API.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, UnidentifiedImageError
from PIL.ExifTags import Base
from tifffile import COMPRESSION, PHOTOMETRIC

from training_examples.common.errors import InputError

_SUFFIXES = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".webp", ".tif", ".tiff", ".npy")
_NIFTI_SUFFIXES = (".nii", ".nii.gz")
# These are not read, but are refused by name so that no photograph is left out in silence.
_OTHER_SUFFIXES = (".gif", ".heic", ".heif", ".avif", ".jxl", ".jp2", ".pgm", ".ppm", ".exr")
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "WEBP")
_SIDECARS = (".msk", ".ovr")  # TIFFs in which GDAL keeps the mask and reduced copies of an image
_GREY_OR_RGB = (
    PHOTOMETRIC.MINISBLACK,
    PHOTOMETRIC.MINISWHITE,
    PHOTOMETRIC.RGB,
    PHOTOMETRIC.PALETTE,
)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_NOT_SINGLE = "is not a single grey or RGB image; convert it to one"


class Decoded(NamedTuple):
    pixels: np.ndarray
    """(H, W, C) in the file's own number type."""
    bits: int | None
    """The depth of integers that run from black to white, or None for measurements."""
    orientation: int = 1
    """The EXIF code of the turn that makes the pixels upright."""


def looks_like_image(path: Path) -> bool:
    """Tell whether the extension or the content is that of an image."""
    name = path.name.lower()
    if name.endswith(_SUFFIXES + _NIFTI_SUFFIXES + _OTHER_SUFFIXES):
        return True
    if name.endswith(_SIDECARS):
        return False
    try:
        Image.open(path, formats=(*_PILLOW_FORMATS, "TIFF")).close()
    except OSError:
        return False
    return True


def decode(path: Path) -> Decoded:
    """Read a single grey or RGB image, upright and without alpha."""
    try:
        pixels, bits, orientation = _decoder(path)(path)
    except InputError:
        raise
    except UnidentifiedImageError:
        raise InputError(
            f"{path}: is not a PNG, JPEG, BMP, WebP, TIFF, NumPy or NIfTI file"
        ) from None
    except Exception as error:  # the codecs share no base class
        raise InputError(f"{path}: cannot be read: {error}") from None
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    is_real = pixels.dtype.kind in "biuf"
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3) or not pixels.size or not is_real:
        raise InputError(f"{path}: {_NOT_SINGLE}")
    return Decoded(_upright(pixels, orientation), bits)


def _decoder(path: Path) -> Callable[[Path], Decoded]:
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return _npy
    if start[:2] in (b"II", b"MM"):
        return _tiff
    return _nifti if path.name.lower().endswith(_NIFTI_SUFFIXES) else _by_pillow


def _by_pillow(path: Path) -> Decoded:
    with Image.open(path, formats=_PILLOW_FORMATS) as image:
        is_animation = getattr(image, "is_animated", False) and image.format != "MPO"  # a JPEG
        if is_animation or image.mode == "CMYK":
            raise InputError(f"{path}: {_NOT_SINGLE}")
        if image.format == "PNG":
            samples = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        else:
            mode = "L" if image.mode in ("1", "L") else "RGBA"
            samples = np.atleast_3d(np.asarray(image.convert(mode)))
        pixels = samples[..., : 1 if samples.shape[2] < 3 else 3]
        return Decoded(pixels, _depth(pixels), image.getexif().get(Base.Orientation, 1))


def _tiff(path: Path) -> Decoded:
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.series[0].keyframe
        is_jpeg = page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG  # read as RGB
        if page.photometric not in _GREY_OR_RGB and not is_jpeg:
            raise InputError(f"{path}: {_NOT_SINGLE}")
        pixels, orientation = series.asarray(), page.tags.valueof(Base.Orientation, 1)
        bits = _depth(pixels) and page.bitspersample
        if pixels.ndim == 3 and "S" in series.axes:
            colours = page.samplesperpixel - len(page.extrasamples)
            pixels = np.moveaxis(pixels, series.axes.index("S"), -1)[..., :colours]
        elif pixels.ndim != 2:
            raise InputError(f"{path}: {_NOT_SINGLE}")
        if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
            shift = 8 if page.colormap.max() > 255 else 0  # old writers stored 8-bit colours
            pixels, bits = (page.colormap.T[pixels.astype(int)] >> shift).astype(np.uint8), 8
        elif page.photometric == PHOTOMETRIC.MINISWHITE and bits:
            pixels = (2**bits - 1 - pixels).astype(pixels.dtype)
    return Decoded(pixels, bits, orientation)


def _npy(path: Path) -> Decoded:
    pixels = np.load(path, allow_pickle=False)
    return Decoded(pixels, _depth(pixels))


def _nifti(path: Path) -> Decoded:
    import nibabel  # an optional dependency

    values = np.asarray(nibabel.load(path).dataobj)  # type: ignore[attr-defined]
    if values.ndim < 2 or any(side > 1 for side in values.shape[2:]):
        raise InputError(f"{path}: {_NOT_SINGLE}")
    return Decoded(values.reshape(values.shape[:2]).T, None)


def _depth(pixels: np.ndarray) -> int | None:
    if pixels.dtype == bool:
        return 1
    return 8 * pixels.itemsize if pixels.dtype.kind in "iu" and pixels.itemsize <= 2 else None


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
