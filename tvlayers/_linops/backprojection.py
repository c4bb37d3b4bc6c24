"""The image from which a solve with an operator starts."""

from torch import Tensor

from .._support import torch_private
from .._support.tensors import inner, length
from .measurement import Measurement


def scaled_backprojection(
    operator: Measurement, f: Tensor, mask: Tensor | None, inverse_norm: Tensor
) -> Tensor:
    """Return the multiple of Aᵀf that fits f best: one step of steepest descent from zero."""
    trust = 1.0 if mask is None else mask
    direction = operator(trust * f, adjoint=True) * inverse_norm
    seen = operator(direction) * inverse_norm
    stated_norm = operator.bound.operator.norm
    if stated_norm is not None and torch_private.is_readable(seen):
        excess = (length(seen.detach()) / length(direction.detach())).nan_to_num()
        if excess.max() > 1.01:
            raise ValueError(
                f"the operator's norm is at least {stated_norm * excess.max():.4g}, but it was "
                f"given as {stated_norm:.4g}: leave it out to have it estimated"
            )
    fit = inner(seen, trust * seen)
    return direction * (inner(direction, direction) / fit.masked_fill(fit == 0, 1.0))
