"""One picture and what to do with it, checked before torch is imported."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .blur import kernel_for
from .files import FileError, Format, Picture
from .holes import holes_in


class CommandError(Exception):
    """Something that would fail for every file, so that a folder stops at the first."""


@dataclass(frozen=True, eq=False)
class Job:
    source: Path
    picture: Picture
    arguments: Namespace
    dims: int
    spacing: tuple[float, ...] | None
    gaps: np.ndarray  # True where the pixels hold no data and stay as they are; of their shape
    as_floats: bool  # the parts of a decomposition are signed, so floats where the format allows
    kernel: np.ndarray | None = None  # `dims` axes, sum 1
    holes: np.ndarray | None = None  # True where the pixels are to be filled; of their shape


def make_job(
    source: Path,
    picture: Picture,
    arguments: Namespace,
    target: Format,
    kernel: np.ndarray | None,
    mask: np.ndarray | None,
) -> Job:
    sides = picture.pixels.shape[:-1]
    dims = arguments.dims or len(picture.spacing) or min(2, len(sides))
    if dims > len(sides):
        what = (
            "a 1-D signal" if len(sides) == 1 else f"one image with {picture.channels} channel(s)"
        )
        raise FileError(source, f"is {what}, which has too few axes for --dims {dims}")
    if arguments.spacing and len(arguments.spacing) != dims:
        raise FileError(source, f"is solved along {dims} axes, so --spacing needs {dims} numbers")
    if arguments.channel_axis != "auto" and picture.format != "NumPy":
        raise FileError(source, "names its own channels; --channel-axis is for .npy files")

    gaps, holes = picture.gaps, None
    unusable = np.isinf(picture.pixels) & ~gaps
    if arguments.command == "inpaint":
        holes = ~np.isfinite(picture.pixels) if arguments.nan else holes_in(source, picture, mask)
        space = tuple(range(-dims - 1, -1))
        if (holes.any(axis=space) & (holes | gaps).all(axis=space)).any():
            raise FileError(source, "has a slice or channel that is all hole: nothing to fill from")
        gaps, unusable = gaps & ~holes, unusable & ~holes
    if count := int(unusable.sum()):
        where = "" if holes is None else " outside the mask"
        raise FileError(
            source, f"has {count:,} infinite value(s){where}; `tvlayers inpaint --nan` fills them"
        )
    if arguments.command == "deblur":
        kernel = kernel_for(source, sides[-dims:], arguments, kernel)
    as_floats = arguments.command == "decompose" and target.holds_floats
    spacing = arguments.spacing or _spacing_of(picture, dims)
    return Job(source, picture, arguments, dims, spacing, gaps, as_floats, kernel, holes)


def _spacing_of(picture: Picture, dims: int) -> tuple[float, ...] | None:
    """The file's, over its finest step: a weight then means the same in millimetres or metres."""
    sizes = picture.spacing[-dims:]
    if len(sizes) < dims:
        return None
    spacing = tuple(float(f"{size / min(sizes):.4g}") for size in sizes)
    return spacing if max(spacing) > 1 else None
