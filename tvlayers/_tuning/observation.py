"""The data for which weights are chosen, and how the data term sees them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._layer import shapes
from .._layer.layer import Layer
from .._layer.options import data_term_of
from .._layer.weights import as_tensor, checked_counts
from .._linops.adapters import measurement_of
from .._linops.stacks import in_one_piece
from .._support.checks import check_axes, in_precision, real_working_dtype, working_dtype

_PER_VALUE = ("f", "mask", "background", "known", "profile")


@dataclass(frozen=True, eq=False)
class ObservedData:
    """Without an operator, f is (batch, channels, *spatial). The maps broadcast to it."""

    f: Tensor
    mask: Tensor | None = None
    background: Tensor | None = None  # of counts; any other has been taken off f
    kernel: Tensor | None = None
    operator: Any = None
    known: Tensor | None = None  # where it is zero f is not scored, as in a gap that was filled
    profile: Tensor | None = None  # a factor on every weight

    @property
    def trust(self) -> Tensor:
        """Return how much each value of f counts."""
        given = (x for x in (self.mask, self.known) if x is not None)
        return reduce(torch.mul, given, self.f.real.new_ones(())).expand(self.f.shape)

    @property
    def is_direct(self) -> bool:
        """Tell whether the data term compares the result itself with all of f."""
        return self.mask is None and self.kernel is None and self.operator is None

    def signal(self) -> Tensor:
        """Return f less its background, with NaN where it does not count."""
        f = self.f if self.background is None else self.f - self.background
        whole = self.mask is None and self.known is None
        return f if whole else f.masked_fill(self.trust == 0, math.nan)

    def each(self, change: Callable[[Tensor], Tensor]) -> "ObservedData":
        """Apply the same change to all that has a value per pixel."""
        tensors = {name: x for name in _PER_VALUE if (x := getattr(self, name)) is not None}
        return replace(self, **{name: change(x) for name, x in tensors.items()})


def observed(layer: Layer, f: Tensor, **call: Any) -> ObservedData:
    """Check f and the arguments of a call: `mask`, `kernel`, `operator` and `background`."""
    f, call = in_one_piece(f, call)
    operator, options = call.pop("operator"), layer.options
    dtype = real_working_dtype(f) if operator is None else working_dtype(f)
    layer._model.refuse(
        name for name, x in (call | {"operator": operator}).items() if x is not None
    )
    if f.numel() == 0 or f.is_meta:
        raise ValueError(f"f of shape {tuple(f.shape)} holds no values to choose weights from")
    mask, kernel, background = (
        None if (x := call[name]) is None else as_tensor(name, x, dtype, f.device).detach()
        for name in ("mask", "kernel", "background")
    )
    f, shape = f.detach(), f.shape
    if background is not None:
        background = shapes.shape_like("background", background, shape, "that of f")
    if operator is None:
        check_axes(f, options.dims)
        f = shapes.canonical(in_precision(f, dtype), shape, options.dims)
        if mask is not None:
            mask = shapes.shape_mask(mask, shape, options.dims)
        if kernel is not None:
            kernel = shapes.shape_kernel(kernel, shape, options)
        if background is not None:
            background = shapes.canonical(background, shape, options.dims)
    elif kernel is not None:
        raise ValueError("kernel does not apply with an operator: make the blur a part of it")
    elif mask is not None:
        mask = shapes.shape_measured_mask(mask, shape)
    if mask is not None and not mask.any():
        raise ValueError("mask hides all of f, which leaves nothing to choose weights from")

    are_counts = data_term_of(options).nonnegative
    if background is not None and not are_counts:
        f, background = f - background, None
    if mask is not None:
        f = f.masked_fill(mask == 0, 0.0)
    if not f.isfinite().all():
        raise ValueError("f holds NaN or infinity: give a mask that is zero there")
    if are_counts:
        real_working_dtype(f)
        checked_counts(f, options)
    known = None
    if operator is not None:  # rays that miss the image say nothing of the others
        reached = measurement_of(operator, f, options.dims).reached()
        known = reached.reshape(shape).to(f.real.dtype)
    return ObservedData(f, mask, background, kernel, operator, known)
