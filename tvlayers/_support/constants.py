"""Keeps tensors that depend on a shape or a model alone, so that a steady call builds none."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from . import torch_private
from .forks import fork_safe_lock

MOST_CONSTANTS, MOST_BYTES = 1024, 128 << 20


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
        """Store a value that takes so much of the room."""
        with self._lock:
            self._used += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self._used > self._room:
                self._used -= self._entries.pop(next(iter(self._entries)))[1]


_constants = Recent(MOST_BYTES)
_captured: dict[int, Tensor] = {}  # a CUDA graph holds their addresses, so they must stay


def is_on_side_stream(like: Tensor) -> bool:
    """Tell whether the work goes to a stream that may be captured, or warming up for a capture."""
    if not like.is_cuda:
        return False
    return torch.cuda.current_stream(like.device) != torch.cuda.default_stream(like.device)


def constant(
    key: Hashable,
    like: Tensor,
    build: Callable[[], Tensor],
    build_unkept: Callable[[], Tensor] | None = None,
) -> Tensor:
    """Return what `build` makes for the type and the device of `like`. Nobody may change it.

    What is made on a side stream is not kept, as its memory could belong to a CUDA graph. There
    `build_unkept` makes it, if that is given. A capture takes what has been kept before it.
    """
    key, build_unkept = (key, like.dtype, like.device), build_unkept or build
    if not torch_private.has_values([like]):
        return build_unkept()
    if torch_private.is_capturing(like.device):
        kept = _constants.get(key)
        return build_unkept() if kept is None else _captured.setdefault(id(kept), kept)
    if is_on_side_stream(like):
        return build_unkept()
    if (tensor := _constants.get(key)) is None:
        with torch.inference_mode(False):  # autograd could not save it otherwise
            tensor = build()
        if tensor.nbytes <= MOST_BYTES // 2:  # a larger one would push the others out
            _constants.put(key, tensor, max(tensor.nbytes, MOST_BYTES // MOST_CONSTANTS))
    return tensor


def numbers_like(like: Tensor, numbers: tuple[float, ...]) -> Tensor:
    """Return a few numbers as a vector on the device of `like`, with no copy from the host."""
    return constant(numbers, like, lambda: torch.stack([like.new_full((), x) for x in numbers]))
