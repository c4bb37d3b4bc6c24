"""Keeps tensors that depend on a shape or a model alone, so that a steady call builds none."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from . import torch_private
from .forks import fork_safe_lock

MOST_CONSTANTS, MOST_BYTES = 1024, 128 << 20
MOST_BUFFERS = 32_768  # so many that the warm-ups of hundreds of shapes last until their captures
PINS_IN_A_CAPTURE = torch.__version__ >= "2.11"  # before that, pinning memory aborts a capture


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


_constants, _buffers = Recent(MOST_BYTES), Recent(MOST_BYTES)
# A CUDA graph holds the addresses of these, so they must stay.
_captured: dict[int, Tensor] = {}
_captured_buffers: dict[Hashable, Tensor] = {}


def is_on_side_stream(like: Tensor) -> bool:
    """Tell whether the work goes to a stream that may be captured, or warming up for a capture."""
    if not like.is_cuda:
        return False
    return torch.cuda.current_stream(like.device) != torch.cuda.default_stream(like.device)


def constant(key: Hashable, like: Tensor, build: Callable[[], Tensor]) -> Tensor:
    """Return what `build` makes for the type and the device of `like`. Nobody may change it.

    What is made on a side stream is not kept, as its memory could belong to a CUDA graph. A capture
    takes what has been kept before it.
    """
    key = key, like.dtype, like.device
    if not torch_private.has_values([like]):
        return build()
    if torch_private.is_capturing(like.device):
        kept = _constants.get(key)
        return build() if kept is None else _captured.setdefault(id(kept), kept)
    return build() if is_on_side_stream(like) else _kept(_constants, MOST_CONSTANTS, key, build)


def from_host(key: Hashable, like: Tensor, build: Callable[[], Tensor]) -> Tensor:
    """Return a `constant` that `build` makes on the CPU.

    Where it is not kept on the device, it takes one asynchronous copy, which can be captured.
    """
    return constant(key, like, lambda: _buffer(key, like, build).to(like.device, non_blocking=True))


def _buffer(key: Hashable, like: Tensor, build: Callable[[], Tensor]) -> Tensor:
    """Return the host's copy of a constant. It belongs to no stream, and so can always be kept."""
    key = key, like.dtype, like.device
    if not torch_private.has_values([like]):
        return build()
    if not torch_private.is_capturing(like.device):
        return _kept(_buffers, MOST_BUFFERS, key, lambda: _pinned(build(), like))
    if key not in _captured_buffers:
        if (buffer := _buffers.get(key)) is None:
            with torch.inference_mode(False):
                buffer = _pinned(build(), like)
        _captured_buffers.setdefault(key, buffer)
    return _captured_buffers[key]


def _pinned(x: Tensor, like: Tensor) -> Tensor:
    if not like.is_cuda:
        return x
    if torch_private.is_capturing(like.device) and not PINS_IN_A_CAPTURE:
        raise RuntimeError(
            "this call needs a table from the host, which torch before 2.11 cannot pin while a "
            "CUDA graph is captured: run it once on a side stream before the capture, backward "
            f"too. A table of more than {MOST_BYTES >> 21} MiB needs the newer torch"
        )
    with torch.cuda.device(like.device):  # or else pinning would start a context on the current one
        return x.pin_memory()


def _kept(cache: Recent, most: int, key: Hashable, build: Callable[[], Tensor]) -> Tensor:
    """Return a tensor from a cache that holds the `most` of them, or else build and keep it."""
    if (tensor := cache.get(key)) is None:
        with torch.inference_mode(False):  # autograd could not save it otherwise
            tensor = build()
        if tensor.nbytes <= MOST_BYTES // 2:  # a larger one would push the others out
            cache.put(key, tensor, max(tensor.nbytes, MOST_BYTES // most))
    return tensor


def numbers_like(like: Tensor, numbers: tuple[float, ...]) -> Tensor:
    """Return a few numbers as a vector on the device of `like`, with no copy from the host."""
    return constant(numbers, like, lambda: torch.stack([like.new_full((), x) for x in numbers]))
