"""The factors on the dual steps of a measurement: a user's own, or those from the row sums."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import torch_private
from .._support.arrays import from_array
from .stacks import Stack

ROW_SUMS = "row_sums"
LEAST_SUM = 1e-3  # of the greatest: a ray that misses the image needs a finite step too


def checked(given: Any) -> Any:
    """Return a preconditioner with tensors in place of arrays. Its shape has to wait for y."""
    if given is None or (isinstance(given, str) and given == ROW_SUMS):
        return given
    if Stack.is_one(given):
        return [checked(part) for part in given]
    factors = from_array(given) if isinstance(given, np.ndarray) else given
    if not isinstance(factors, Tensor):
        raise TypeError(
            f"preconditioner must be a tensor that broadcasts to y, or {ROW_SUMS!r}, "
            f"got {given!r:.80}"
        )
    if factors.is_complex():  # as torchkbnufft's density compensation is
        if torch_private.can_look(factors) and factors.imag.any():
            raise ValueError("preconditioner must be real, but has imaginary parts: use its abs()")
        factors = factors.real
    if factors.requires_grad:
        raise ValueError("preconditioner gets no gradient, as the minimiser ignores it: detach it")
    if torch_private.can_look(factors) and (bad := ~((factors > 0) & factors.isfinite())).any():
        raise ValueError(
            f"preconditioner must be positive and finite, but holds {factors[bad][0].item():g}: "
            "raise its zeros to a small value, as with d.clamp(min=d[d > 0].min())"
        )
    return factors


def fitted(factors: Tensor | list[Tensor], y: Tensor, stack: Stack | None) -> Tensor:
    """Return a user's factors in the shape of y."""
    factors = stack.joined_like("preconditioner", factors, y.device) if stack else factors
    if not isinstance(factors, Tensor):
        raise TypeError("preconditioner is a list, but y has no parts: give one tensor")
    try:
        return factors.to(y.device).expand(y.shape)
    except RuntimeError:
        raise ValueError(
            f"preconditioner of shape {tuple(factors.shape)} does not broadcast to y of shape "
            f"{tuple(y.shape)}"
        ) from None


@torch.no_grad()
def from_row_sums(forward: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return one over each row's sum, as SIRT and Pock and Chambolle (2011) weigh the rays."""
    sums = forward(torch.ones_like(like))
    greatest = sums.real.amax(tuple(range(1, sums.ndim)), keepdim=True)
    negative = (sums.real < -0.1 * greatest) | (greatest <= 0)
    if sums.is_complex() or (torch_private.can_look(sums) and negative.any()):
        raise ValueError(
            f"preconditioner={ROW_SUMS!r} needs an operator without negative or complex entries, "
            "such as a projector: give the factors as a tensor"
        )
    return 1 / (sums / greatest).clamp(min=LEAST_SUM)
