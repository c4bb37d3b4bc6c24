"""The state of torch in which a user's function is called. All of it is local to a thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._support.torch_private import without_saved_tensor_hooks


@contextmanager
def isolated(device: torch.device) -> Iterator[None]:
    """Switch off autocast, and the hooks by which `torch.utils.checkpoint` discards tensors.

    A graph that is recorded within an operator's call is no part of the user's graph.
    """
    casting = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(
        device.type
    )
    with (
        torch.autocast(device.type, enabled=False) if casting else nullcontext(),
        without_saved_tensor_hooks(),
    ):
        yield


class MappedArguments(TorchFunctionMode):
    """Applies a function to each tensor that an operation of torch is given."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._function = function

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = {name: self._mapped(x) for name, x in (kwargs or {}).items()}
        return func(*map(self._mapped, args), **kwargs)

    def _mapped(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(self._mapped, x))
        return self._function(x) if isinstance(x, Tensor) else x
