"""Turns generated source into something to launch: compiled by Triton, or in its interpreter."""

import inspect
import linecache
import math
import os
import subprocess
import threading
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cached_property, lru_cache
from itertools import count
from types import CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support import torch_private
from ..._support.contexts import holding
from ..trials import MissingCompilerError
from .announcement import announced
from .operands import LONGEST_STEP
from .source import THREADS, VECTOR_BYTES, Variant

NARROW_PIXELS = 2**31 // LONGEST_STEP - THREADS  # up to here 32 bits hold every place in a plane
# A launch takes 2³¹ - 1 programs on NVIDIA's GPUs, and fewer than 2³² threads on AMD's.
MOST_PROGRAMS = 2**32 // THREADS - 1 if torch.version.hip else 2**31 - 1
# No loop here gains from a pipeline. The checks for overflow take time, and are then discarded.
OPTIONS = {"num_stages": 1, "sanitize_overflow": False}
# Left to itself, NVIDIA's assembler spills a tile's values to fit one more program on a core.
RESIDENT_OPTIONS = {} if torch.version.hip else {"maxnreg": 255}
SWEPT_PIXELS = 4  # per thread of a sweep, so that its set-up is not paid for each pixel

_interpreter_lock = threading.Lock()  # the interpreter patches triton.language while it runs
_expected: ContextVar[Callable[[], list["Kernel"]]] = ContextVar("tvlayers_kernels", default=list)
_file_numbers = count()
_captured: set["Kernel"] = set()  # a CUDA graph holds their binaries, which must stay loaded


