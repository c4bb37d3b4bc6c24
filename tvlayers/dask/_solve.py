"""Solves one tile, in whichever thread or process Dask has chosen for it."""

import math
import os
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from dask.system import CPU_COUNT

from .._public import Layer, PerAxis
from .._solvers.stopping.change import LEAST_CHANGE
from .._support.accuracy import within_share
from .._support.arrays import from_array
from .._support.checks import check_axes
from .._support.notices import Notice, kept_in
from ._notices import for_arrays

# The solves may leave this share of the promised relative error, and so may the halo. The squares
# of independent errors add, so together they keep the promise.
SHARE = math.sqrt(1 / 2)

_permits: dict[tuple[int, torch.device, int], threading.Semaphore] = {}


class Slot(NamedTuple):
    """Stands for an array among the arguments of a call."""

    place: int


@dataclass(frozen=True, eq=False)
class TileSolver:
    """A layer with the arguments of its call. It takes a tile of each source, the data's first."""

    layer: Layer
    arguments: Mapping[str, Any]
    dtype: np.dtype

    @property
    def wraps(self) -> bool:
        """Whether the first and the last voxel of an axis are neighbours in some term."""
        options = self.layer.options
        circular = "kernel" in self.arguments and options.kernel_boundary == "periodic"
        return circular or options.boundary == "periodic"

    @property
    def device(self) -> torch.device:
        return next(iter(self.layer.state_dict().values())).device

    def permit(self) -> threading.Semaphore:
        """Return what limits the tiles that a process works on. Each takes all torch's threads."""
        device = self.device
        count = max(1, CPU_COUNT // torch.get_num_threads()) if device.type == "cpu" else 1
        return _permits.setdefault((os.getpid(), device, count), threading.Semaphore(count))

    def solve(self, arrays: Sequence[np.ndarray], share: float) -> tuple[np.ndarray, list[Notice]]:
        """Return the result to within a share of the promised error, and the layer's warnings."""

        def tensor(x: np.ndarray, dtype: np.dtype) -> torch.Tensor:
            return from_array(x.astype(dtype, copy=False)).to(self.device)

        def filled(x: Any) -> Any:
            if isinstance(x, Slot):
                array = arrays[x.place]
                real = np.finfo(self.dtype).dtype
                return tensor(array, np.result_type(real, 1j) if np.iscomplexobj(array) else real)
            if isinstance(x, PerAxis):
                return PerAxis(*map(filled, x))
            return tuple(map(filled, x)) if isinstance(x, tuple) else x

        said: list[Notice] = []
        of_shape: list[Notice] = []  # a thin tile can look like colours on the last axis
        with torch.no_grad(), within_share(share), kept_in(said):
            f = tensor(arrays[0], self.dtype)
            u = self.layer(f, **{name: filled(x) for name, x in self.arguments.items()})
            with kept_in(of_shape):
                check_axes(f, self.layer.options.dims)
            return u.numpy(force=True), [for_arrays(x) for x in said if x not in of_shape]

    def outside_gaps(self, arrays: Sequence[np.ndarray], x: np.ndarray) -> np.ndarray:
        """Return x, with zeros where the mask and every weight are zero. u means nothing there."""
        maps = [self.arguments.get(name) for name in ("mask", *self.layer.weight_names)]
        slots = [each for each in maps if isinstance(each, Slot)]
        if len(slots) < len(maps):  # only maps can leave gaps
            return x
        return np.where(reduce(np.logical_or, (arrays[each.place] for each in slots)), x, 0)

    def squared_change(self, arrays: Sequence[np.ndarray], u: np.ndarray) -> np.ndarray:
        """Return |u - f|² where f is known, with the floor that a layer puts on it for rounding."""

        def given(name: str, default: float) -> Any:
            # A user's own term may have a weight that is called "background".
            x = None if name in self.layer.weight_names else self.arguments.get(name)
            return default if x is None else arrays[x.place] if isinstance(x, Slot) else x

        change = np.where(given("mask", 1) != 0, arrays[0] - (u + given("background", 0)), 0)
        return squared(np.maximum(abs(change), LEAST_CHANGE * np.finfo(u.dtype).eps * abs(u)))


def squared(x: np.ndarray) -> np.ndarray:
    """Return |x|² in double precision. NaN counts as zero, since the layer has warned of it."""
    return np.nan_to_num(np.square(abs(x), dtype=float), copy=False, posinf=0)
