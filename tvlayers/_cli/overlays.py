"""The mask of `inpaint`."""

from pathlib import Path

import numpy as np

from .files import FileError, Picture, ReadOptions, read

# Of the brightest level. The soft edge of a stroke is damaged too, but JPEG's ringing is not.
_LEAST_MARK, _LEAST_MARK_IF_LOSSY = 0.02, 0.25


def read_mask(path: Path, how: ReadOptions) -> np.ndarray:
    """True where the file is not black. Masks come as 0 and 1, 0 and 255, red strokes, or JPEG."""
    picture = read(path, how)
    if picture.colour == "CMYK":
        raise FileError(path, "is CMYK; save the mask as grey or RGB")
    level = picture.pixels.max(axis=-1).astype(np.float32)
    if picture.alpha is not None:
        level = level * picture.alpha[..., 0]  # strokes on a transparent layer
    if not np.isfinite(level).all():
        raise FileError(path, "has NaN or infinite values, and a mask must not")
    level[picture.gaps.all(axis=-1)] = 0
    marked = level > level.max() * (_LEAST_MARK_IF_LOSSY if picture.lossy else _LEAST_MARK)
    if marked.all() or not marked.any():
        raise FileError(
            path,
            f"marks {'every' if marked.all() else 'no'} pixel; "
            "a mask is white where the image is to be filled and black elsewhere",
        )
    return marked


def holes_in(source: Path, picture: Picture, mask: np.ndarray | None) -> np.ndarray:
    """The mask for each channel and, if it is a single image, for each slice."""
    assert mask is not None
    sides = picture.pixels.shape[:-1]
    if mask.shape != sides[-mask.ndim :]:
        raise FileError(source, f"has shape {sides}, but the mask has shape {mask.shape}")
    return np.broadcast_to(mask[..., None], picture.pixels.shape)
