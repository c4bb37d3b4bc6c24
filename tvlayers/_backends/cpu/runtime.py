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
    """Call `work` with the job in so many threads, each of which takes tasks until none is left.

    OpenMP's whole team calls it, so the job must send spare threads back.
    This returns, or raises, only once no thread touches the job's memory any more.
    """
    if threads == 1:
        _callable(work)(job)
    elif parallel := _openmp(os.getpid()):
        # Always the whole team: OpenMP ends and starts threads whenever its size changes.
        parallel(work, job, torch.get_num_threads(), 0)
    else:
        _on_pool(partial(_callable(work), job), threads - 1)


def _on_pool(work: Callable[[], None], helpers: int) -> None:
    """Call `work` in this thread, and in so many of the pool's.

    Each of those works only while it holds its lock, and the caller ends by taking all the locks
    for good. So it waits for those at work, and not for those queued behind another caller's job.
    """
    locks = [threading.RLock() for _ in range(helpers)]
    try:
        with suppress(RuntimeError):  # no new work once Python shuts down: do all the tasks here
            for lock in locks:
                _pool(helpers).submit(_help, work, lock)
        work()
    finally:
        interrupt = None
        while locks:
            try:
                locks[-1].acquire()
                locks.pop()
            except BaseException as error:  # Ctrl-C, which has to wait
                interrupt = error
        if interrupt:
            raise interrupt


def _help(work: Callable[[], None], lock: Any) -> None:
    if lock.acquire(blocking=False):
        try:
            work()
        finally:
            lock.release()
