"""The direct solver as an operator, with its exact derivatives.

Given the places and signs of its jumps, the minimiser is linear in f and the weights: on each flat
piece it is the mean of f - Dᵀ(weight * sign). Autograd differentiates that, to any order.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends import onnx
from .._support import forks, torch_private
from .._support.tensors import needs_grad
from .nodes import as_batch
from .ops import LIBRARY


def _direct(f: Tensor, weight: Tensor) -> Tensor:
    with forks.postponed():
        from .._backends.cpu.direct import denoise_rows  # which loads the compiler

    rows = f.detach().resolve_neg().contiguous().flatten(0, 1).numpy()
    weights = np.broadcast_to(weight.detach().resolve_neg().numpy(), f.shape).reshape(rows.shape)
    return torch.from_numpy(denoise_rows(rows, weights, torch.get_num_threads()).reshape(f.shape))


LIBRARY.define("direct(Tensor f, Tensor weight) -> Tensor")
LIBRARY.impl("direct", _direct, "CPU")
torch.library.register_fake("tvlayers::direct", lambda f, _: f.new_empty(f.shape), lib=LIBRARY)


class _Direct(torch.autograd.Function):
    """Gives the operator a rule for vmap. Its inputs are detached."""

    @staticmethod
    def forward(f: Tensor, weight: Tensor) -> tuple[Tensor]:
        return (torch.ops.tvlayers.direct(f, weight),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to save."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Tensor) -> Any:
        return as_batch(_Direct.apply, info.batch_size, in_dims, inputs)


def denoise(f: Tensor, weight: Tensor) -> Tensor:
    """Denoise f of shape (batch, channels, n), with a weight that broadcasts to it."""
    if torch_private.is_eager([f, weight]) and not needs_grad([f, weight]):
        return _direct(f, weight)
    if onnx.is_wanted():
        raise ValueError("solver='direct' cannot be exported to ONNX: use solver='pdhg'")
    (u,) = _Direct.apply(f.detach(), weight.detach())
    sign = pad(u.diff().sign(), (0, 1))
    piece = pad((sign != 0) | (weight == 0), (1, -1)).cumsum(-1)
    dual = weight * sign
    sums = torch.zeros_like(u).scatter_add(-1, piece, f + dual - pad(dual, (1, -1)))
    lengths = torch.zeros_like(u).scatter_add(-1, piece, torch.ones_like(u))
    linear = (sums / lengths.clamp(min=1)).gather(-1, piece)
    return u + (linear - linear.detach())


def certify(f: Tensor, weight: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the energy, the gap and the dual point (the residual's running sum), in float64."""
    f, weight, u = (tensor.detach().double() for tensor in (f, weight, u))
    residual, slope = u - f, pad(u.diff(), (0, 1))
    dual = pad(residual.cumsum(-1).clamp(-weight, weight)[..., :-1], (0, 1))
    imbalance = residual + pad(dual, (1, -1)) - dual
    prior = weight * slope.abs()
    energy, gap = residual.square() / 2 + prior, imbalance.square() / 2 + prior - dual * slope
    return energy.sum((1, 2)), gap.sum((1, 2)), dual
