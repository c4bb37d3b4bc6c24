"""OME, ImageJ and GDAL metadata. It is copied as text, but for what the result makes untrue."""

import re

from .picture import Picture

_OME_FILE = re.compile(rb"<((?:\w+:)?UUID)\b[^>]*?(/>|>[^<]*</\1>)")
_OME_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\b[^>]*>")
_OME_TYPE = re.compile(rb"""(\s(?:Pixel)?Type\s*=\s*)["']\w+["']""")
_OME_BITS = re.compile(rb"""\sSignificantBits\s*=\s*["']\d+["']""")
_OME_TYPES = {"float32": "float", "float64": "double"} | {
    name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")
}
_IMAGEJ_LEVELS = re.compile(rb"^(min|max|cf|c\d+|vunit)=.*\n?", re.MULTILINE)
_GDAL_STATISTIC = re.compile(rb'<Item name="STATISTICS_[^>]*>[^<]*</Item>\s*')
_GDAL_PALETTE = re.compile(rb'<Item [^>]*role="colorinterp"[^>]*>Palette</Item>\s*')
_GDAL_OFFSET = re.compile(rb'(<Item [^>]*role="offset"[^>]*>)[^<]*')


def is_ome(text: bytes) -> bool:
    return text.rstrip().endswith(b"OME>")


def is_imagej(text: bytes) -> bool:
    return text.startswith((b"ImageJ=", b"SCIFIO="))


def name_of(description: bytes) -> str:
    if is_ome(description):
        return "the OME metadata"
    return "the ImageJ metadata" if is_imagej(description) else "the description"


def description_for(picture: Picture, text: bytes) -> tuple[bytes | None, str | None]:
    """Return the description to store with `picture`, and what it has lost."""
    dtype = picture.pixels.dtype.name
    if is_ome(text):
        text = _OME_FILE.sub(b"", text)  # these name the input as the file that has the planes
        if picture.retyped:
            if dtype not in _OME_TYPES:
                return None, name_of(text)
            kind = _OME_TYPES[dtype].encode()
            text = _OME_PIXELS.sub(
                lambda tag: _OME_TYPE.sub(rb'\1"%b"' % kind, _OME_BITS.sub(b"", tag[0])), text
            )
    elif is_imagej(text) and picture.retyped:
        known = ("uint8",) if picture.colour == "RGB" else ("uint8", "uint16", "float32")
        if dtype not in known:
            return None, name_of(text)
        calibrated = b"\ncf=" in text
        return _IMAGEJ_LEVELS.sub(b"", text), "ImageJ's calibration of values" * calibrated or None
    return text, None


def gdal_metadata_for(picture: Picture, text: bytes) -> tuple[bytes, str | None]:
    """Return GDAL's items to store with `picture`, and what they have lost.

    The parts of a sum must hold its offset only once.
    """
    if picture.part == "signed":
        text = _GDAL_OFFSET.sub(rb"\g<1>0", text)
    if picture.indices is not None:
        text = _GDAL_PALETTE.sub(b"", text)
    text, outdated = _GDAL_STATISTIC.subn(b"", text)
    return text, "GDAL's statistics of the input" if outdated else None
