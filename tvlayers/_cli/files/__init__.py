"""Image files as people have them: read one, and write the same kind back. Needs no torch."""

from .atomic import check_target
from .formats import (
    FORMATS,
    Format,
    check_fits,
    format_named,
    looks_like_image,
    needs_converting,
    read,
    split_name,
    write,
)
from .picture import MAX_PIXELS, FileError, FileWarning, Picture, ReadOptions, Refusal

__all__ = [
    "FORMATS",
    "MAX_PIXELS",
    "FileError",
    "FileWarning",
    "Format",
    "Picture",
    "ReadOptions",
    "Refusal",
    "check_fits",
    "check_target",
    "format_named",
    "looks_like_image",
    "needs_converting",
    "read",
    "split_name",
    "write",
]
