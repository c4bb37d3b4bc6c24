"""An operator bound to one call: to the shape of its measurement, and to its modules' tensors."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from .._support.checks import in_precision
from .._support.torch_private import inner_tensor, is_batched
from .calling import Caller
from .derived import DerivedAdjoint, adjoint_of
from .layouts import Layout, Linear, layout_for
from .modes import isolated
from .modules import Modules, UserFunction
from .operator import Operator
from .stacks import Stack


class Binding:
    """An operator with the tensors that its modules held when the call began.

    The backward pass must see those again, even if a mask has been replaced since.

    Args:
        operator: The user's.
        stack: How the parts of its measurement are joined, if that has any.
        noun: What errors call it.
        dtype: The type of its images, in place of the operator's own `dtype`.
        converts_tensors: Whether the modules' tensors are brought to the precision of that type.
    """

    def __init__(
        self,
        operator: Operator,
        stack: Stack | None = None,
        noun: str = "operator",
        dtype: torch.dtype | None = None,
        converts_tensors: bool = False,
    ) -> None:
        self.noun, self.dtype = noun, dtype or operator.dtype
        self.operator, self.gain = operator, 1.0  # by which an approximate adjoint is too large
        self.reach: Tensor | None = None  # the pixels to which an approximate adjoint writes
        self._forward = Caller(operator.forward, "forward", stack)
        self._adjoint = Caller(operator.adjoint, "adjoint", stack)
        self._layout: Layout | None = None
        self._derived: Linear | None = None
        self._modules = Modules((operator.forward, operator.adjoint))
        self.tensors = self._modules.tensors
        if dtype and converts_tensors:
            inexact = (
                n for n, x in self.tensors.items() if x.is_floating_point() or x.is_complex()
            )
            self.tensors |= {n: in_precision(self.tensors[n], dtype.to_real()) for n in inexact}
        if any(map(is_batched, self.tensors.values())):
            raise RuntimeError("vmap cannot run over an operator's own tensors: loop over them")
        # Under torch.func a module holds wrapped tensors, which are of no use outside of it.
        self._unwrapped = {name: inner_tensor(x) for name, x in self.tensors.items()}

    def fit(self, y: Tensor, layout: Layout | None) -> Layout | None:
        """Fit the functions of an operator with a `shape` to y. A later call may skip the trial."""
        operator = self.operator
        if operator.shape is None:
            return None
        derived = isinstance(operator.adjoint, DerivedAdjoint)
        dtype = self.dtype or y.dtype.to_real()
        trial = partial(layout_for, self._forward, None if derived else self._adjoint)
        with isolated(y.device):
            try:
                layout = layout or trial(tuple(operator.shape), dtype, y)
            except ValueError:
                if derived or self.dtype or not y.is_complex():
                    raise
                layout = trial(tuple(operator.shape), y.dtype, y)  # the adjoint decides the type
            self._layout = layout
            if derived:
                self._derived = adjoint_of(self._linear(False, {}), layout.image, dtype, y.device)
        return layout

    def apply(self, x: Tensor, adjoint: bool, tensors: Mapping[str, Tensor]) -> Tensor:
        """Apply the operator or its adjoint, with `tensors` in place of the modules' own."""
        if not adjoint and self.reach is not None:
            x = x * self.reach
        with isolated(x.device):
            found = self._linear(adjoint, tensors)(x if torch.is_grad_enabled() else x.detach())
        if adjoint and (dtype := self.dtype):
            found = (found if dtype.is_complex else found.real).to(dtype)
        return found / self.gain if adjoint and self.gain != 1 else found

    def holding(self, tensors: Mapping[str, Tensor], function: UserFunction) -> UserFunction:
        """Return one of the two functions, with `tensors` in place of those of the call."""
        return self._modules.using({**self._unwrapped, **tensors}, function)

    def _linear(self, adjoint: bool, tensors: Mapping[str, Tensor]) -> Linear:
        if adjoint and self._derived:
            return self._derived
        function = self._adjoint if adjoint else self._forward
        linear = partial(function.call, self.holding(tensors, function.given))
        if self._layout is None:
            return linear
        return self._layout.adjoint(linear) if adjoint else self._layout.forward(linear)
