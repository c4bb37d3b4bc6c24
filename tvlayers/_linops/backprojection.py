"""The image from which a solve starts, where its data are no image."""

from collections.abc import Callable

from torch import Tensor

from .._support import torch_private
from .._support.tensors import inner, length


def scaled_backprojection(
    linear: Callable[..., Tensor], f: Tensor, trust: Tensor | float, norm: float | None = None
) -> Tensor:
    """Return the multiple of Aᵀf that fits f best: one step of steepest descent from zero.

    If A has been divided by a `norm` that the user stated, this checks that too.
    """
    direction = linear(trust * f, adjoint=True)
    seen = linear(direction)
    if norm is not None and torch_private.is_readable(seen):
        excess = (length(seen.detach()) / length(direction.detach())).nan_to_num()
        if excess.max() > 1.01:
            raise ValueError(
                f"the operator's norm is at least {norm * excess.max():.4g}, but it was "
                f"given as {norm:.4g}: leave it out to have it estimated"
            )
    fit = inner(seen, trust * seen)
    return direction * (inner(direction, direction) / fit.masked_fill(fit == 0, 1.0))
