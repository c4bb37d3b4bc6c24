"""Lets a caller watch the solves that run inside a `with` block."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar

from .contexts import holding

Callback = Callable[[int, int], object]  # iterations done, and the most there will be

listener: ContextVar[Callback | None] = ContextVar("tvlayers_progress", default=None)


def reporting(callback: Callback | None) -> AbstractContextManager[None]:
    return holding(listener, callback)


def report(done: int, total: int) -> None:
    if callback := listener.get():
        callback(done, total)
