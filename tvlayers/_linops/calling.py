"""Calls a user's function in the way that it needs: on tensors, with autograd, or on arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support.arrays import from_array
from .stacks import Stack

Way = Callable[[Callable[[Any], Any], Any], Any]  # from a function and its argument


def _on_tensors(function: Callable[[Any], Any], x: Tensor) -> Any:
    return function(x)


def _with_autograd(function: Callable[[Any], Any], x: Tensor) -> Any:
    """This is for a function that differentiates another, as an adjoint may."""
    with torch.enable_grad():
        return function(x.clone())


def _on_arrays(function: Callable[[Any], Any], x: Tensor) -> Any:
    return function(x.numpy(force=True))


class Caller:
    """Calls a user's function from a tensor to a tensor, and keeps to the first way that works."""

    def __init__(
        self, function: Callable[[Any], Any], name: str, stack: Stack | None = None
    ) -> None:
        self.given, self._name, self._stack = function, name, stack
        self._ways: tuple[Way, ...] = _on_tensors, _with_autograd, _on_arrays

    def __call__(self, x: Tensor) -> Tensor:
        return self.call(self.given, x)

    def call(self, function: Callable[[Any], Any], x: Tensor) -> Tensor:
        """Call the given function, or one that stands in for it."""
        if torch.is_inference_mode_enabled():  # what it caches there would be useless for training
            with torch.inference_mode(False), torch.no_grad():
                return self.call(function, x)
        found = self._as_tensor(self._result(function, x), x.device)
        return found if torch.is_grad_enabled() or not found.requires_grad else found.detach()

    def _result(self, function: Callable[[Any], Any], x: Tensor) -> Any:
        errors: list[Exception] = []
        for way in self._ways:
            try:
                found = way(partial(self._on_parts, function) if self._stack else function, x)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                errors.append(error)
            else:
                self._ways = (way,)
                return found
        # The way that got past the type of the argument is the one that has something to tell.
        raise next((e for e in errors if not isinstance(e, TypeError | AttributeError)), errors[0])

    def _on_parts(self, function: Callable[[Any], Any], x: Any) -> Any:
        assert self._stack
        return function(self._stack.split(x) if self._name == "adjoint" else x)

    def _as_tensor(self, found: Any, device: torch.device) -> Tensor:
        if self._stack and self._name == "forward" and Stack.is_one(found):
            return self._stack.joined([self._as_tensor(part, device) for part in found])
        found = found[0] if isinstance(found, tuple) and len(found) == 1 else found  # as in mrpro
        if isinstance(found, Tensor):
            return found
        if hasattr(found, "__array__"):
            return from_array(found, copy=True).to(device)  # the function may reuse its buffer
        several = self._name == "forward" and Stack.is_one(found)
        raise TypeError(
            f"the operator's {self._name} must return one tensor or array, got "
            f"{type(found).__name__}{': give y in the same parts' if several else ''}"
        )
