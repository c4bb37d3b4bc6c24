"""Tells the user, once, why a first call takes so long."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 5.0  # seconds of compilation, in all
MESSAGE = (
    "tvlayers is compiling GPU kernels for this call. Triton keeps them on disk, so later runs do "
    "not wait for them."
)

_spent, _said = 0.0, threading.Event()


@contextmanager
def announced() -> Iterator[None]:
    """Time a compilation. A timer logs the message, as one kernel may take many seconds."""
    global _spent
    start, timer = time.monotonic(), threading.Timer(PATIENCE - _spent, _say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        _spent += time.monotonic() - start


def _say() -> None:
    if not _said.is_set():
        _said.set()
        logging.getLogger("tvlayers").warning(MESSAGE)
