"""One picture and what to do with it, checked before torch is imported."""

import warnings
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._catalogue import DATA_TERMS, MODELS
from . import suspicions
from .arguments import LEARNED
from .blur import kernel_for
from .files import FileError, Format, Picture, Refusal
from .files.lazy import Array, blocks, broadcast, load, reported
from .overlays import Overlay, laid_over


class CommandError(Exception):
    """Something that would fail for every file, so that a folder stops at the first."""


class Aids(NamedTuple):
    """What the files hold that the options name. They serve every input."""

    kernel: np.ndarray | None
    mask: Overlay | None
    background: Overlay | None


@dataclass(frozen=True, eq=False)
class Job:
    source: Path
    picture: Picture
    output: Picture  # the same, in the number type of the results
    target: Format
    arguments: Namespace
    dims: int
    spacing: tuple[float, ...] | None
    kernel: np.ndarray | None  # `dims` axes, sum 1
    # These have the shape of the pixels.
    gaps: Array  # True where they hold no data and stay as they are
    holes: Array | None  # True where they are bad and are to be filled
    background: Array | None
    notes: list[str] = field(default_factory=list)  # on each solve in chunks; the last is printed

    @property
    def part_names(self) -> tuple[str, ...]:
        """What `decompose` writes. Asking for it imports torch."""
        return *(MODELS[self.arguments.model].kind._summands or ["cartoon"]), "residual"

    @property
    def holds_counts(self) -> bool:
        return DATA_TERMS[self.arguments.fidelity].nonnegative

    @property
    def method(self) -> str:
        """The rule that chooses the weights."""
        return self.arguments.method or "sure"

    @property
    def has_fixed_count(self) -> bool:
        return bool(self.arguments.iterations and not self.arguments.tol)

    def check_finite(self, result: np.ndarray) -> None:
        if not np.isfinite(result).all():
            setting = "--sigma" if self.arguments.model == LEARNED else "the weights"
            raise FileError(
                self.source, f"cannot be solved: its values or {setting} are too extreme"
            )


def make_job(
    source: Path, picture: Picture, arguments: Namespace, target: Format, aids: Aids
) -> Job:
    _check_classes(source, picture)
    dims = _dims_of(source, picture, arguments)
    suspicions.warn_if_table(picture, arguments)
    holes = None
    if aids.mask is not None:
        holes = laid_over(source, picture, aids.mask)
    elif arguments.command == "inpaint":
        holes = ~np.isfinite(picture.pixels)
    picture = suspicions.with_fill_values(picture, holes, arguments)
    gaps = picture.gaps
    if holes is not None:
        if (_by_plane(holes, dims) & ~_by_plane(~(holes | gaps), dims)).any():
            raise FileError(source, "has a slice or channel that is all hole: nothing to fill from")
        gaps = gaps & ~holes
    if not gaps.any():  # then nothing need be read to know them
        gaps = broadcast(False, gaps.shape)
    _check_values(source, picture.pixels, arguments, gaps, holes)

    background = kernel = None
    if aids.background is not None:
        background = laid_over(source, picture, aids.background)
    elif arguments.background:
        background = broadcast(arguments.background, picture.pixels.shape)
    if arguments.command == "deblur":
        kernel = kernel_for(source, picture.pixels.shape[-dims - 1 : -1], arguments, aids.kernel)
    spacing = arguments.spacing or _spacing_of(picture, dims)
    output = _output_for(source, picture, arguments, target, holes)
    return Job(
        source, picture, output, target, arguments, dims, spacing, kernel, gaps, holes, background
    )


def _by_plane(marks: Array, dims: int) -> np.ndarray:
    """Tell for each slice and channel whether it has a mark."""
    found = np.zeros((*marks.shape[: -dims - 1], marks.shape[-1]), bool)
    for box in reported(blocks(marks.shape)):
        found[*box[: -dims - 1], box[-1]] |= load(marks, box).any(axis=tuple(range(-dims - 1, -1)))
    return found


def _check_classes(source: Path, picture: Picture) -> None:
    if picture.labels:
        raise FileError(
            source,
            "holds classes, as its header, its OME attribute image-label, or the colour table or "
            "categories in its .aux.xml file say, and they cannot be averaged; if they are "
            "measurements, remove that entry",
        )
    if picture.is_map and picture.indices is not None:
        warnings.warn(
            "its values are the classes of a colour map; their colours are smoothed, so the result "
            "is a picture and no map of classes; if they are measurements, remove the colour map",
            stacklevel=1,
        )


def _dims_of(source: Path, picture: Picture, arguments: Namespace) -> int:
    sides = picture.pixels.shape[:-1]
    dims = arguments.dims or len(picture.spacing) or min(2, len(sides))
    if dims > len(sides):
        what = {1: "a 1-D signal", 2: f"one image with {picture.channels} channel(s)"}.get(
            len(sides), f"one stack of shape {sides}"
        )
        raise FileError(source, f"is {what}, which has too few axes for --dims {dims}")
    if arguments.spacing and len(arguments.spacing) != dims:
        raise FileError(source, f"is solved along {dims} axes, so --spacing needs {dims} numbers")
    if arguments.channel_axis != "auto" and not picture.is_bare:
        raise FileError(source, "names its own channels; --channel-axis is for .npy and plain Zarr")
    return dims


def _check_values(
    source: Path,
    pixels: Array,
    arguments: Namespace,
    gaps: Array,
    holes: Array | None,
) -> None:
    known, where = (~gaps, "") if holes is None else (~gaps & ~holes, " outside the mask")
    if pixels.dtype.kind == "f" and (count := int((np.isinf(pixels) & known).sum())):
        raise FileError(
            source, f"has {count:,} infinite value(s){where}; `tvlayers inpaint --nan` fills them"
        )
    if DATA_TERMS[arguments.fidelity].nonnegative and (count := int(((pixels < 0) & known).sum())):
        raise FileError(
            source,
            f"has {count:,} negative value(s){where}, and --fidelity {arguments.fidelity} is for "
            "counts; if an offset was taken off, leave it in and give it as --background",
        )


def _output_for(
    source: Path, picture: Picture, arguments: Namespace, target: Format, holes: Array | None
) -> Picture:
    dtype = arguments.dtype
    if not dtype and arguments.command == "decompose" and target.holds_floats:  # parts are signed
        dtype = "float64" if picture.pixels.itemsize == 8 else "float32"
    try:
        return picture.as_type(np.dtype(dtype), holes) if dtype else picture
    except Refusal as refusal:
        raise FileError(source, f"{refusal}; choose another --dtype") from None


def _spacing_of(picture: Picture, dims: int) -> tuple[float, ...] | None:
    """Return the file's spacing over its finest step, so that its unit does not affect a weight.

    An axis that has no size in space, such as time, counts as the finest.
    """
    sizes = picture.spacing[-dims:]
    spacing = tuple(float(f"{size / min(sizes):.4g}") for size in sizes)
    return (1.0,) * (dims - len(sizes)) + spacing if max(spacing, default=1) > 1 else None
