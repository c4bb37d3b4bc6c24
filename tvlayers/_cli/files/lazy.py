"""Arrays that are read or computed only when a part of them is asked for.

An array of more than one block is `deferred`, and what follows from it is then lazy too. Smaller
ones stay NumPy's. So the same code serves a small picture and a volume that is larger than memory.
Dask does the same, but it is not always installed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._support import progress

BLOCK = 2**16  # values, so that the temporaries of an expression take a few megabytes
_MOST_FILTERED = 8  # blocks, in a box with all that a filter reaches

Box = tuple[slice, ...]  # a start and a stop for each axis
Array: TypeAlias = Any  # a NumPy array or a `LazyArray`


class LazyArray(NDArrayOperatorsMixin):
    """An array that `read` returns one box at a time. `numpy.asarray` loads it.

    Slices, transposes, operators and ufuncs are lazy too. Most of NumPy's other functions raise a
    TypeError, since they would load the whole array.
    """

    def __init__(self, shape: Sequence[int], dtype: Any, read: Callable[[Box], np.ndarray]) -> None:
        self.shape, self.dtype, self.read = tuple(shape), np.dtype(dtype), read
        self.ndim, self.size, self.itemsize = len(shape), math.prod(shape), self.dtype.itemsize
        self.nbytes = self.size * self.itemsize

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.shape, self.dtype if dtype is None else dtype)
        for box in blocks(self.shape):
            whole[box] = self.read(box)
        return whole

    def __getitem__(self, key: Any) -> "LazyArray":
        """Index with integers, slices of step 1 or -1, None and an ellipsis."""
        items = list(key) if isinstance(key, tuple) else [key]
        if Ellipsis not in items:
            items.append(Ellipsis)
        at, left_out = items.index(Ellipsis), self.ndim + 1 - sum(x is not None for x in items)
        items[at : at + 1] = [slice(None)] * left_out
        sides = iter(self.shape)
        picks = [None if item is None else range(next(sides))[item] for item in items]

        def read(box: Box) -> np.ndarray:
            wanted, source = iter(box), []
            order: list[Any] = []
            for pick in picks:
                if isinstance(pick, int):
                    source.append(slice(pick, pick + 1))
                    order.append(0)
                elif pick is None:
                    next(wanted)
                    order.append(None)
                else:
                    run = pick[next(wanted)]
                    source.append(slice(min(run[0], run[-1]), max(run[0], run[-1]) + 1))
                    order.append(slice(None, None, run.step))
            return self.read(tuple(source))[tuple(order)]

        shape = [1 if pick is None else len(pick) for pick in picks if not isinstance(pick, int)]
        return LazyArray(shape, self.dtype, read)

    def transpose(self, order: Sequence[int]) -> "LazyArray":
        def read(box: Box) -> np.ndarray:
            return self.read(tuple(box[axis] for axis in np.argsort(order))).transpose(order)

        return LazyArray([self.shape[axis] for axis in order], self.dtype, read)

    def astype(self, dtype: Any, copy: bool = True) -> "LazyArray":
        return LazyArray(self.shape, dtype, lambda box: self.read(box).astype(dtype))

    def any(self) -> bool:
        return any(block.any() for (block,) in in_blocks(self))

    def all(self) -> bool:
        return all(block.all() for (block,) in in_blocks(self))

    def sum(self) -> Any:
        return sum(block.sum() for (block,) in in_blocks(self))

    def mean(self) -> float:
        return self.sum() / self.size

    def max(self) -> Any:
        return np.max([block.max() for (block,) in in_blocks(self)])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return pointwise(ufunc, *inputs) if method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function in (np.moveaxis, np.flip):  # which only transpose and slice
            return function.__wrapped__(*inputs, **options)
        if function in (np.where, np.clip) and not options:
            return pointwise(function, *inputs)
        return NotImplemented


def computed(shape: Sequence[int], dtype: Any, read: Callable[[Box], np.ndarray]) -> Array:
    """Return the array whose boxes `read` gives."""
    array = LazyArray(shape, dtype, read)
    return array if array.size > BLOCK else np.asarray(array)


def deferred(array: Array) -> Array:
    """Return the same values, in a form on which an expression computes one block at a time."""
    if array.size <= BLOCK:
        return np.asarray(array)
    if isinstance(array, LazyArray):
        return array
    return computed(array.shape, array.dtype, lambda box: load(array, box))


def broadcast(array: Array, shape: Sequence[int]) -> Array:
    """Return an array or a number, repeated to this shape."""
    array = array if isinstance(array, LazyArray) else np.asarray(array)
    return computed(shape, array.dtype, lambda box: np.broadcast_to(load(array, box), sizes(box)))


def pointwise(function: Callable[..., np.ndarray], *arrays: Array) -> Array:
    """Apply a function that treats each value alone. The arguments broadcast."""
    shape = np.broadcast_shapes(*(getattr(array, "shape", ()) for array in arrays))

    def read(box: Box) -> np.ndarray:
        return function(*(load(array, box) for array in arrays))

    if math.prod(shape) <= BLOCK or not _any_lazy(arrays):
        return read(whole_of(shape))
    return LazyArray(shape, read(whole_of([1] * len(shape))).dtype, read)


def pixelwise(function: Callable[..., np.ndarray], *arrays: Array) -> Array:
    """Apply a function that sees each pixel's channels together. They are the last axis."""
    if not _any_lazy(arrays):
        return function(*arrays)
    sides = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    widest = max(array.shape[-1] for array in arrays)

    def pixels(box: Box) -> np.ndarray:
        return function(*(load(array, (*box, slice(0, array.shape[-1]))) for array in arrays))

    first = pixels(whole_of([1] * len(sides)))

    def read(box: Box) -> np.ndarray:
        found = np.empty(sizes(box), first.dtype)
        for inner in blocks(found.shape[:-1], BLOCK // widest):
            found[inner] = pixels(within(box[:-1], inner))[..., box[-1]]
        return found

    return computed((*sides, first.shape[-1]), first.dtype, read)


def _any_lazy(arrays: Sequence[Array]) -> bool:
    return any(isinstance(array, LazyArray) for array in arrays)


def embedded(array: Array, place: Sequence[slice], sides: Sequence[int]) -> Array:
    """Return zeros whose last axes have these sides, with an array at a place along those."""
    leading = array.shape[: -len(sides)]
    inner = (*whole_of(leading), *place)

    def read(box: Box) -> np.ndarray:
        found = np.zeros(sizes(box), array.dtype)
        pairs = zip(box, inner, strict=True)
        shared = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs]
        if min(sizes(shared)) > 0:
            found[relative(shared, box)] = load(array, relative(shared, inner))
        return found

    return computed((*leading, *sides), array.dtype, read)


