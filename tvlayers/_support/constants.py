"""Keeps tensors that depend on a shape or a model alone, so that a steady call builds none."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from . import torch_private
from .forks import fork_safe_lock

MOST_CONSTANTS, MOST_BYTES = 1024, 64 << 20


class Recent:
    """Maps keys to values, and forgets those that were used longest ago once it is full."""

    def __init__(self, room: int) -> None:
        self._room, self._used, self._lock = room, 0, fork_safe_lock()
        self._entries: dict[Hashable, tuple[Any, int]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable) -> Any:
        """Return the value of a key, or None."""
        with self._lock:
            if key not in self._entries:
                return None
            entry = self._entries[key] = self._entries.pop(key)
            return entry[0]

    def put(self, key: Hashable, value: Any, size: int = 1) -> None:
        """Store a value that takes so much of the room. The latest one stays in any case."""
        with self._lock:
            self._used += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self._used > self._room and len(self._entries) > 1:
                self._used -= self._entries.pop(next(iter(self._entries)))[1]


_constants = Recent(MOST_BYTES)


def is_on_side_stream(like: Tensor) -> bool:
    """Tell whether the work goes to a stream that may be captured, or warming up for a capture."""
    if not like.is_cuda:
        return False
    return torch.cuda.current_stream(like.device) != torch.cuda.default_stream(like.device)


def may_keep(like: Tensor) -> bool:
    """Tell whether a tensor that is made now for the device of `like` may outlive the call.

    On a side stream its memory could belong to a CUDA graph.
    """
    return torch_private.can_look(like) and not is_on_side_stream(like)


def constant(key: Hashable, like: Tensor, build: Callable[[], Tensor]) -> Tensor:
    """Return what `build` makes for the type and the device of `like`. Nobody may change it."""
    if not may_keep(like):
        return build()
    key = key, like.dtype, like.device
    if (tensor := _constants.get(key)) is None:
        with torch.inference_mode(False):  # autograd could not save it otherwise
            tensor = build()
        _constants.put(key, tensor, max(tensor.nbytes, MOST_BYTES // MOST_CONSTANTS))
    return tensor
