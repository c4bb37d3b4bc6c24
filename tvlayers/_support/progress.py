"""Lets a caller watch the solves that run inside a `with` block."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Callback = Callable[[int, int], object]  # iterations done, and the most there will be

listener: ContextVar[Callback | None] = ContextVar("tvlayers_progress", default=None)


@contextmanager
def reporting(callback: Callback | None) -> Iterator[None]:
    token = listener.set(callback)
    try:
        yield
    finally:
        listener.reset(token)


def report(done: int, total: int) -> None:
    if callback := listener.get():
        callback(done, total)
