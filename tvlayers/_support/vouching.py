"""Lets a net spare its layers the guards that cost a GPU several launches for each weight."""

from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar

import torch

from .contexts import holding

_vouched = ContextVar("tvlayers_vouched", default=False)
is_vouched = _vouched.get


def vouched() -> AbstractContextManager[None]:
    """Promise that the calls within have valid weights and directions, and data near one."""
    if torch.compiler.is_compiling():  # which fuses the guards
        return nullcontext()
    return holding(_vouched, True)
