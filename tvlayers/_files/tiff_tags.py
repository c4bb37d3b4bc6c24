"""The TIFF tags that are carried from the input to the output."""

from dataclasses import replace
from typing import Any

from PIL.ExifTags import Base as Tag
from tifffile import COMPRESSION, DATATYPE, RESUNIT, TiffFile, TiffPage

from .picture import Picture, checked_dpi

JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
)
_CREDITS = (Tag.Make, Tag.Model, Tag.DateTime, Tag.Artist, Tag.Copyright)
_GEOTIFF = (33550, 33922, 34264, 34735, 34736, 34737)
_GDAL_NO_DATA = 42113
_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}
# tifffile derives these from the array.
_IMAGEJ_STRUCTURE = {"ImageJ", "images", "channels", "slices", "frames"}


def with_metadata(picture: Picture, page: TiffPage) -> Picture:
    """Add what other formats can hold too."""
    per_inch = _PER_INCH.get(page.resolutionunit, 0) * (Tag.XResolution in page.tags)
    across, down = (_quotient(value) * per_inch for value in _resolution(page))
    return replace(
        picture,
        icc_profile=page.iccprofile,
        dpi=checked_dpi((across, down)),
        no_data=page.nodata if _GDAL_NO_DATA in page.tags else None,
        orientation=int(page.tags.valueof(Tag.Orientation, 1)),
    )


def encoding(file: TiffFile, page: TiffPage, bits: int | None) -> dict[str, Any]:
    """How to pack the samples. Never with a loss, whatever the input had."""
    if bits:
        return {"bitspersample": bits}  # tifffile packs odd depths only without compression
    arguments: dict[str, Any] = {
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "predictor": page.compression in _LOSSLESS and page.predictor != 1,
    }
    if file.is_imagej and page.colormap is not None:
        arguments["colormap"] = page.colormap
    return arguments


def descriptive(file: TiffFile, page: TiffPage, axes: str) -> dict[str, Any]:
    """Arguments of `tifffile.imwrite` that keep the scale, the map position and the credits."""
    tags: dict[str, Any] = {
        "extratags": [
            (tag.code, tag.dtype, None, tag.value.encode(), True)
            if tag.dtype == DATATYPE.ASCII and isinstance(tag.value, str)
            else (tag.code, tag.dtype, tag.count, tag.value, True)
            for tag in page.tags
            if tag.code in (*_CREDITS, *_GEOTIFF, _GDAL_NO_DATA)
        ]
    }
    if all(map(_quotient, _resolution(page))) and page.resolutionunit in list(RESUNIT):
        tags |= {"resolution": _resolution(page), "resolutionunit": page.resolutionunit}
    if file.is_imagej and set(axes) <= set("TZCYXS"):
        metadata = (file.imagej_metadata or {}).items()
        kept = {key: value for key, value in metadata if key not in _IMAGEJ_STRUCTURE}
        return tags | {"imagej": True, "metadata": {**kept, "axes": axes}}
    if file.shaped_metadata:
        kept = {key: value for key, value in file.shaped_metadata[0].items() if key != "truncated"}
        if len(kept.pop("shape")) != len(axes):
            kept.pop("axes", None)
        return tags | {"metadata": kept}
    if page.description and not file.is_imagej:
        return tags | {"description": page.description.encode(), "metadata": None}
    return tags


def without_structure(tags: dict[str, Any]) -> dict[str, Any]:
    """Without the descriptions that state a shape or a number type, for when those change."""
    return {key: tags[key] for key in ("extratags", "resolution", "resolutionunit") if key in tags}


def arguments(picture: Picture, tags: dict[str, Any]) -> dict[str, Any]:
    extratags = list(tags.get("extratags", ()))
    if picture.orientation != 1:
        extratags.append((Tag.Orientation, DATATYPE.SHORT, 1, picture.orientation, False))
    resolution = {"resolution": picture.dpi, "resolutionunit": "inch"} if picture.dpi else {}
    return resolution | tags | {"iccprofile": picture.icc_profile, "extratags": extratags}


def _resolution(page: TiffPage) -> tuple[Any, Any]:
    across = page.tags.valueof(Tag.XResolution, 0)
    return across, page.tags.valueof(Tag.YResolution, across)


def _quotient(value: tuple[int, int] | float) -> float:
    if isinstance(value, tuple):
        return value[0] / value[1] if value[1] else 0
    return value
