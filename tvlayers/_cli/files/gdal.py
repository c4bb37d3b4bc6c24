"""What GDAL says of a raster in XML: in a TIFF tag, or in the `.aux.xml` file beside it."""

import math
import re
from dataclasses import replace

from .errors import Refusal
from .lazy import deferred
from .picture import Picture, in_all_channels

_BAND = re.compile(r'<PAMRasterBand\b[^>]*?\bband="(\d+)"[^>]*(?<!/)>(.*?)</PAMRasterBand>', re.S)
_NO_DATA = re.compile(r"<NoDataValue\b[^>]*>([^<]+)")
_NO_DATA_COLOUR = re.compile(r'<(?:Item name|MDI key)="NODATA_VALUES"[^>]*>([^<]*)')
_CLASSES = re.compile(r"<(ColorTable|CategoryNames)>")


def number(text: str) -> float:
    """Parse a no-data value, however a platform or a locale has spelt it."""
    text = text.strip().replace(",", ".")
    if "nan" in text.lower():
        return math.nan
    try:
        return int(text) if text.lstrip("-").isdigit() and len(text) <= 20 else float(text)
    except ValueError:
        raise Refusal(f"has the no-data value {text!r}, which is not a number") from None


def no_data(xml: str) -> dict[int, float]:
    """Return the no-data value of each band that has one. The bands are counted from zero."""
    found = {band: _NO_DATA.search(text) for band, text in _bands(xml).items()}
    return {band: number(value[1]) for band, value in found.items() if value}


def applied(picture: Picture, xml: str) -> Picture:
    """Add the gaps and the classes that the text declares, apart from the bands' `no_data`."""
    samples = picture.samples() if picture.indices is None else picture.indices
    count = samples.shape[-1]
    colour = _NO_DATA_COLOUR.search(xml)
    if colour and len(words := colour[1].split()) == count:  # a gap only where all bands agree
        bands = Picture(samples, "multichannel").with_no_data(dict(enumerate(map(number, words))))
        picture = picture.with_mask(~in_all_channels(bands.gaps))
    if count > 1 and "<ColorInterp>Alpha<" in _bands(xml).get(count - 1, ""):
        picture = picture.with_mask(deferred(samples[..., -1:]) != 0)
    has_classes = picture.indices is None and _CLASSES.search(xml)
    return replace(picture, labels=True) if has_classes else picture


def _bands(xml: str) -> dict[int, str]:
    return {int(band) - 1: text for band, text in _BAND.findall(xml)}
