"""The TIFF tags that are carried from the input to the output."""

import json
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from PIL.ExifTags import Base as Tag
from tifffile import COMPRESSION, DATATYPE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage, TiffTag

from . import gdal, tiff_texts
from .picture import Picture, checked_dpi
from .tiff_pages import Pages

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
_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}

_CREDITS = (Tag.Make, Tag.Model, Tag.DateTime, Tag.Artist, Tag.Copyright, Tag.HostComputer)
_PAGE = (Tag.DocumentName, Tag.PageName, 286, 287, Tag.WhitePoint, Tag.PrimaryChromaticities)
_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION = 33550, 33922, 34264
_GEOTIFF = (_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION, 34735, 34736, 34737, 50844)
_IMAGEJ = (50838, 50839, Tag.ColorMap)
_GDAL_METADATA, _GDAL_NO_DATA = 42112, 42113
_OF_MAPS = (*_GEOTIFF, _GDAL_METADATA, _GDAL_NO_DATA)
# Only tags that are known to hold no offsets into the file can be copied.
_COPIED = {*_CREDITS, *_PAGE, *_GEOTIFF, *_IMAGEJ, _GDAL_METADATA}
# These say how the pixels are stored, or are written anew.
_REWRITTEN = {
    *range(254, 267),
    *(270, 273, 274, *range(277, 285), 292, 293, 296, 297, 305, 317, *range(322, 331)),
    *(*range(332, 335), *range(338, 342), 347, *range(512, 533), 32997, 32998, 34675, 50674),
    _GDAL_NO_DATA,
}


@dataclass(frozen=True)
class Tags:
    """Their values are bytes, in the input's byte order."""

    copied: dict[int, tuple[int, bytes]] = field(default_factory=dict)  # code: type and value
    descriptions: tuple[bytes, ...] = ()
    shaped: dict[str, Any] | None = field(default_factory=dict)  # tifffile's own description
    resolution: dict[str, Any] = field(default_factory=dict)


def with_metadata(picture: Picture, page: TiffPage) -> Picture:
    """Add what is not peculiar to TIFF."""
    per_inch = _PER_INCH.get(page.resolutionunit, 0) * (Tag.XResolution in page.tags)
    across, down = (_quotient(value) * per_inch for value in _resolution(page))
    return replace(
        picture,
        icc_profile=page.iccprofile,
        dpi=checked_dpi((across, down)),
        lossy=page.compression in JPEG,
        is_map=picture.is_map or any(code in page.tags for code in _OF_MAPS),
        affine=_affine(page),
        orientation=int(page.tags.valueof(Tag.Orientation, 1)),
    )


def no_data(page: TiffPage) -> dict[int, float]:
    """Return the no-data value by band. `page.nodata` is zero for some, such as -9999.0."""
    text = str(page.tags.valueof(_GDAL_NO_DATA, "")).strip()
    return dict.fromkeys(range(page.samplesperpixel), gdal.number(text)) if text else {}


def gdal_metadata(page: TiffPage) -> str:
    return str(page.tags.valueof(_GDAL_METADATA, ""))


def packing(page: TiffPage) -> dict[str, Any]:
    """Return the tiles and the compression to write. It is lossless, whatever the input's was."""
    tile = page.tilelength, page.tilewidth
    is_legal = page.is_tiled and not any(side % 16 for side in tile)
    return {
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "tile": tile if is_legal else None,
    }


def encoding(file: TiffFile, page: TiffPage, bits: int | None) -> dict[str, Any]:
    """Return the arguments of `TiffWriter.write` that suit only the input's number type."""
    if bits:  # tifffile packs odd depths only in plain strips
        return {"bitspersample": bits, "compression": None, "tile": None}
    arguments: dict[str, Any] = {"predictor": page.compression in _LOSSLESS and page.predictor != 1}
    if file.is_imagej and page.photometric == PHOTOMETRIC.PALETTE:
        arguments |= {"photometric": page.photometric, "colormap": page.colormap}
    return arguments


def read(file: TiffFile, pages: Pages, reshaped: bool) -> tuple[Tags, tuple[str, ...]]:
    """Return the tags to carry over, and the names of the rest. A palette image is `reshaped`."""
    page, kind = pages.series[0].keyframe, pages.series[0].kind
    copied = {tag.code: (tag.dtype, _bytes(file, tag)) for tag in page.tags if tag.code in _COPIED}
    lost = [f"the tag {tag.name}" for tag in page.tags if tag.code not in _COPIED | _REWRITTEN]
    if pages.has_previews:
        lost.append("the reduced copies")
    if reshaped:
        copied.pop(Tag.ColorMap, None)

    # OME gives each plane's place in the file, and that must stay true.
    places = pages.places()
    ome_holds = kind == "ome" and sorted(places) == list(range(len(places))) and not reshaped
    descriptions, shaped = [], None
    for tag in page.tags.getall(Tag.ImageDescription) or ():
        text = _bytes(file, tag).rstrip(b"\0")
        if tag.value == page.shaped_description:
            shaped = _shaped(text, pages.axes) if kind == "shaped" else {}
        elif tiff_texts.is_ome(text) and not ome_holds:
            lost.append(tiff_texts.name_of(text))
        elif text:
            descriptions.append(text)
    names_axes = any(tiff_texts.is_ome(text) or tiff_texts.is_imagej(text) for text in descriptions)
    if reshaped and ((shaped or {}).pop("axes", None) or _has_named_axes(pages)):
        lost.append("the names of the axes")
    elif _has_named_axes(pages) and not names_axes:
        shaped = {"axes": pages.axes} | (shaped or {})
    if len(places) > 1 and _describes_itself(file.pages.get(places[1]), page):
        lost.append("the descriptions of the later pages")

    resolution = {}
    if all(map(_quotient, _resolution(page))) and page.resolutionunit in list(RESUNIT):
        resolution = {"resolution": _resolution(page), "resolutionunit": page.resolutionunit}
    return Tags(copied, tuple(descriptions), shaped, resolution), tuple(lost)


