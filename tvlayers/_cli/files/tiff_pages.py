"""Which pages of a TIFF file are the image, which its mask, and which only previews."""

from collections.abc import Mapping
from dataclasses import dataclass

from tifffile import TiffFile, TiffPageSeries

from . import tiff_segments
from .errors import Refusal
from .lazy import Array


@dataclass(frozen=True)
class Pages:
    series: list[TiffPageSeries]  # that make up the image
    shape: tuple[int, ...]
    axes: str
    masks: list[TiffPageSeries]
    has_previews: bool

    def samples(self, file: TiffFile, no_data: Mapping[int, float]) -> Array:
        samples = tiff_segments.samples_of(file, self.series, no_data).reshape(self.shape)
        return samples.astype(samples.dtype.newbyteorder("="), copy=False)

    def places(self) -> list[int]:
        """Return the number in the file of each page of the image. OME allows any order."""
        return [
            page.treeindex[0] for part in self.series for page in part.pages if page is not None
        ]


def pages_of(file: TiffFile) -> Pages:
    if not file.series:
        raise Refusal("is a truncated or damaged TIFF file: it has no image")
    images = [part for part in file.series if not part.keyframe.is_mask] or file.series
    full = [part for part in images if not part.keyframe.is_reduced] or images
    largest = max(part.keyframe.size for part in full)
    # Not every writer flags the previews that it hangs below a page.
    series = [part for part in full if not part.keyframe.is_subifd or part.keyframe.size == largest]
    if len({(part.shape, part.dtype, part.keyframe.photometric) for part in series}) > 1:
        raise Refusal("holds images of different sizes or types; save them as separate files")
    masks = [
        part
        for part in file.series
        if part.keyframe.is_mask and not part.keyframe.is_reduced and part not in series
    ]
    _check_whole(file, series + masks)
    shape, axes = _shape_and_axes(series[0])
    if len(series) > 1:  # positions, or pages that were appended one by one
        shape, axes = (len(series), *shape), "I" + axes
    return Pages(series, shape, axes, masks, series[0].is_pyramidal or len(series) < len(images))


def _shape_and_axes(series: TiffPageSeries) -> tuple[tuple[int, ...], str]:
    shape, axes, page = series.shape, series.axes, series.keyframe
    if shape[:-1][-2:] == page.shape and shape[-1] == 1:
        return shape, axes[:-3] + "YXS"
    if shape[-len(page.shape) :] == page.shape and "Y" in axes:
        return shape, axes[: -len(page.axes)] + page.axes
    # Axes of length one were added or dropped; the page knows which is which.
    count = series.size // max(page.size, 1)
    return ((count, *page.shape), "I" + page.axes) if count > 1 else (page.shape, page.axes)


def _check_whole(file: TiffFile, series: list[TiffPageSeries]) -> None:
    """Refuse a file with missing data, for which tifffile would fill in zeros."""
    for page in (page for part in series for page in part.pages):
        if page is None:
            raise Refusal("lacks some of its slices: it is truncated, or one file of a set")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > file.filehandle.size:
            raise Refusal("is a truncated TIFF file")