def local(
    function: Callable[[np.ndarray, Box], np.ndarray], array: Array, reaches: Sequence[int]
) -> Array:
    """Apply a filter that looks so far along the last axes. It is told the place of its values."""
    reaches = [0] * (array.ndim - len(reaches)) + [*reaches]

    def read(box: Box) -> np.ndarray:
        ends = zip(box, reaches, array.shape, strict=True)
        wide = tuple(slice(max(x.start - far, 0), min(x.stop + far, n)) for x, far, n in ends)
        if math.prod(sizes(wide)) > _MOST_FILTERED * BLOCK and max(sizes(box)) > 1:
            axis = int(np.argmax(sizes(box)))
            return np.concatenate(list(map(read, halves(box, axis))), axis)
        return function(load(array, wide), wide)[relative(box, wide)]

    return computed(array.shape, array.dtype, read)


def load(array: Array, box: Box) -> Any:
    """Load what an array has in a box of a shape that it broadcasts to. A number stays as it is."""
    if not getattr(array, "ndim", 0):
        return array
    pairs = zip(box[len(box) - array.ndim :], array.shape, strict=True)
    box = tuple(slice(0, 1) if side == 1 else run for run, side in pairs)
    if isinstance(array, LazyArray) and math.prod(sizes(box)) <= BLOCK:
        return array.read(box)
    return np.asarray(array[box])


def blocks(
    shape: Sequence[int], most: int | None = None, grain: Sequence[int] | None = None
) -> "Boxes":
    """Cut a shape into boxes of at most `most` values, or else of one `grain` each.

    Their sides are multiples of the grain's. Without one, they follow each other in C order.
    """
    sides = [min(each, n) for each, n in zip(grain or [1] * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        fitting = (BLOCK if most is None else most) // max(math.prod(sides), 1)
        sides[axis] = min(sides[axis] * max(fitting, 1), shape[axis])
    return Boxes(shape, [max(side, 1) for side in sides])


class Boxes:
    """The boxes with these sides that make up a shape. A list of them could fill the memory."""

    def __init__(self, shape: Sequence[int], sides: Sequence[int]) -> None:
        self._runs = [
            [slice(start, min(start + side, n)) for start in range(0, n, side)]
            for n, side in zip(shape, sides, strict=True)
        ]

    def __len__(self) -> int:
        return math.prod(map(len, self._runs))

    def __iter__(self) -> Iterator[Box]:
        return product(*self._runs)


def reported(items: Boxes | Sequence[Any]) -> Iterator[Any]:
    """Yield the items, and tell the progress bar of each."""
    for done, item in enumerate(items, start=1):
        yield item
        progress.report(done, len(items))


def in_blocks(*arrays: Array) -> Iterator[list[np.ndarray]]:
    """Yield the same block of each array, in C order. The arrays broadcast."""
    for box in reported(blocks(np.broadcast_shapes(*(array.shape for array in arrays)))):
        yield [np.broadcast_to(load(array, box), sizes(box)) for array in arrays]


def whole_of(shape: Sequence[int]) -> Box:
    return tuple(slice(0, side) for side in shape)


def sizes(box: Sequence[slice]) -> tuple[int, ...]:
    return tuple(run.stop - run.start for run in box)


def halves(box: Box, axis: int) -> list[Box]:
    run = box[axis]
    middle = (run.start + run.stop) // 2
    runs = slice(run.start, middle), slice(middle, run.stop)
    return [(*box[:axis], half, *box[axis + 1 :]) for half in runs]


def within(outer: Sequence[slice], box: Sequence[slice]) -> Box:
    """Return the place of a box that is counted from the corner of `outer`."""
    pairs = zip(outer, box, strict=True)
    return tuple(slice(a.start + b.start, a.start + b.stop) for a, b in pairs)


def relative(box: Sequence[slice], outer: Sequence[slice]) -> Box:
    """Return a box as counted from the corner of `outer`."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
