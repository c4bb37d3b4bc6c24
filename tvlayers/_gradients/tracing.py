"""Whether anything is watching or standing in for the tensors. This needs torch's private API."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.autograd import forward_ad

_REAL = (Tensor, torch.nn.Parameter)


def has_values(tensors: Iterable[Tensor]) -> bool:
    """Whether the tensors are real, so that Python may branch on what they hold."""
    return (
        not torch.compiler.is_compiling()
        and not torch._C._are_functorch_transforms_active()
        and torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is None
        and not torch.jit.is_tracing()
        and all(type(tensor) in _REAL and not tensor.is_meta for tensor in tensors)
    )


def is_eager(tensors: Iterable[Tensor]) -> bool:
    """Whether, beyond that, nobody needs to see the solve as an operator."""
    return (
        has_values(tensors)
        and forward_ad._current_level < 0
        and not torch._C._len_torch_dispatch_stack()
    )
