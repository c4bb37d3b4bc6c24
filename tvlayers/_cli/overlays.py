"""The files that are laid over each input: a mask and a background."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .files import FileError, Picture, ReadOptions, raw, read
from .files.lazy import Array, broadcast, deferred, pixelwise
from .files.picture import in_all_channels

# Of the brightest level. The soft edge of a stroke is damaged too, but JPEG's ringing is not.
_LEAST_MARK, _LEAST_MARK_IF_LOSSY = 0.02, 0.25
_MOST_SHIFT = 0.25  # in pixels, between two grids that count as the same


class Overlay(NamedTuple):
    name: str
    values: Array  # (*stack, height, width, channels)
    affine: np.ndarray | None


def read_mask(path: Path, how: ReadOptions) -> Overlay:
    """Mark where the file is not black. Masks come as 0 and 1, 0 and 255, red strokes, or JPEG."""
    picture = read(path, how)
    if picture.colour == "CMYK":
        raise FileError(path, "is CMYK; save the mask as grey or RGB")
    level = pixelwise(lambda x: x.max(axis=-1, keepdims=True).astype(np.float32), picture.pixels)
    if picture.alpha is not None:
        level = level * picture.alpha  # strokes on a transparent layer
    if not np.isfinite(level).all():
        raise FileError(path, "has NaN or infinite values, and a mask must not")
    level = np.where(in_all_channels(picture.gaps), 0, level)
    marked = level > level.max() * (_LEAST_MARK_IF_LOSSY if picture.lossy else _LEAST_MARK)
    if marked.all() or not marked.any():
        raise FileError(
            path,
            f"marks {'every' if marked.all() else 'no'} pixel; "
            "a mask is white where the image is to be filled and black elsewhere",
        )
    return Overlay("the mask", deferred(raw.copied(marked)), picture.affine)


def read_background(path: Path, how: ReadOptions) -> Overlay:
    picture = read(path, how)
    if picture.gaps.any() or not np.isfinite(picture.pixels).all():
        raise FileError(path, "has no-data or infinite values, and a background must not")
    return Overlay("the background", picture.pixels.astype(np.float64), picture.affine)


def laid_over(source: Path, picture: Picture, overlay: Overlay) -> Array:
    """Return an overlay's value at each pixel. It is repeated over slices and channels it lacks."""
    values, shape = _turned_like(picture, overlay), picture.pixels.shape
    *sides, channels = values.shape
    if tuple(sides) != shape[:-1][-len(sides) :]:
        raise FileError(
            source, f"has shape {shape[:-1]}, but {overlay.name} has shape {tuple(sides)}"
        )
    if channels not in (1, shape[-1]):
        raise FileError(source, f"has {shape[-1]} channel(s), but {overlay.name} has {channels}")
    return broadcast(values, shape)


def _turned_like(picture: Picture, overlay: Overlay) -> Array:
    """Return an overlay's values with the picture's axes, if both files say where they lie."""
    ours, theirs, values = picture.affine, overlay.affine, overlay.values
    if ours is None or theirs is None or ours.shape != theirs.shape:
        return values
    if np.isfinite([ours, theirs]).all():
        count = ours.shape[1] - 1
        axes = np.arange(-count - 1, -1)
        last = np.array(values.shape)[axes] - 1
        # An index i of the overlay is the index `steps @ i + start` of the picture.
        inverse = np.linalg.pinv(ours[:, :-1])
        steps, start = inverse @ theirs[:, :-1], inverse @ (theirs[:, -1] - ours[:, -1])
        turn = np.rint(steps)
        shift = np.abs(steps - turn) @ last + np.abs(start + turn.clip(max=0) @ last)
        if np.array_equal(turn @ turn.T, np.eye(count)) and shift.max() < _MOST_SHIFT:
            flipped = np.flip(values, tuple(axes[turn.sum(axis=0) < 0]))
            return np.moveaxis(flipped, axes[np.abs(turn).argmax(axis=1)], axes)
    warnings.warn(
        f"{overlay.name} has another position or orientation (its affine differs), and is applied "
        "pixel by pixel as it is stored; if that is wrong, resample it onto this grid",
        stacklevel=1,
    )
    return values
