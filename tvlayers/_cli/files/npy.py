"""NumPy's .npy."""

import io
import math
from typing import BinaryIO

from numpy.lib import format as npy_format

from . import bare, raw
from .errors import Refusal
from .lazy import in_blocks
from .picture import Picture, ReadOptions

_RUN = 64  # values along the first axis that are read together from an array in Fortran's order


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    if npy_format.read_magic(stream) == (1, 0):
        shape, is_fortran, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, is_fortran, dtype = npy_format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise Refusal("holds pickled Python objects, which are never loaded; save plain numbers")
    storage = bare.storage_for(shape, dtype, how)
    start = stream.tell()
    if start + math.prod(shape) * dtype.itemsize > stream.seek(0, io.SEEK_END):
        raise Refusal("is a truncated .npy file")
    if not is_fortran:
        return storage.picture(raw.in_file(stream.name, start, shape, dtype))
    # Each slice is spread over the whole file, so reading slices from it would be slow.
    array = raw.in_file(stream.name, start, shape[::-1], dtype).transpose(range(len(shape))[::-1])
    return storage.picture(raw.copied(array, [_RUN] + [1] * (len(shape) - 1)))


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    array = bare.array_of(picture)
    descr, shape = npy_format.dtype_to_descr(array.dtype), tuple(map(int, array.shape))
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(stream, header)
    for (block,) in in_blocks(array):
        stream.write(block.astype(array.dtype, copy=False).tobytes())
