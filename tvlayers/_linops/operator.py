"""Linear operators: as users give them, and as a solve applies them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from .._support.torch_private import tensor_tables


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear map from images to measurements, for `layer(y, operator=A)`.

    Gradients reach the parameters and buffers of an `nn.Module`, if the two functions are modules
    or methods of one. Neither function has to be differentiable in its input.

    Args:
        forward: From a batch of images to a batch of measurements.
        adjoint: Its adjoint. The layer's result has the shape and type of `adjoint(y)`.
        norm: The largest singular value, or a bound on it. Without it, every call spends ten
            iterations on an estimate.

    Example:
        >>> A = tvlayers.Operator(lambda u: u.sum(-1), lambda y: y[..., None].expand(-1, -1, 4))
        >>> tvlayers.ROF(0.1, dims=1)(torch.tensor([[2.0]]), operator=A)
        tensor([[[0.5000, 0.5000, 0.5000, 0.5000]]])
    """

    forward: Callable[[Tensor], Any]
    adjoint: Callable[[Tensor], Any]
    norm: float | None = None

    def __post_init__(self) -> None:
        for name in ("forward", "adjoint"):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        if self.norm is not None:
            number = isinstance(self.norm, Real | Tensor) and not isinstance(self.norm, bool)
            if not (number and 0 < float(self.norm) < math.inf):
                raise ValueError(f"norm must be a positive, finite number, got {self.norm!r}")
            vars(self)["norm"] = float(self.norm)


class Held:
    """An operator with the tensors that its modules held when the call began.

    The backward pass must see those again, even if a mask has been replaced since.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        owners = (getattr(f, "__self__", f) for f in (operator.forward, operator.adjoint))
        modules = (m for x in owners if isinstance(x, nn.Module) for m in x.modules())
        # Their own tables: `functional_call` goes through `__setattr__`, which mrpro overrides.
        self._places: dict[str, tuple[dict[str, Any], str]] = {
            f"{index}.{name}": (table, name)
            for index, module in enumerate(dict.fromkeys(modules))
            for table in tensor_tables(module)
            for name, value in table.items()
            if isinstance(value, Tensor)
        }
        self.tensors = {name: table[key] for name, (table, key) in self._places.items()}

    def _swap(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Returns what was there."""
        before = {}
        for name, tensor in tensors.items():
            table, key = self._places[name]
            before[name], table[key] = table[key], tensor
        return before

    def apply(self, x: Tensor, adjoint: bool, tensors: Mapping[str, Tensor]) -> Tensor:
        """With `tensors` in place of the modules' own."""
        kind, own = x.device.type, self._swap(tensors)
        casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        try:
            with torch.autocast(kind, enabled=False) if casting else nullcontext():
                found = (self.operator.adjoint if adjoint else self.operator.forward)(x)
        finally:
            self._swap(own)
        found = found[0] if isinstance(found, tuple) and len(found) == 1 else found  # as in mrpro
        if not isinstance(found, Tensor):
            raise TypeError(
                f"the operator's {'adjoint' if adjoint else 'forward'} must return one tensor, "
                f"got {type(found).__name__}"
            )
        return found


@dataclass(frozen=True)
class Side:
    """The images or the measurements: their shape and type for the operator, and in the solve."""

    shape: torch.Size
    dtype: torch.dtype
    working_shape: torch.Size
    working_dtype: torch.dtype


@dataclass(frozen=True, eq=False)
class Measurement:
    """An operator on tensors of shape (samples, channels, *spatial), which it does not mix."""

    held: Held
    tensors: Mapping[str, Tensor]  # those of the operator's that it depends on
    image: Side
    data: Side

    def apply(self, x: Tensor, adjoint: bool, tensors: Mapping[str, Tensor]) -> Tensor:
        source, target = (self.data, self.image) if adjoint else (self.image, self.data)
        found = self.held.apply(x.reshape(source.shape).to(source.dtype), adjoint, tensors)
        return found.reshape(target.working_shape).to(target.working_dtype)
