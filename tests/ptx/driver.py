"""Stands in for Triton's driver, so that a launch with CPU tensors runs the kernel's PTX."""

import linecache
import os
import struct
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from tests.backends.gpu.driver import Driver
from tvlayers._backends.gpu import jit
from tvlayers._support import torch_private

from . import machine
from .parser import parse

# The formats of `struct` for Triton's types of scalars.
FORMATS = {"i1": "?", "i8": "b", "i16": "h", "i32": "i", "i64": "q", "fp32": "f", "fp64": "d"}
FORMATS |= {"u1": "?", "u8": "B", "u16": "H", "u32": "I", "u64": "Q"}


@contextmanager
def running(*, reverse=False, checks=True, perturb=True, target="sm_90", edit=lambda ptx: ptx):
    """Run each launch on the CPU, and yield a list that gets a `Launch` for each.

    With `reverse`, the last program and the last thread run first. Without `checks`, races and
    reads of unwritten shared memory pass; bounds, alignment and barriers are always checked.
    With `perturb`, approximate instructions have their documented error. `edit` maps the text of
    each kernel's PTX to the text to run.
    """
    driver = Runner(target, machine.Options(reverse, checks, perturb), edit)
    with ExitStack() as stack:
        for change in [*_changes_to_triton(driver), *_changes_to_tvlayers()]:
            stack.enter_context(change)
        yield driver.launches


def _changes_to_tvlayers():
    """Send CPU tensors down the path of a real launch."""
    return [
        patch.object(jit, "interpreting", lambda: True),
        patch.object(jit, "compiles_to_ptx", lambda like: True),
        patch.object(jit.Kernel, "interpret", jit.Kernel.launch),
        patch.object(torch_private, "is_readable", lambda tensor: False),
    ]


def _changes_to_triton(driver):
    """Install the driver, and make the PTX itself the binary, in a cache apart from real ones."""
    from triton.backends import backends
    from triton.runtime import driver as drivers

    active = "_active" if "_active" in vars(drivers) else "active"  # public in Triton 3.4
    cache = {"TRITON_CACHE_DIR": str(machine.CACHE / "triton"), "TRITON_STORE_BINARY_ONLY": "1"}
    return [
        patch.object(drivers, active, driver),
        patch.object(backends["nvidia"].compiler, "make_cubin", lambda _, ptx, *rest: ptx.encode()),
        patch.dict(os.environ, cache),
    ]


class Runner(Driver):
    def __init__(self, target, options, edit):
        super().__init__(target)
        self.options, self.edit = options, edit

    def load_binary(self, name, image, shared, device):
        return None, parse(self.edit(image.decode())), 0, 0, 1024

    def launcher_cls(self, source, metadata):
        def launch(x, y, z, stream, kernel, packed, described, on_enter, on_exit, *arguments):
            typed = zip(source.signature.values(), arguments, strict=True)
            values = [_parameter(kind, value) for kind, value in typed if kind != "constexpr"]
            threads, shared = metadata.num_warps * machine.WARP, metadata.shared
            lines = linecache.getlines(source.fn.fn.__code__.co_filename)
            self.launches.append(
                machine.run(kernel, lines, (x, y, z), threads, shared, values, self.options)
            )

        return launch


def _parameter(kind, value):
    """Return a tensor as it is, and the bits of a scalar, which must fit its type."""
    if kind.startswith("*"):
        return value
    return int.from_bytes(struct.pack("<" + FORMATS[kind], value), "little")
