"""Warnings that point at the user's line, however deep in the package they arise."""

import inspect
import re
import warnings
from contextlib import AbstractContextManager
from contextvars import ContextVar

from .contexts import holding

_NOT_THE_USER = ("tvlayers", "torch", "contextlib")
_said: ContextVar[list[str]] = ContextVar("tvlayers_said")
Notice = tuple[str, type[Warning]]
_kept: ContextVar[list[Notice] | None] = ContextVar("tvlayers_kept", default=None)


class ConvergenceWarning(UserWarning):
    """A solve, or the adjoint solve of an implicit gradient, ended short of its goal."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (kept := _kept.get()) is not None:
        kept.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_once(message: str, category: type[Warning]) -> None:
    """Warn, unless the current `one_call` has said the same words, whatever their figures."""
    if (words := re.sub(r"[\d.]", "", message)) not in (said := _said.get([])):
        said.append(words)
        warn(message, category)


def one_call() -> AbstractContextManager[None]:
    """Mark a call that is made of several solves, so that they warn only once between them."""
    return holding(_said, _said.get([]))


def kept_in(notices: list[Notice]) -> AbstractContextManager[None]:
    """Append this thread's warnings to a list, and do not show them."""
    return holding(_kept, notices)
