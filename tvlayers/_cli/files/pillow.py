"""Between Pillow's images and pictures."""

from collections.abc import Callable
from typing import BinaryIO, TypeVar

import numpy as np
from PIL import Image, ImageFile

from .errors import Refusal
from .picture import Picture, ReadOptions, checked_dpi, colour_of, split_alpha

Opened = TypeVar("Opened", bound=ImageFile.ImageFile)


def open_image(plugin: Callable[[BinaryIO], Opened], stream: BinaryIO, how: ReadOptions) -> Opened:
    """Read the header alone. Unlike `Image.open`, a plugin leaves the pixel limit to us."""
    image = plugin(stream)
    how.check_size(image.width * image.height)
    if getattr(image, "is_animated", False):
        raise Refusal("is an animation; save its frames as a TIFF stack")
    return image


def from_pillow(image: Image.Image) -> Picture:
    image.load()
    info = image.info
    indexed = image.mode == "P"
    indices = np.asarray(image)[..., None] if indexed else None
    if indexed:
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    pixels, alpha = split_alpha(np.atleast_3d(np.asarray(image)), image.mode.endswith("A"))
    if image.mode == "1":
        pixels = pixels.view(np.uint8) != 0  # Pillow's True is the byte 255
    if indexed and not info.get("icc_profile") and (pixels == pixels[..., :1]).all():
        pixels = pixels[..., :1]
    return Picture(
        pixels,
        "CMYK" if image.mode == "CMYK" else colour_of(pixels.shape[-1]),
        alpha,
        indices=indices,
        icc_profile=info.get("icc_profile") or None,
        dpi=checked_dpi(info.get("dpi")),
    )


def to_pillow(picture: Picture) -> Image.Image:
    """Convert a picture of at most 8 bits. Pillow's writers would narrow 16-bit colour."""
    samples = widened_samples(picture)
    mode = {"grey": "L"}.get(picture.colour, picture.colour) + "A" * (picture.alpha is not None)
    image = Image.frombytes(mode, samples.shape[1::-1], samples.tobytes())
    if picture.pixels.dtype == bool and mode == "L":
        return image.convert("1", dither=Image.Dither.NONE)
    return image


def widened_samples(picture: Picture) -> np.ndarray:
    """Return samples that fill 8 or 16 bits, so that the white of 1 or 12 bits stays white."""
    samples = picture.samples()
    filled = np.dtype(f"u{samples.itemsize}")
    stretch = np.iinfo(filled).max / picture.limits[1]
    return (samples if stretch == 1 else np.rint(samples * stretch)).astype(filled)


def palette_of(image: Image.Image) -> Image.Image | None:
    return image.copy() if image.mode == "P" else None


def shows(indexed: Image.Image, picture: Picture) -> bool:
    """Tell whether a palette image still holds `picture`. Smoothing mixes colours it lacks."""
    return np.array_equal(from_pillow(indexed).samples(), picture.samples())
