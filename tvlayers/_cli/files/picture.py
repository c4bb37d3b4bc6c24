"""What every reader returns and every writer takes."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from . import memory
from .errors import FileWarning, Refusal
from .lazy import Array, broadcast, in_blocks, pixelwise, pointwise

MAX_PIXELS = 100_000_000  # of a picture that is decoded whole
BYTES_IF_WHOLE = 32  # per pixel: four copies, in a codec and beside it, of at most 8 bytes
MAX_COLOUR_CHANNELS = 4

Colour = Literal["grey", "RGB", "CMYK", "multichannel"]
Part = Literal["bright", "signed"]  # of a decomposition: one part has the brightness, the rest none

# A float this near the no-data value, relative to it, counts as that value. So it does in GDAL.
_NEAR = 4 * 2.0**-23
_HUGE, _NEAR_IF_HUGE = 1e30, 1e-5  # the end of a number type is often stated to six digits


@dataclass(frozen=True)
class ReadOptions:
    max_pixels: int | None = None
    # Only for bare arrays, whose axes have no names.
    dims: int | None = None
    channel_axis: int | Literal["auto", "none"] = "auto"
    # By band, from a file beside the image. A TIFF needs them for the tiles that it leaves out.
    no_data: Mapping[int, float] = field(default_factory=dict)

    def check_size(self, pixels: int, channels: int = 1, in_parts: bool = False) -> None:
        """Refuse an image that is too large. Readers call this before they decode."""
        if pixels * channels == 0:
            raise Refusal("holds no pixels")
        if channels > MAX_COLOUR_CHANNELS:
            pixels *= channels
        limit = self.max_pixels or (math.inf if in_parts else MAX_PIXELS)
        if pixels > limit:
            raise Refusal(
                f"has {pixels:,} pixels, above the limit of {limit:,}; raise it with --max-pixels"
            )
        if not in_parts:
            cure = "convert it to TIFF, Zarr or .npy, which are read in parts"
            memory.require(pixels * BYTES_IF_WHOLE, "to be read whole", cure)


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixels in the file's own number type, upright, and what must survive beside them.

    `read` makes its arrays lazy if they are large.
    """

    pixels: Array  # (*stack, height, width, channels), or (length, channels)
    colour: Colour
    alpha: Array | None = None  # like `pixels`, with one channel
    premultiplied: bool = False
    bits: int | None = None  # where fewer than the number type has
    measured: bool = False  # its integers are measurements, not shades up to a white
    is_bare: bool = False  # nothing in its file says for sure which axis holds channels
    labels: bool = False  # its values name classes, so a mean of them means nothing
    indices: Array | None = None  # into the palette that the pixels came from, as stored
    part: Part | None = None  # if it is one
    retyped: bool = False  # its number type is no longer the one that `storage` describes
    no_data: float | None = None  # the value that marks pixels off a map
    fills: tuple[float, ...] = ()  # values that seem to do so, though the file does not say it
    valid: Array | None = None  # a mask, False off the map; broadcasts to `pixels`
    is_map: bool = False  # then its transparent pixels hold no data, and a palette shows classes
    affine: np.ndarray | None = None  # from an index along the last axes, and a 1, to a position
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

    def each(self, change: Callable[[Array], Array]) -> Self:
        """Return the same picture with a change applied to each of its arrays."""
        names = ("pixels", "alpha", "indices", "valid")
        return replace(self, **{n: change(x) for n in names if (x := getattr(self, n)) is not None})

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

    @property
    def opaque(self) -> float:
        """The alpha that hides what is behind. Readers of floating-point images take 1 for it."""
        return self.limits[1] if self.has_white else 1

    @cached_property
    def gaps(self) -> Array:
        """True for each sample that holds no data."""
        gaps = broadcast(False, self.pixels.shape)
        if self.pixels.dtype.kind == "f" or self.no_data is not None or self.fills:
            gaps = _is_marked(self.pixels, self.no_data, *self.fills)
        if self.valid is not None:
            gaps = gaps | ~self.valid
        if self.alpha is not None and self.is_map:
            gaps = gaps | (self.alpha == 0)
        return gaps

    def samples(self) -> Array:
        """Return the pixels with alpha as their last channel."""
        if self.alpha is None:
            return self.pixels
        return pixelwise(lambda *parts: np.concatenate(parts, axis=-1), self.pixels, self.alpha)

    def with_mask(self, valid: Array) -> Self:
        """Return the same picture with further gaps, where `valid` is False."""
        return replace(self, valid=valid if self.valid is None else valid & self.valid)

    def with_no_data(self, values: Mapping[int, float]) -> Self:
        """Return the same picture with a no-data value for some of its stored bands."""
        if not values:
            return self
        if self.indices is not None:  # the colour of that index may be in use elsewhere
            return self.with_mask(~_is_marked(self.indices, values.get(0)))
        by_band = [values.get(band) for band in range(self.channels)]
        if len(set(map(repr, by_band))) == 1:  # as text, NaN equals itself
            return replace(self, no_data=by_band[0])

        def is_valid(pixels: np.ndarray) -> np.ndarray:
            gaps = [_is_near(pixels[..., band], value) for band, value in enumerate(by_band)]
            return ~np.stack(gaps, axis=-1)

        return self.with_mask(pixelwise(is_valid, self.pixels))

    def clipped(self, values: Array) -> Array:
        """Return the nearest `values` that the pixels can hold, before any rounding."""
        low, high = self.limits
        values = np.clip(values, float(low), float(high))
        if self.premultiplied and self.alpha is not None and self.has_white:
            values = np.minimum(values, np.maximum(self.alpha, self.pixels))
        return values

    def with_values(self, values: Array, filled: Array | None = None) -> Self:
        """Return the same picture with `values` rounded and clipped to its number type.

        Its gaps stay as they are, except where they are `filled`.
        """
        gaps, valid, alpha = self.gaps, self.valid, self.alpha
        if filled is not None:
            gaps, whole = gaps & ~filled, in_all_channels(filled)
            if valid is not None:
                valid = valid | whole
            if alpha is not None:
                was_gap = (alpha == 0) & in_all_channels(self.gaps)
                alpha = np.where(whole & was_gap, alpha.max(), alpha)
        pixels = self._off_no_data(fitted(self.clipped(values), self.pixels.dtype), gaps)
        kept: Array = np.where(gaps, self.pixels, pixels)
        return replace(self, pixels=kept.astype(pixels.dtype, copy=False), valid=valid, alpha=alpha)

    def as_type(self, dtype: np.dtype, filled: Array | None = None) -> Self:
        """Return the values in another number type, as far as that holds them, with the same gaps.

        It need not be able to mark the gaps that are to be `filled`.
        """
        if lost := [fill for fill in self.fills if not holds(dtype, fill)]:
            raise Refusal(f"marks no-data with {lost[0]:g}, which {dtype} cannot hold")
        marked = _is_marked(self.pixels, self.no_data)
        no_data = self.no_data if holds(dtype, self.no_data) else None
        pixels = np.where(marked, 0, self.pixels).astype(np.float64)
        new = replace(self, pixels=fitted(pixels, dtype), no_data=no_data, bits=None, retyped=True)
        pixels = new._off_no_data(new.pixels, marked)
        if no_data is not None or dtype.kind == "f":
            pixels = np.where(marked, dtype.type(math.nan if no_data is None else no_data), pixels)
        elif (marked if filled is None else marked & ~filled).any():
            mark = next(old[at][0] for old, at in in_blocks(self.pixels, marked) if at.any())
            raise Refusal(f"marks no-data with {mark:g}, which {dtype} cannot hold")
        if no_data is None and self.no_data is not None:
            new = replace(new, lost=(*self.lost, f"the no-data value, which {dtype} cannot hold"))
        if self.alpha is not None:
            stretch = new.opaque / self.opaque if new.has_white or dtype.kind == "f" else 1
            new = replace(new, alpha=fitted(self.alpha * float(stretch), dtype))
            if self.is_map:  # GDAL takes only an alpha of 8 or 16 bits for a mask
                new = new.with_mask(self.alpha != 0)
        return replace(new, pixels=pixels)

    def _off_no_data(self, pixels: Array, gaps: Array) -> Array:
        """Return `pixels`, moved just off the no-data value outside the gaps."""

        def moved(pixels: np.ndarray, gaps: np.ndarray, before: np.ndarray) -> np.ndarray:
            hit = _is_near(pixels, self.no_data) & ~gaps
            if not hit.any():
                return pixels
            pixels, value = pixels.copy(), pixels[hit][0].item()
            if pixels.dtype.kind == "f":
                resolution = np.finfo(pixels.dtype)
                share = max(4 * _NEAR, float(resolution.eps))
                step = max(share * abs(value), float(resolution.tiny))
                pixels[hit] = value - math.copysign(step, value)
            else:
                upwards = (before[hit] > value) | (value == self.limits[0])
                pixels[hit] = np.where(upwards, value + 1, value - 1)
            return pixels

        return pixels if self.no_data is None else pointwise(moved, pixels, gaps, self.pixels)


