"""The settings of one run of the benchmark, and its stopwatch."""

import ctypes
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

Row = dict[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Bench:
    counts: Path  # the peers' iteration counts and settings
    references: Path  # converged results, which can always be computed again
    device: str = "cpu"
    quick: bool = False
    search_again: bool = False
    flow_dir: Path | None = None  # real pairs of frames, in place of generated ones

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def seconds(self, call: Callable[[], object], budget: float = 0.5) -> float:
        """The median time of a call, after one call to warm up."""
        call()
        return self.time_warm(call, budget)[0]

    def time_warm(self, call: Callable[[], T], budget: float) -> tuple[float, T]:
        """The median time of as many calls as it takes to fill `budget` seconds, and a result."""
        times: list[float] = []
        end = time.perf_counter() + self.pick(budget, 0.0)
        while True:
            synchronize(self.device)
            start = time.perf_counter()
            result = call()
            synchronize(self.device)
            times.append(time.perf_counter() - start)
            if time.perf_counter() >= end:
                return statistics.median(times), result
            del result  # or every call but the first would need memory for two


def keep_freed_memory() -> None:
    """Else glibc returns it or not, by chance, and the page faults can triple a peer's time."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**31 - 1)
        mallopt(mmap_threshold, 32 << 20)  # the most that it takes


def synchronize(device: str) -> None:
    if device == "cuda":
        torch.cuda.synchronize()


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
