"""Checks a call on a whole array, and splits its arguments into numbers and arrays to be cut."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch

from .._layer import shapes
from .._layer.bounds import as_pair, as_tensors
from .._layer.options import listing
from .._layer.weights import as_tensor
from .._public import Layer, PerAxis
from .._support.checks import check_axes
from .._support.notices import Notice, kept_in, warn
from ._notices import for_arrays
from ._solve import Slot, TileSolver
from ._sources import Source, as_array

_ARRAYS = ("mask", "kernel", "direction")
_MAPS = (*_ARRAYS, "background", "bounds")
_REFUSED = {
    "operator": "an operator may tie every voxel to every other; pass a small blur as kernel=",
    "coefficients": "the result has other channels than the data",
    "init": "each chunk starts afresh",
}


def checked(layer: Any, array: Any, given: Mapping[str, Any]) -> tuple[TileSolver, list[Source]]:
    """Return what solves a tile, and the arrays that it takes. The first of those is the data."""
    _check_local(layer)
    array = as_array("array", array)
    shape, options = tuple(array.shape), layer.options
    said: list[Notice] = []
    with kept_in(said):
        check_axes(_blank(shape), options.dims, "array")
    for notice in said:
        warn(*for_arrays(notice))
    given = {name: x for name, x in given.items() if x is not None}
    for name in given.keys() - {*layer.weight_names, *_MAPS}:
        if name in _REFUSED:
            raise ValueError(f"{name}= does not apply to a solve in chunks, as {_REFUSED[name]}")
        taken = listing((*layer.weight_names, *_MAPS, "halo", "max_halo", "chunks"))
        raise TypeError(
            f"apply takes {taken} with {type(layer).__name__}, not {name!r}; options belong to the "
            "layer's constructor"
        )
    sources = [Source(array, tuple(range(len(shape))))]

    def slotted(name: str, x: Any) -> Any:
        if isinstance(x, PerAxis):
            return PerAxis(*(slotted(name, each) for each in x))
        if x is None or (isinstance(x, Number | np.generic) and name not in _ARRAYS):
            if x is not None and name in layer.weight_names:
                as_tensor(name, x, torch.float64, torch.device("cpu"))  # which checks its range
            return x
        sources.append(_source(layer, name, as_array(name, x), shape))
        return Slot(len(sources) - 1)

    # The layer's own maps are cut like those of the call, and do not travel with each tile.
    layer = layer.replace(learnable=False)  # a copy, as training may go on before the work starts
    own = {name: getattr(layer, name) for name in layer.weight_names}
    maps = {name: x for name, x in own.items() if isinstance(x, PerAxis) or x.ndim}
    arguments = {}
    for name, x in (maps | given).items():
        if name == "bounds" and isinstance(pair := as_pair(x), list | tuple):
            if all(isinstance(side, Number | None) for side in pair):
                as_tensors(pair, torch.float64, torch.device("cpu"))  # which checks their order
            arguments[name] = tuple(slotted(name, side) for side in pair)
        else:
            arguments[name] = slotted(name, x)
    layer = layer.replace(**dict.fromkeys(maps, 1.0))
    return TileSolver(layer, arguments, _solved_type(array.dtype)), sources


def _check_local(layer: Any) -> None:
    if not isinstance(layer, Layer):
        raise TypeError(
            f"layer must be a tvlayers layer, such as ROF(0.1), got {type(layer).__name__}"
        )
    has_transform = layer._model.has_transform
    if layer._sobolev or has_transform:
        raise ValueError(
            f"{type(layer).__name__} cannot be solved in chunks, as its "
            f"{'transform may tie' if has_transform else 'data term ties'} every voxel to every "
            "other: use ROF, TV2, TVTV2, InfConv or TGV"
        )


def _solved_type(stored: Any) -> np.dtype:
    """Return the narrowest type that a layer solves in and that holds the stored values."""
    dtype = np.promote_types(stored, np.float32)
    as_double: dict[Any, Any] = {np.longdouble: np.float64, np.clongdouble: np.complex128}
    return np.dtype(as_double.get(dtype.type, dtype.type))


def _blank(shape: tuple[int, ...]) -> torch.Tensor:
    return torch.empty(shape, device="meta")


def _source(layer: Layer, name: str, x: Any, shape: tuple[int, ...]) -> Source:
    """Check the shape of an argument as a layer does, and say along which axes it is cut."""
    options, blank = layer.options, _blank(tuple(x.shape))
    dims, axes = options.dims, tuple(range(len(shape)))
    if name in layer.weight_names:
        fitted = shapes.shape_weight(name, blank, shape, options)
        if blank.ndim == 1 and fitted.shape[1] > 1:  # one value per channel
            x = np.asarray(x[:]).reshape(fitted.shape[1:])
    elif name == "mask":
        shapes.shape_mask(blank, shape, dims)
    elif name == "kernel":
        shapes.shape_kernel(blank, shape, options)
        return Source(x, (*axes[:-dims], *[None] * dims))
    elif name == "direction":
        shapes.shape_direction(blank, shape, dims)
        return Source(x, (*(axes[:-dims] or [None]), None, *axes[-dims:]))
    else:
        shapes.shape_like(name, blank, shape, "that of the array")
    return Source(x, axes)