def in_all_channels(marks: Array) -> Array:
    """Return one channel that is True for each pixel whose channels are all True."""
    return pixelwise(lambda pixels: pixels.all(axis=-1, keepdims=True), marks)


def _is_marked(pixels: Array, *marks: float | None) -> Array:
    """Return True at NaN, and at each of these no-data values."""

    def is_marked(block: np.ndarray) -> np.ndarray:
        found = np.isnan(block)
        for mark in marks:
            found |= _is_near(block, mark)
        return found

    return pointwise(is_marked, pixels)


def _is_near(pixels: np.ndarray, no_data: float | None) -> np.ndarray:
    if no_data is None:
        return np.zeros(pixels.shape, bool)
    if pixels.dtype.kind != "f":
        return pixels == no_data
    near = _NEAR_IF_HUGE if abs(no_data) > _HUGE else _NEAR
    with np.errstate(over="ignore", invalid="ignore"):
        return np.isclose(pixels, pixels.dtype.type(no_data), rtol=near, atol=0)


def holds(dtype: np.dtype, value: float | None) -> bool:
    """Tell whether a number type has this value."""
    if value is None:
        return False
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return math.isinf(dtype.type(value)) == math.isinf(value)
    return np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value)


def fitted(values: Array, dtype: np.dtype) -> Array:
    """Cast to `dtype`, rounded and clipped so that nothing is truncated or wraps."""
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        return np.clip(values, -largest, largest).astype(dtype)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    # 2**63 - 1 rounds up as a float, and would wrap.
    highest = math.nextafter(high, 0) if float(high) > high else float(high)
    return np.clip(np.rint(values), float(low), highest).astype(dtype)


def warn_of_loss(names: Sequence[str]) -> None:
    if names:
        warnings.warn(f"dropped {', '.join(dict.fromkeys(names))}", FileWarning, stacklevel=2)


def split_alpha(samples: Array, has_alpha: bool) -> tuple[Array, Array | None]:
    return (samples[..., :-1], samples[..., -1:]) if has_alpha else (samples, None)


def colour_of(channels: int) -> Colour:
    """Return the usual meaning of this many channels, alpha aside."""
    return "grey" if channels == 1 else "RGB" if channels == 3 else "multichannel"


def checked_dpi(dpi: tuple[float, float] | None) -> tuple[float, float] | None:
    """Return a resolution, or None for the zeros or 0/0 that writers store if they know none."""
    if dpi is None or not all(0 < float(value) < math.inf for value in dpi):
        return None
    return float(dpi[0]), float(dpi[1])
