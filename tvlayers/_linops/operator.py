"""A linear operator, as a user gives it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor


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
        preconditioner: A positive factor on the dual step of each measurement, such as the density
            compensation of MRI. It changes the iterates, and never the minimiser.

    Example:
        >>> A = tvlayers.Operator(lambda u: u.sum(-1), lambda y: y[..., None].expand(-1, -1, 4))
        >>> tvlayers.ROF(0.1, dims=1)(torch.tensor([[2.0]]), operator=A)
        tensor([[[0.5000, 0.5000, 0.5000, 0.5000]]])
    """

    forward: Callable[[Tensor], Any]
    adjoint: Callable[[Tensor], Any]
    norm: float | None = None
    preconditioner: Tensor | None = None

    def __post_init__(self) -> None:
        for name in ("forward", "adjoint"):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        if self.norm is not None:
            number = isinstance(self.norm, Real | Tensor) and not isinstance(self.norm, bool)
            if not (number and 0 < float(self.norm) < math.inf):
                raise ValueError(f"norm must be a positive, finite number, got {self.norm!r}")
            vars(self)["norm"] = float(self.norm)
