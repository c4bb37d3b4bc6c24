"""Brings a layer's warnings to the caller of `apply`, in words that suit arrays."""

import re
import sys
from collections.abc import Iterable

from .._support.notices import Notice, warn

_LAZY = "dask.array.asarray(array)"  # NumPy's functions would load all of a stored array
# A layer calls its input f, and its advice is for tensors.
_FOR_ARRAYS = {
    r"^f\b": "array",
    r"mask=f\.isfinite\(\).*": f"mask=numpy.isfinite({_LAZY})",
    r"array\.movedim\(": f"numpy.moveaxis({_LAZY}, ",
    r"use array\[:, \d:\]\.unflatten.*, or array\[None\]": (
        f"give them the shape (batch, width, rows, columns), or use {_LAZY}[None]"
    ),
    r"torch\.fft": "numpy.fft",
}


def for_arrays(notice: Notice) -> Notice:
    """Reword a layer's warning for someone who holds Dask, Zarr or NumPy arrays."""
    message, category = notice
    for pattern, words in _FOR_ARRAYS.items():
        message = re.sub(pattern, words, message)
    return message, category


def tell(notices: Iterable[Notice]) -> None:
    """Warn from within a task. On a worker of a cluster, that warns in the client too."""
    distributed = sys.modules.get("distributed")  # every worker has imported it
    for notice in notices:
        (distributed.warn if distributed else warn)(*notice)
