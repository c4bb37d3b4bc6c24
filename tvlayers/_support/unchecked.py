"""Skips the range checks on weights, for nets whose weights are valid by construction.

Each check costs several GPU launches.
"""

from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar

import torch

from .contexts import holding

_unchecked = ContextVar("tvlayers_unchecked", default=False)
is_unchecked = _unchecked.get


def unchecked() -> AbstractContextManager[None]:
    """Promise that the calls within have valid weights and directions, and data near one."""
    if torch.compiler.is_compiling():  # which fuses the guards
        return nullcontext()
    return holding(_unchecked, True)
