"""Keeps a forked process from waiting for threads that it did not inherit."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

_SOFT_PAUSE = 1  # keeps the thread count
_gate = threading.Condition()
_busy: list[int] = []  # the threads for which a fork has to wait


def watch() -> None:
    """Prepare for every fork of this process."""
    if not hasattr(os, "register_at_fork"):
        return
    os.register_at_fork(before=_wait, after_in_parent=_gate.release, after_in_child=_gate.release)
    if sys.platform == "linux":
        os.register_at_fork(before=_dismiss_team)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_unlock_properties)


@contextmanager
def postponed() -> Iterator[None]:
    """Make other threads' forks wait, during work that a child could neither finish nor redo.

    Any number of threads may do such work at once. It must be short, and call no user's code.
    """
    with _gate:
        _busy.append(threading.get_ident())
    try:
        yield
    finally:
        with _gate:
            _busy.remove(threading.get_ident())
            _gate.notify_all()


def import_whole(name: str, package: str | None = None) -> ModuleType:
    """Import a module on its first use. A child would wait for ever for a half-imported one."""
    with postponed():
        return import_module(name, package)


def fork_safe_lock() -> threading.Lock:
    """Return a lock that a forked child never inherits in the locked state."""
    lock: Any = threading.Lock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lock._at_fork_reinit)
    return lock


def _wait() -> None:
    _gate.acquire()
    _gate.wait_for(lambda: set(_busy) <= {threading.get_ident()})


def _dismiss_team() -> None:
    """Dismiss torch's OpenMP team. Parent and child each start a new one when they need it.

    GNU OpenMP's team does not survive a fork, and the child's first parallel operation would wait
    for it for ever.
    """
    if torch := sys.modules.get("torch._C"):
        with suppress(OSError, AttributeError):  # a build without OpenMP
            ctypes.CDLL(torch.__file__).omp_pause_resource_all(_SOFT_PAUSE)


def _unlock_properties() -> None:
    """Renew the lock that each of the package's cached properties has in Python 3.11."""
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("tvlayers.")]
    for kind in (x for module in modules for x in vars(module).values() if isinstance(x, type)):
        for each in vars(kind).values():
            if isinstance(each, cached_property):
                vars(each)["lock"] = threading.RLock()
