"""Runs a job on as many threads as asked for."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any

import torch

from .worker import work_address

_WORK = work_address()
_callable = cache(ctypes.CFUNCTYPE(None, ctypes.c_void_p))


def _has_forked() -> bool:
    """Return whether this process is a fork that has not started a program of its own."""
    with open("/proc/self/stat", "rb") as file:
        flags = int(file.read().rpartition(b")")[2].split()[6])
    return bool(flags & 0x40)  # PF_FORKNOEXEC


@cache
def _openmp(process: int) -> Any:
    """Return the entry to torch's own thread team, if it can be used.

    That team spins for a while after every torch operation, and would take the cores from a second
    pool. It does not survive a fork.
    """
    try:
        if sys.platform != "linux" or _has_forked():
            return None
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


_pools: dict[int, tuple[int, ThreadPoolExecutor]] = {}


def _pool(helpers: int) -> ThreadPoolExecutor:
    """Return this process's pool. When a larger one replaces it, its threads end."""
    size, pool = _pools.get(os.getpid(), (0, None))
    if pool is None or size < helpers:
        pool = ThreadPoolExecutor(helpers, thread_name_prefix="tvlayers")
        _pools[os.getpid()] = helpers, pool
    return pool


def dispatch(job: Any, threads: int, work: int = _WORK) -> None:
    """Up to all of torch's threads call `work` with the job, and each takes what is left of it.

    Returns, or raises, only once no thread touches the job's memory any more.
    """
    if threads == 1:
        _callable(work)(job)
    elif parallel := _openmp(os.getpid()):
        # Always the whole team: OpenMP ends and starts threads whenever its size changes.
        parallel(work, job, torch.get_num_threads(), 0)
    else:
        _on_pool(partial(_callable(work), job), threads - 1)


def _on_pool(work: Callable[[], None], helpers: int) -> None:
    """A helper works only while it holds its gate. The caller ends by taking every gate for good.

    So it waits for those at work, and not for those still queued behind another caller's job.
    """
    gates = [threading.RLock() for _ in range(helpers)]
    try:
        with suppress(RuntimeError):  # no new work once Python shuts down: do all the tasks here
            for gate in gates:
                _pool(helpers).submit(_help, work, gate)
        work()
    finally:
        interrupt = None
        while gates:
            try:
                gates[-1].acquire()
                gates.pop()
            except BaseException as error:  # Ctrl-C, which has to wait
                interrupt = error
        if interrupt:
            raise interrupt


def _help(work: Callable[[], None], gate: Any) -> None:
    if gate.acquire(blocking=False):
        try:
            work()
        finally:
            gate.release()
