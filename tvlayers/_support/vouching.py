"""Lets a net spare its layers the guards that cost a GPU several launches for each weight."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

_vouched = ContextVar("tvlayers_vouched", default=False)
is_vouched = _vouched.get


def vouched() -> AbstractContextManager[None]:
    """Promise that the weights of the calls within are valid, and their data in units near one."""
    return nullcontext() if torch.compiler.is_compiling() else _vouching()  # which fuses the guards


@contextmanager
def _vouching() -> Iterator[None]:
    token = _vouched.set(True)
    try:
        yield
    finally:
        _vouched.reset(token)
