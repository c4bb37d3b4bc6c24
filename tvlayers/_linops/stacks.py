"""Joins a measurement that comes in several parts, as from deepinv's stacked physics."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.checks import working_dtype


class Stack(NamedTuple):
    """How parts lie side by side in one tensor. If they share a first axis, so does that tensor."""

    kind: type
    shapes: tuple[torch.Size, ...]
    dtypes: tuple[torch.dtype, ...]

    @staticmethod
    def is_one(y: Any) -> bool:
        """Tell whether y is a list or a tuple of tensors or arrays, or deepinv's TensorList."""
        listed = isinstance(y, (list, tuple)) or type(y).__name__ == "TensorList"
        return listed and len(y) > 0 and all(getattr(part, "ndim", 0) for part in y)

    @classmethod
    def of(cls, y: Sequence[Tensor]) -> "Stack":
        for part in y:
            working_dtype(part, "each part of y")
        kind = tuple if isinstance(y, tuple) else type(y)
        return cls(kind, tuple(part.shape for part in y), tuple(part.dtype for part in y))

    @property
    def shared_axes(self) -> int:
        return int(all(len(shape) > 1 and shape[0] == self.shapes[0][0] for shape in self.shapes))

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.flatten(self.shared_axes) for part in parts], -1)

    def joined_like(self, name: str, x: Any, device: torch.device) -> Any:
        """Join what has a value for each part, such as a mask. Anything else stays as it is."""
        if not issubclass(type(x), (list, tuple, self.kind)):
            return x
        try:
            pairs = zip(x, self.shapes, strict=True)
            return self.joined([torch.as_tensor(a, device=device).expand(n) for a, n in pairs])
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name} needs a value for each part of y, which broadcasts to that part's shape: "
                f"{[tuple(shape) for shape in self.shapes]}"
            ) from error

    def split(self, y: Any) -> Any:
        """Undo `joined`, for a tensor or an array."""
        parts, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape[self.shared_axes :])
            part = y[..., start:end].reshape(*y.shape[:-1], *shape[self.shared_axes :])
            part, start = part if dtype.is_complex else part.real, end
            parts.append(part.to(dtype).contiguous() if isinstance(part, Tensor) else part)
        return self.kind(parts)


class Stacked(NamedTuple):
    """An operator as a user gave it, whose measurements have been joined."""

    given: Any
    stack: Stack


def in_one_piece(y: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Join the parts of a call's measurement, if it has any, and those of its other arguments."""
    if isinstance(y, Tensor) or arguments["operator"] is None or not Stack.is_one(y):
        return y, arguments
    stack = Stack.of(y)
    y, changed = stack.joined(y), {"operator": Stacked(arguments["operator"], stack)}
    for name in ("mask", "background"):
        changed[name] = stack.joined_like(name, arguments[name], y.device)
    return y, arguments | changed
