"""Keeps a forked process from waiting for threads that it did not inherit."""

import ctypes
import os
import sys
import threading
from contextlib import suppress

_SOFT_PAUSE = 1  # keeps the thread count


def _dismiss_team() -> None:
    if torch := sys.modules.get("torch._C"):
        with suppress(OSError, AttributeError):  # a build without OpenMP
            ctypes.CDLL(torch.__file__).omp_pause_resource_all(_SOFT_PAUSE)


def watch() -> None:
    """Dismiss torch's OpenMP team before every fork.

    GNU OpenMP's team does not survive a fork, and the child's first parallel operation would wait
    for it for ever. Parent and child each start a new one when they need it.
    """
    if sys.platform == "linux":
        os.register_at_fork(before=_dismiss_team)


def fork_safe_lock() -> threading.Lock:
    """Return a lock that a forked child never inherits in the locked state."""
    lock = threading.Lock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock
