"""One picture and what to do with it, checked before torch is imported."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._files import FileError, Format, Picture
from .blur import kernel_for
from .holes import holes_in


class CommandError(Exception):
    """Something that would fail for every file, so that a folder stops at the first."""


@dataclass(frozen=True, eq=False)
class Job:
    source: Path
    picture: Picture
    arguments: Namespace
    dims: int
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
    dims = arguments.dims or min(2, len(sides))
    if dims > len(sides):
        what = (
            "a 1-D signal" if len(sides) == 1 else f"one image with {picture.channels} channel(s)"
        )
        raise FileError(source, f"is {what}, which has too few axes for --dims {dims}")
    if arguments.spacing and len(arguments.spacing) != dims:
        raise FileError(source, f"is solved along {dims} axes, so --spacing needs {dims} numbers")
    if arguments.channel_axis != "auto" and picture.format != "NumPy":
        raise FileError(source, "names its own channels; --channel-axis is for .npy files")

    unusable = ~np.isfinite(picture.pixels)
    holes = None
    if arguments.command == "inpaint":
        holes = unusable if arguments.nan else holes_in(source, picture, mask)
        if holes.all(axis=tuple(range(-dims - 1, -1))).any():
            raise FileError(source, "has a slice or channel that is all hole: nothing to fill from")
        unusable = unusable & ~holes
    if count := int(unusable.sum()):
        where = "" if holes is None else " outside the mask"
        raise FileError(
            source,
            f"has {count:,} NaN or infinite value(s){where}; `tvlayers inpaint --nan` fills them",
        )
    if arguments.command == "deblur":
        kernel = kernel_for(source, sides[-dims:], arguments, kernel)
    as_floats = arguments.command == "decompose" and target.holds_floats
    return Job(source, picture, arguments, dims, as_floats, kernel, holes)
