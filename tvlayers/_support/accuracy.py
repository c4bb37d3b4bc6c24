"""Lets a caller that adds an error of its own ask the default call for less than its usual 1%."""

from contextlib import AbstractContextManager
from contextvars import ContextVar

from .contexts import holding

_share = ContextVar("tvlayers_error_share", default=1.0)
error_share = _share.get


def within_share(share: float) -> AbstractContextManager[None]:
    """Make the default calls within stop at this share of the promised relative error."""
    return holding(_share, share)
