"""An operator bound to one call: to the shape of its measurement, and to its modules' tensors."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._support.tensors import savable
from .._support.torch_private import tensor_tables
from .calling import Function
from .derived import DerivedAdjoint, adjoint_of
from .layouts import Layout, Linear, layout_for
from .operator import Operator
from .stacks import Stack


class BoundOperator:
    """An operator with the tensors that its modules held when the call began.

    The backward pass must see those again, even if a mask has been replaced since.
    """

    def __init__(self, operator: Operator, stack: Stack | None = None) -> None:
        self.operator, self.gain = operator, 1.0  # by which an approximate adjoint is too large
        self.reach: Tensor | None = None  # the pixels to which an approximate adjoint writes
        self._forward: Linear = Function(operator.forward, "forward", stack)
        self._adjoint: Linear = Function(operator.adjoint, "adjoint", stack)
        owners = map(_owner, (operator.forward, operator.adjoint))
        modules = (m for x in owners if isinstance(x, nn.Module) for m in x.modules())
        # Their own tables: `functional_call` goes through `__setattr__`, which mrpro overrides.
        self._places: dict[str, tuple[dict[str, Any], str]] = {
            f"{index}.{name}": (table, name)
            for index, module in enumerate(dict.fromkeys(modules))
            for table in tensor_tables(module)
            for name, value in table.items()
            if isinstance(value, Tensor)
        }
        self.tensors = {name: savable(table[key]) for name, (table, key) in self._places.items()}

    def fit(self, y: Tensor, layout: Layout | None) -> Layout | None:
        """Fit the functions of an operator with a `shape` to y. A later call may skip the trial."""
        operator = self.operator
        if operator.shape is None:
            return None
        derived = isinstance(operator.adjoint, DerivedAdjoint)
        dtype = operator.dtype or y.dtype.to_real()
        trial = partial(layout_for, self._forward, None if derived else self._adjoint)
        with _without_autocast(y):
            try:
                layout = layout or trial(tuple(operator.shape), dtype, y)
            except ValueError:
                if derived or operator.dtype or not y.is_complex():
                    raise
                layout = trial(tuple(operator.shape), y.dtype, y)  # the adjoint decides the type
            self._forward = layout.forward(self._forward)
            if derived:
                self._adjoint = adjoint_of(self._forward, layout.image, dtype, y.device)
            else:
                self._adjoint = layout.adjoint(self._adjoint)
        return layout

    def apply(self, x: Tensor, adjoint: bool, tensors: Mapping[str, Tensor]) -> Tensor:
        """Apply the operator or its adjoint, with `tensors` in place of the modules' own."""
        if not adjoint and self.reach is not None:
            x = x * self.reach
        own = self._swap(tensors)
        try:
            with _without_autocast(x):
                found = (self._adjoint if adjoint else self._forward)(x.detach())
        finally:
            self._swap(own)
        if adjoint and (dtype := self.operator.dtype):
            found = (found if dtype.is_complex else found.real).to(dtype)
        return found / self.gain if adjoint and self.gain != 1 else found

    def _swap(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Put tensors in the place of the modules' own, and return what was there."""
        before = {}
        for name, tensor in tensors.items():
            table, key = self._places[name]
            before[name], table[key] = table[key], tensor
        return before


def _owner(function: Any) -> Any:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__self__", function)


def _without_autocast(x: Tensor) -> AbstractContextManager[Any]:
    kind = x.device.type
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casting else nullcontext()
