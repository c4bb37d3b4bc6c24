"""The adjoint of a linear function, by autograd."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._support.arrays import also_on_arrays
from .._support.tensors import savable
from .calling import Caller
from .layouts import Linear, Shape, layout_for
from .modes import MappedArguments, isolated


@dataclass(frozen=True, eq=False)
class DerivedAdjoint:
    """The `adjoint` of an operator that was given none, for users to call."""

    forward: Callable[[Tensor], Any]
    shape: Shape
    dtype: torch.dtype | None

    @also_on_arrays
    def __call__(self, y: Tensor) -> Tensor:
        forward, dtype = Caller(self.forward, "forward"), self.dtype or y.dtype.to_real()
        with torch.no_grad():
            layout = layout_for(forward, None, self.shape, dtype, y)
        with isolated(y.device):
            adjoint = adjoint_of(layout.forward(forward), layout.image, dtype, y.device)
        return adjoint(y)


def adjoint_of(forward: Linear, shape: Shape, dtype: torch.dtype, device: torch.device) -> Linear:
    """Record `forward` once. As it is linear, each use of its adjoint is then one backward pass."""
    cure = "give its adjoint too, as Operator(forward, adjoint)"
    # `forward` may use what was made in inference mode, such as a mask from a validation batch.
    with torch.inference_mode(False), torch.enable_grad(), MappedArguments(savable):
        image = torch.zeros(shape, dtype=dtype, device=device, requires_grad=True)
        try:
            seen = forward(image.clone())
            found = seen.requires_grad and torch.autograd.grad(
                seen, image, seen.detach(), retain_graph=True
            )
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise ValueError(f"autograd cannot follow forward ({error}): {cure}") from error
    if not found:
        raise ValueError(f"autograd cannot follow forward, which leaves torch or detaches: {cure}")

    def adjoint(y: Tensor) -> Tensor:
        followed = torch.is_grad_enabled() and y.requires_grad
        cotangent = (y if seen.is_complex() else y.real).to(seen.dtype)
        with torch.inference_mode(False):
            return torch.autograd.grad(seen, image, cotangent, True, followed)[0]

    return adjoint
