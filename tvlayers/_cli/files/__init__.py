"""Image files as people have them: read one, and write the same kind back. Needs no torch."""

from .atomic import check_target
from .errors import FileError, FileWarning, Refusal
from .formats import (
    FORMATS,
    ZARR,
    Format,
    check_apart,
    check_fits,
    check_memory,
    format_for,
    format_named,
    is_collection,
    looks_like_image,
    needs_converting,
    read,
    split_name,
    write,
)
from .picture import MAX_PIXELS, Picture, ReadOptions

__all__ = [
    "FORMATS",
    "MAX_PIXELS",
    "ZARR",
    "FileError",
    "FileWarning",
    "Format",
    "Picture",
    "ReadOptions",
    "Refusal",
    "check_apart",
    "check_fits",
    "check_memory",
    "check_target",
    "format_for",
    "format_named",
    "is_collection",
    "looks_like_image",
    "needs_converting",
    "read",
    "split_name",
    "write",
]