def names(tags: Tags, pages: Pages) -> tuple[str, ...]:
    """Return the names of the metadata that another format would lose."""
    present = {
        "the map position": any(code in tags.copied for code in _GEOTIFF),
        "the GDAL metadata": _GDAL_METADATA in tags.copied,
        "the names of the axes": _has_named_axes(pages),
        "the description": set(tags.shaped or ()) - {"axes"},
    }
    return *map(tiff_texts.name_of, tags.descriptions), *filter(present.get, present)


def arguments(picture: Picture, tags: Tags) -> tuple[dict[str, Any], list[str]]:
    """Return the tags as arguments of `TiffWriter.write`, and the names of those that are lost."""
    copied, lost = dict(tags.copied), []
    if _GDAL_METADATA in copied:
        items, loss = tiff_texts.gdal_metadata_for(picture, copied[_GDAL_METADATA][1])
        copied[_GDAL_METADATA] = DATATYPE.ASCII, items
        lost.append(loss)
    if picture.retyped and picture.pixels.dtype != np.uint8:
        copied.pop(Tag.ColorMap, None)  # it has an entry for each value of the old type
    if picture.no_data is not None:
        copied[_GDAL_NO_DATA] = DATATYPE.ASCII, repr(picture.no_data).encode()
    extratags: list[Any] = [(code, kind, 0, value, True) for code, (kind, value) in copied.items()]
    if picture.orientation != 1:
        extratags.append((Tag.Orientation, DATATYPE.SHORT, 1, picture.orientation, False))

    found: dict[str, Any] = {"metadata": tags.shaped, "iccprofile": picture.icc_profile}
    for description in tags.descriptions:
        text, loss = tiff_texts.description_for(picture, description)
        lost.append(loss)
        if text and tags.shaped is None:  # only as extra tags can there be several
            extratags.append((Tag.ImageDescription, DATATYPE.ASCII, 0, text, True))
        elif text:
            found["description"] = text
    if picture.dpi:
        found |= {"resolution": picture.dpi, "resolutionunit": "inch"}
    return found | tags.resolution | {"extratags": extratags}, [name for name in lost if name]


def _affine(page: TiffPage) -> np.ndarray | None:
    """Return the matrix from (row, column, 1) to the map position of that pixel's centre."""
    matrix, scale, tie = (
        np.ravel(page.tags.valueof(code, ()))
        for code in (_TRANSFORMATION, _PIXEL_SCALE, _TIE_POINT)
    )
    if len(matrix) == 16:
        steps, corner = matrix.reshape(4, 4)[:2, 1::-1], matrix[3:8:4]
    elif len(scale) == 3 and len(tie) == 6:
        steps = np.array([[0, scale[0]], [-scale[1], 0]])
        corner = tie[3:5] - steps @ tie[1::-1]
    else:
        return None
    return np.column_stack([steps, corner + steps.sum(axis=1) / 2])


def _bytes(file: TiffFile, tag: TiffTag) -> bytes:
    file.filehandle.seek(tag.valueoffset)
    return file.filehandle.read(tag.valuebytecount)


def _shaped(text: bytes, axes: str) -> dict[str, Any]:
    """Return the user's entries in tifffile's description. It derives the others from the array."""
    entries = json.loads(text) if text.startswith(b"{") else {}
    if len(entries.pop("shape", ())) != len(axes):
        entries.pop("axes", None)
    entries.pop("truncated", None)
    return entries


def _has_named_axes(pages: Pages) -> bool:
    return bool(set(pages.axes) - set("IQYXS"))


def _describes_itself(later: Any, first: TiffPage) -> bool:
    page = later.aspage()
    return page.description not in ("", first.description, page.shaped_description)


def _resolution(page: TiffPage) -> tuple[Any, Any]:
    across = page.tags.valueof(Tag.XResolution, 0)
    return across, page.tags.valueof(Tag.YResolution, across)


def _quotient(value: tuple[int, int] | float) -> float:
    if isinstance(value, tuple):
        return value[0] / value[1] if value[1] else 0
    return value
