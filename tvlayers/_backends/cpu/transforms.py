"""How the CPU does a whole-image transform: as passes along one axis each, or through a library."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from ..._ir.transforms import COSINES, TRANSFORMS
from ..._support.forks import import_whole
from . import fourier_kernels, mirrors
from .fourier import FourierPlan

_MIRRORING = "fold", "mirror"


class AxisPass(NamedTuple):
    kind: str
    axis: int

    def kernel(self, item_bytes: int) -> int:
        if self.kind in _MIRRORING:
            return mirrors.pass_address(self.kind, item_bytes)
        return fourier_kernels.pass_address(item_bytes)

    def plan(self, spatial: tuple[int, ...], item_bytes: int) -> FourierPlan | mirrors.MirrorPlan:
        """The kernel finds its `address` in the job, and works on a range of its `panels`."""
        return _plan(self, spatial, item_bytes)


@lru_cache(maxsize=256)
def _plan(
    each: AxisPass, spatial: tuple[int, ...], item_bytes: int
) -> FourierPlan | mirrors.MirrorPlan:
    if each.kind in _MIRRORING:
        return mirrors.MirrorPlan(spatial, each.axis)
    return FourierPlan(spatial, each.axis, each.kind, item_bytes)


def axis_passes(transform: str, dims: int) -> list[AxisPass]:
    if transform == "mirror":
        return [AxisPass("mirror", dims - 1)]
    folds = [AxisPass("fold", axis) for axis in range(1, dims) if transform == "hartley"]
    return [AxisPass(transform, axis) for axis in range(dims)] + folds


def suits_axis_passes(spatial: tuple[int, ...]) -> bool:
    """Return whether there are enough lines to fill the vectors, or too few pixels to matter."""
    pixels = math.prod(spatial)
    return pixels // max(spatial) >= 8 or pixels <= 256


def by_library(transform: str, source: np.ndarray, target: np.ndarray) -> None:
    """Transform long signals, of shape (planes, *spatial). `target` may be `source` itself."""
    if transform in COSINES:
        fft = import_whole("scipy.fft")  # slow to import, and most solves never get here
        function = fft.dctn if transform == "cosine" else fft.idctn
        np.copyto(target, function(source, axes=range(1, source.ndim), norm="ortho"))
    else:
        found = TRANSFORMS[transform](torch.from_numpy(source), source.ndim - 1)
        torch.from_numpy(target).copy_(found)
