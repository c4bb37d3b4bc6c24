"""Turns generated source into something to launch: compiled by Triton, or in its interpreter."""

import hashlib
import inspect
import linecache
import threading
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch

from ..stages import Stage
from .emit import BLOCK, Variant, emit

OPTIONS = {"num_stages": 1}  # no loop here gains from a pipeline
# Left to itself, NVIDIA's assembler spills a few doubles to fit one more program on a core.
FLOAT64_OPTIONS = {} if torch.version.hip else {"maxnreg": 255}
_interpreter_lock = threading.Lock()  # the interpreter patches triton.language while it runs


class Kernel:
    """A kernel calls only builtins, so it compiles or interprets however Triton was imported."""

    def __init__(self, source: str) -> None:
        self.source = source

    @cached_property
    def function(self) -> Callable[..., None]:
        import triton.language as tl

        # Triton reads the source back through `inspect`, for which this entry stands in for a file.
        file = f"<tvlayers kernel {hashlib.sha256(self.source.encode()).hexdigest()[:16]}>"
        linecache.cache[file] = len(self.source), None, self.source.splitlines(True), file
        scope: dict[str, Any] = {"__name__": __name__, "tl": tl}
        exec(compile(self.source, file, "exec"), scope)
        return scope["sweep"]

    @cached_property
    def compiled(self) -> Any:
        from triton.runtime.jit import JITFunction

        # Triton would compile anew for an integer that is 1 or a multiple of 16, and for each
        # alignment. This way the binary that was checked on a tiny input serves every input.
        names = list(inspect.signature(self.function).parameters)
        return JITFunction(
            self.function, do_not_specialize=names, do_not_specialize_on_alignment=names
        )

    @cached_property
    def interpreted(self) -> Any:
        from triton.runtime.interpreter import InterpretedFunction

        return InterpretedFunction(self.function)

    def launch(self, programs: int, *arguments: Any) -> None:
        """Launch on the current device and its current stream."""
        options = FLOAT64_OPTIONS | OPTIONS if arguments[0].dtype == torch.float64 else OPTIONS
        self.compiled[(programs,)](*arguments, num_warps=_warps(), **options)

    def interpret(self, programs: int, *arguments: Any) -> None:
        with _interpreter_lock, np.errstate(all="ignore"):
            self.interpreted[(programs,)](*arguments)


def _warps() -> int:
    """Count the warps that give each thread one pixel, which leaves it the most registers."""
    from triton.runtime import driver

    return _warps_on(driver.active, driver.active.get_current_device())


@lru_cache(maxsize=64)
def _warps_on(driver: Any, device: int) -> int:
    return BLOCK // driver.get_current_target().warp_size


_by_source = lru_cache(maxsize=4096)(Kernel)


@lru_cache(maxsize=4096)
def kernel_for(stage: Stage, variant: Variant, layouts: tuple[int, ...] = ()) -> Kernel:
    return _by_source(emit(stage, variant, layouts))


def interpreting() -> bool:
    """Return whether TRITON_INTERPRET is set."""
    from triton import knobs

    return bool(knobs.runtime.interpret)
