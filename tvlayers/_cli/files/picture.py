"""What every reader returns and every writer takes."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

import numpy as np

MAX_PIXELS = 100_000_000
MAX_COLOUR_CHANNELS = 4

Colour = Literal["grey", "RGB", "CMYK", "multichannel"]
Part = Literal["bright", "signed"]  # of a decomposition: one part has the brightness, the rest none

# A float this near the no-data value, relative to it, counts as that value. So it does in GDAL.
_NEAR = 4 * 2.0**-23
_HUGE, _NEAR_IF_HUGE = 1e30, 1e-5  # the end of a number type is often stated to six digits


class FileError(Exception):
    """A file cannot be used. The message is one line: the file, then the cause."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {' '.join(cause.split())}")


class FileWarning(UserWarning):
    """Something beside the pixels could not be carried over."""


class Refusal(Exception):
    """A cause, raised by code that does not know the name of the file."""


@dataclass(frozen=True)
class ReadOptions:
    max_pixels: int = MAX_PIXELS
    # Only for bare arrays, whose axes have no names.
    dims: int | None = None
    channel_axis: int | Literal["auto", "none"] = "auto"

    def check_size(self, pixels: int, channels: int = 1) -> None:
        """Refuse an image that is too large. Readers call this before they decode."""
        if pixels * channels == 0:
            raise Refusal("holds no pixels")
        if channels > MAX_COLOUR_CHANNELS:
            pixels *= channels
        if pixels > self.max_pixels:
            raise Refusal(
                f"has {pixels:,} pixels, above the limit of {self.max_pixels:,}; "
                "raise it with --max-pixels"
            )


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixels in the file's own number type, upright, and what must survive beside them."""

    pixels: np.ndarray  # (*stack, height, width, channels), or (length, channels)
    colour: Colour
    alpha: np.ndarray | None = None  # like `pixels`, with one channel
    premultiplied: bool = False
    bits: int | None = None  # where fewer than the number type has
    measured: bool = False  # its integers are measurements, not shades up to a white
    part: Part | None = None  # if it is one, in floats
    no_data: float | None = None  # the value that marks pixels off a map
    valid: np.ndarray | None = None  # a mask page, False off the map; broadcasts to `pixels`
    alpha_marks_gaps: bool = False  # as in a map, whose transparent pixels hold no data
    spacing: tuple[float, ...] = ()  # a voxel's size along the last axes before the channels
    format: str | None = None  # the format it was read from
    lossy: bool = False  # whether that had already changed the pixels
    storage: object = None  # how that format stored it; other formats ignore this
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None  # across, down
    exif: bytes | None = None
    orientation: int = 1  # the EXIF code of the turn that made it upright
    own: tuple[str, ...] = ()  # names of the metadata that only its own format holds
    lost: tuple[str, ...] = ()  # and of that which no result will have

    @property
    def channels(self) -> int:
        return self.pixels.shape[-1]

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that a pixel can hold."""
        kind = self.pixels.dtype.kind
        if kind == "f":
            largest = float(np.finfo(self.pixels.dtype).max)
            return -largest, largest
        bits = 1 if kind == "b" else self.bits or 8 * self.pixels.itemsize
        low = -(2 ** (bits - 1)) if kind == "i" else 0
        return low, low + 2**bits - 1

    @property
    def has_white(self) -> bool:
        """Floats and wide integers are measurements: their type says nothing of their range."""
        return self.pixels.dtype.kind != "f" and self.pixels.itemsize <= 2 and not self.measured

    @property
    def full_range(self) -> float:
        """The step from black to white, or 1 where there is no white."""
        low, high = self.limits
        return high - low if self.has_white else 1

    @cached_property
    def gaps(self) -> np.ndarray:
        """True for each sample that holds no data."""
        gaps = np.isnan(self.pixels) | self._is_no_data(self.pixels)
        if self.valid is not None:
            gaps |= ~self.valid
        if self.alpha is not None and self.alpha_marks_gaps:
            gaps |= self.alpha == 0
        return gaps

    def samples(self) -> np.ndarray:
        """The pixels with alpha as their last channel."""
        if self.alpha is None:
            return self.pixels
        return np.concatenate([self.pixels, self.alpha], axis=-1)

    def with_values(self, values: np.ndarray, filled: np.ndarray | None = None) -> Self:
        """The same picture with `values` rounded and clipped to its number type.

        Its gaps stay as they are, except where they are `filled`.
        """
        values = fitted(values, self.pixels.dtype, self.limits)
        if self.premultiplied and self.alpha is not None and self.has_white:
            values = np.minimum(values, np.maximum(self.alpha, self.pixels))
        gaps, valid = self.gaps, self.valid
        if filled is not None:
            gaps = gaps & ~filled
            if valid is not None:
                valid = valid | filled.all(axis=-1, keepdims=True)
        pixels = self._around(gaps, values.astype(self.pixels.dtype))
        return replace(self, pixels=pixels, valid=valid)

    def as_part(self, values: np.ndarray, part: Part) -> Self:
        """The same picture with `values` as they are, in a floating-point type."""
        dtype = np.float64 if self.pixels.itemsize == 8 else np.float32
        pixels = self._around(self.gaps, values.astype(dtype))
        # Readers of floating-point images take an alpha of 1 for opaque.
        alpha = None if self.alpha is None else (self.alpha / self.full_range).astype(dtype)
        return replace(self, pixels=pixels, alpha=alpha, bits=None, part=part)

    def _around(self, gaps: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """`pixels` with the old values in the gaps, and moved off the no-data value elsewhere."""
        hit = self._is_no_data(pixels) & ~gaps
        if hit.any():
            value = pixels[hit][0].item()
            if pixels.dtype.kind == "f":
                resolution = np.finfo(pixels.dtype)
                share = max(4 * _NEAR, float(resolution.eps))
                step = max(share * abs(value), float(resolution.tiny))
                pixels[hit] = value - math.copysign(step, value)
            else:
                upwards = (self.pixels[hit] > value) | (value == self.limits[0])
                pixels[hit] = np.where(upwards, value + 1, value - 1)
        pixels[gaps] = self.pixels[gaps]
        return pixels

    def _is_no_data(self, pixels: np.ndarray) -> np.ndarray:
        if self.no_data is None:
            return np.zeros(pixels.shape, bool)
        if pixels.dtype.kind != "f":
            return pixels == self.no_data
        near = _NEAR_IF_HUGE if abs(self.no_data) > _HUGE else _NEAR
        with np.errstate(over="ignore", invalid="ignore"):
            return np.isclose(pixels, pixels.dtype.type(self.no_data), rtol=near, atol=0)


def fitted(values: np.ndarray, dtype: np.dtype, limits: tuple[float, float]) -> np.ndarray:
    """Rounded and clipped, so that a cast to `dtype` neither truncates nor wraps."""
    low, high = limits
    if dtype.kind != "f":
        values = np.rint(values)
        if float(high) > high:  # 2**63 - 1 rounds up as a float, and would wrap
            high = math.nextafter(float(high), 0)
    return np.clip(values, float(low), float(high))


def warn_of_loss(names: Sequence[str]) -> None:
    if names:
        warnings.warn(f"dropped {', '.join(dict.fromkeys(names))}", FileWarning, stacklevel=2)


def split_alpha(samples: np.ndarray, has_alpha: bool) -> tuple[np.ndarray, np.ndarray | None]:
    return (samples[..., :-1], samples[..., -1:]) if has_alpha else (samples, None)


def colour_of(channels: int) -> Colour:
    """The usual meaning of this many channels, alpha aside."""
    return "grey" if channels == 1 else "RGB" if channels == 3 else "multichannel"


def checked_dpi(dpi: tuple[float, float] | None) -> tuple[float, float] | None:
    """Writers that know no resolution store zeros, or 0/0."""
    if dpi is None or not all(0 < float(value) < math.inf for value in dpi):
        return None
    return float(dpi[0]), float(dpi[1])
