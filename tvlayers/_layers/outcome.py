"""What minimising one energy gives, and the figures that say how good it is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .request import Request, Sobolev


class Figures(NamedTuple):
    energy: Tensor
    gap: Tensor
    error_bound: Tensor
    iterations: Tensor
    converged: Tensor

    def after(self, earlier: "Figures", carried: Tensor) -> "Figures":
        """For a solve whose data came from an earlier one, and is off by `carried` at most."""
        return self._replace(
            error_bound=self.error_bound + carried,
            iterations=self.iterations.maximum(earlier.iterations),
            converged=self.converged & earlier.converged,
        )


class Outcome(NamedTuple):
    u: Tensor
    parts: dict[str, Tensor]  # further unknowns, of shape (batch, channels, components, *spatial)
    figures: Figures | None
    state: list[Tensor]
    slack: Tensor | None = None  # the gap plus its rounding


def error_bound(request: Request, sobolev: Sobolev | None, u: Tensor, slack: Tensor) -> Tensor:
    """If the data term has curvature c or more, then c/2 ‖u - u*‖² ≤ gap."""
    if request.kernel is not None or request.options.fidelity == "l1":
        return torch.full_like(slack, math.inf)
    if sobolev:
        slack = slack * sobolev.compliance.detach().flatten(1).amax(1)
    if request.mask is not None:
        least = request.mask.detach().flatten(1).amin(1)
        slack = torch.where(least > 0, slack / least, math.inf)
    rounding = 2 * torch.finfo(u.dtype).eps * u.flatten(1).square().mean(1).sqrt()
    return (2 * slack / math.prod(u.shape[1:])).sqrt() + rounding
