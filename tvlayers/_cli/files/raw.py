"""Arrays that lie uncompressed in a file: in the input itself, or in a temporary file.

They are not memory-mapped. Mapped pages count as the process's memory, and a full disk ends a
process that writes to them with a signal.
"""

import io
import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .errors import Refusal
from .lazy import Array, Box, LazyArray, blocks, halves, relative, reported, sizes
from .memory import size_text

BUFFER = 2**22  # bytes of the longest read; an array of no more stays in memory
_SKIPPED = 2**15  # bytes; reading through a shorter gap costs less than another call

# The system's temporary folder is often in memory, so the command names that of its output.
scratch_folder: ContextVar[Path | None] = ContextVar("tvlayers_scratch_folder", default=None)

Opener = Callable[[], AbstractContextManager[BinaryIO]]


class RawArray(LazyArray):
    """Values in C order, from `offset` on in the file that `opened` gives. A box can be set."""

    def __init__(self, opened: Opener, offset: int, shape: Sequence[int], dtype: Any) -> None:
        self._layout = _Layout(opened, offset, shape, np.dtype(dtype))
        super().__init__(shape, dtype, self._layout.read)

    def reshape(self, shape: Sequence[int]) -> "RawArray":
        if math.prod(shape) != self.size:
            raise ValueError(f"cannot reshape {self.shape} to {tuple(shape)}")
        return RawArray(self._layout.opened, self._layout.offset, shape, self.dtype)

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        self._layout.write(box, np.broadcast_to(values, sizes(box)))


class _Layout:
    """Where each box lies in the file."""

    def __init__(self, opened: Opener, offset: int, shape: Sequence[int], dtype: np.dtype) -> None:
        self.opened, self.offset, self.dtype = opened, offset, dtype
        self.strides = [dtype.itemsize * math.prod(shape[n + 1 :]) for n in range(len(shape))]

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(sizes(box), self.dtype)
        with self.opened() as file:
            for inner, start, length in self._spans(box):
                values[relative(inner, box)] = self._view(_read(file, start, length), inner)
        return values

    def write(self, box: Box, values: np.ndarray) -> None:
        with self.opened() as file:
            for inner, start, length in self._spans(box):
                has_gaps = length > math.prod(sizes(inner)) * self.dtype.itemsize
                span = _read(file, start, length) if has_gaps else np.empty(length, np.uint8)
                self._view(span, inner)[...] = values[relative(inner, box)]
                file.seek(start)
                while span.size:
                    span = span[file.write(span.data) :]

    def _view(self, span: np.ndarray, box: Box) -> np.ndarray:
        return np.ndarray(sizes(box), self.dtype, span, strides=self.strides)

    def _spans(self, box: Box) -> Iterator[tuple[Box, int, int]]:
        """Yield parts of a box, each with the start and the length of the bytes that hold it."""
        steps = [(n - 1) * stride for n, stride in zip(sizes(box), self.strides, strict=True)]
        length = sum(steps) + self.dtype.itemsize
        if axes := [axis for axis, step in enumerate(steps) if step]:
            gap = self.strides[axes[0]] - (length - steps[axes[0]])
            if length > BUFFER or gap > _SKIPPED:
                for half in halves(box, axes[0]):
                    yield from self._spans(half)
                return
        start = sum(run.start * stride for run, stride in zip(box, self.strides, strict=True))
        yield box, self.offset + start, length


def _read(file: Any, start: int, length: int) -> np.ndarray:
    span = rest = np.empty(length, np.uint8)
    file.seek(start)
    while rest.size:
        if not (count := file.readinto(rest.data)):
            raise Refusal("was cut short while it was being read")
        rest = rest[count:]
    return span


def in_file(path: str, offset: int, shape: Sequence[int], dtype: Any) -> Array:
    """Return the array that a file holds in C order from `offset` on.

    The file is opened for each read, since Windows does not let a result replace an open one.
    """

    @contextmanager
    def opened() -> Iterator[BinaryIO]:
        try:
            with io.FileIO(path) as file:
                yield file
        except OSError as error:
            raise Refusal(f"can no longer be read: {error.strerror or error}") from error

    array = RawArray(opened, offset, shape, dtype)
    return array if array.nbytes > BUFFER else np.asarray(array)


def scratch(shape: Sequence[int], dtype: Any) -> Array:
    """Return zeros whose boxes can be set, from several threads too.

    A large array lies in a file without a name, which the system removes however the process ends.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= BUFFER:
        return np.zeros(shape, dtype)
    folder, lock = scratch_folder.get() or Path(tempfile.gettempdir()), threading.Lock()
    need = f"needs a temporary file of {size_text(size)} in {folder}"

    @contextmanager
    def naming_failures() -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Refusal(f"{need}, which cannot be written: {error.strerror or error}") from error

    @contextmanager
    def opened() -> Iterator[BinaryIO]:
        with lock, naming_failures():
            yield file

    with naming_failures():
        if size > (free := shutil.disk_usage(folder).free):
            raise Refusal(f"{need}, where only {size_text(free)} is free")
        file: Any = tempfile.TemporaryFile(buffering=0, prefix=".tvlayers-", dir=folder)  # noqa: SIM115
        weakref.finalize(opened, file.close)
        file.truncate(size)
    return RawArray(opened, 0, shape, dtype)


def copied(array: Array, grain: Sequence[int] | None = None) -> Array:
    """Return a `scratch` copy of an array, which is read in multiples of `grain`."""
    copy = scratch(array.shape, array.dtype)
    for box in reported(blocks(array.shape, BUFFER // array.itemsize, grain)):
        copy[box] = array.read(box) if isinstance(array, LazyArray) else array[box]
    return copy