class Kernel:
    """A kernel calls only builtins, so it compiles or interprets however Triton was imported."""

    def __init__(self, source: str, resident: bool = False) -> None:
        self.source, self.resident = source, resident
        self.binaries: dict[Hashable, Any] = {}  # by device
        # Triton reports errors if it has to unload a binary while Python is shutting down.
        weakref.finalize(self, self.binaries.clear)

    @cached_property
    def _code(self) -> CodeType:
        # Triton reads the source back through `inspect`, for which this entry stands in for a file.
        file = f"<tvlayers kernel {next(_file_numbers)}>"
        linecache.cache[file] = len(self.source), None, self.source.splitlines(True), file
        weakref.finalize(self, linecache.cache.pop, file, None)
        return compile(self.source, file, "exec")

    def _defined(self, decorator: Callable[[Any], Any]) -> Any:
        """Define the functions of the source with a decorator, and return the kernel."""
        import triton.language as tl

        scope: dict[str, Any] = {"__name__": __name__, "tl": tl}
        exec(self._code, scope)
        scope |= {name: decorator(x) for name, x in scope.items() if inspect.isfunction(x)}
        return scope["kernel"]

    @cached_property
    def function(self) -> Callable[..., None]:
        return self._defined(lambda function: function)

    @cached_property
    def parameters(self) -> list[str]:
        return list(inspect.signature(self.function).parameters)

    def compile(self, target: Any) -> Any:
        """Compile for the types of the parameters alone, whatever the values of the arguments.

        So the binary that was checked on a tiny input is the one that serves the others.
        """
        import triton

        function = self._defined(triton.runtime.JITFunction)
        options = OPTIONS | {"num_warps": THREADS // target.warp_size}
        source = triton.compiler.ASTSource(function, self.function.__annotations__)
        return triton.compile(source, target, options | (RESIDENT_OPTIONS if self.resident else {}))

    def launch(self, programs: int, *arguments: Any) -> None:
        """Launch on the current device and its current stream."""
        from triton.runtime import driver

        try:
            if (device := driver.active.get_current_device()) not in self.binaries:
                _compile_together(self, device, driver.active.get_current_target())
            stream = driver.active.get_current_stream(device)
            self.binaries[device][programs, 1, 1](*arguments, stream=stream)
        except Exception as error:
            if not _is_about_the_c_compiler(error):
                raise
            raise MissingCompilerError(
                "Triton needs a C compiler at run time, and has found none that works: install gcc "
                "or clang with Python's headers, name one in CC, or pass backend='torch'"
            ) from error

    def interpret(self, programs: int, *arguments: Any) -> None:
        """Interpret the source as it is. Triton's rewriting of it is slow, and not needed here."""
        from triton.runtime.interpreter import GridExecutor

        with _interpreter_lock, np.errstate(all="ignore"):
            GridExecutor(self.function, self.parameters, (programs,))(*arguments)


def _is_about_the_c_compiler(error: Exception) -> bool:
    """Tell whether Triton has found no C compiler, could not start it, or has seen it fail."""
    if isinstance(error, OSError):
        return "CC" in os.environ and error.filename == os.environ["CC"]
    return isinstance(error, subprocess.CalledProcessError) or "find C compiler" in str(error)


def expecting(kernels: Callable[[], Iterable[Kernel]]) -> AbstractContextManager[None]:
    """Name the kernels that the launches within will need, in case one has to be compiled."""
    outer = _expected.get()
    return holding(_expected, lambda: [*outer(), *kernels()])


def _compile_together(needed: Kernel, device: Hashable, target: Any) -> None:
    """Compile a kernel and the expected ones in threads. Another's error waits for its launch."""
    missing = [x for x in dict.fromkeys([needed, *_expected.get()()]) if device not in x.binaries]
    # Triton changes the filters of warnings as it compiles, which threads may leave undone.
    with announced(), warnings.catch_warnings(), ThreadPoolExecutor(os.cpu_count()) as pool:
        binaries = {each: pool.submit(each.compile, target) for each in missing}
    for each, binary in binaries.items():
        if each is needed or binary.exception() is None:
            # Another thread may have launched its own binary meanwhile, which must stay loaded.
            each.binaries.setdefault(device, binary.result())


kernel_of = lru_cache(maxsize=1024)(Kernel)  # so that equal sources share a binary


class Launcher:
    """Launches kernels over the planes of tensors like one, whose device must be current."""

    def __init__(self, like: Tensor, variant: Variant) -> None:
        self.like, self.spatial = like, tuple(like.shape[2:])
        self.planes, self.pixels = like.shape[0] * like.shape[1], math.prod(self.spatial)
        self.variant = variant
        self.can_look = torch_private.can_look(like)

    @property
    def chunks(self) -> int:
        """How many programs share the pixels of a plane in a sweep."""
        wanted = -(-self.pixels // (THREADS * SWEPT_PIXELS))
        return max(min(wanted, MOST_PROGRAMS // self.planes), 1)

    def __call__(self, kernel: Kernel, parts: int, *arguments: Any) -> None:
        """Launch so many programs for each plane."""
        if (programs := self.planes * parts) > MOST_PROGRAMS:
            raise ValueError(
                f"f needs {programs} programs, but one launch on this kind of GPU takes at most "
                f"{MOST_PROGRAMS}: split the batch, or use backend='torch'"
            )
        if not self.can_look:
            _captured.add(kernel)
        launch = kernel.interpret if self.like.is_cpu else kernel.launch
        launch(programs, *arguments, self.like.shape[1], parts, *self.spatial)


def variant_for(like: Tensor, inputs: Iterable[Tensor] = (), reorders: bool = False) -> Variant:
    """Choose vectors if there are more pixels than threads, and those of a row are adjacent.

    Those of a complex tensor's real part are not.
    """
    pixels, vector = math.prod(like.shape[2:]), VECTOR_BYTES // like.element_size()
    apart = reorders or any(x.shape[-1] > 1 and x.stride(-1) == LONGEST_STEP for x in inputs)
    width = 1 if apart or like.shape[-1] % vector or pixels <= THREADS else vector
    bits = 8 * like.element_size(), 32 if pixels <= NARROW_PIXELS else 64
    return Variant(*bits, width, compiles_to_ptx(like), reorders)


def compiles_to_ptx(like: Tensor) -> bool:
    return like.is_cuda and not torch.version.hip


def on_device_of(like: Tensor) -> Any:
    """Return a context for launches, as Triton takes the current device whatever its arguments."""
    return torch.cuda.device(like.device if like.is_cuda else -1)


def interpreting() -> bool:
    """Return whether TRITON_INTERPRET is set."""
    from triton import knobs

    return bool(knobs.runtime.interpret)
