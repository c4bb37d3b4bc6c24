"""Builds machine.c, and runs one launch of a parsed kernel in it."""

import ctypes
import hashlib
import math
import os
import re
import shutil
import subprocess
import sys
from ctypes import c_bool, c_char_p, c_int32, c_uint64, c_void_p
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .parser import SPECIAL, UnsupportedError

FOLDER = Path(__file__).parent
CACHE = FOLDER.parents[1] / "build" / "ptx"  # everything in it is named by a hash of its source
GCC = ["gcc", "-O2", "-shared", "-fPIC", "-fwrapv", "-ffp-contract=off", "-fno-math-errno"]
WARP = 32
MOST_OPERANDS = 6


class Options(NamedTuple):
    reverse: bool
    checks: bool
    perturb: bool


class Launch(NamedTuple):
    programs: int
    threads: int  # of one program
    instructions: int  # those of each program's thread 0, times the threads
    barriers: int  # of all the programs together


class Fault(Exception):
    """A kernel has done something whose result on a GPU is undefined."""

    def __init__(self, kind, details):
        super().__init__(f"{kind} {details}")
        self.kind = kind


class _Job(ctypes.Structure):
    """Mirrors `Job` in job.h."""

    _fields_ = (
        *((name, c_void_p) for name in ("code", "registers", "regions")),
        *((name, c_int32) for name in ("register_count", "region_count", "threads")),
        *((name, c_int32) for name in ("shared_bytes", "shared_granule")),
        ("grid", c_int32 * 3),
        *((name, c_bool) for name in Options._fields),
        *((name, c_uint64) for name in ("instructions", "barriers")),
        ("fault", c_char_p),
        *((name, c_int32) for name in ("program", "thread", "pc", "other_thread", "other_pc")),
    )


def is_available():
    return sys.platform == "linux" and bool(find_spec("triton") and shutil.which(GCC[0]))


def run(kernel, lines, grid, threads, shared_bytes, parameters, options):
    """Run a kernel whose Python source has these lines. A parameter is a tensor, or bits."""
    code, granule = _encoded(kernel)
    registers = np.array(kernel.registers, np.uint64)
    for number, value in enumerate(parameters, len(SPECIAL)):
        registers[number] = value.data_ptr() if isinstance(value, Tensor) else value
    regions = np.array(_regions(x for x in parameters if isinstance(x, Tensor)), np.uint64)
    job = _Job(
        code=code.ctypes.data,
        registers=registers.ctypes.data,
        regions=regions.ctypes.data,
        register_count=len(registers),
        region_count=len(regions),
        threads=threads,
        shared_bytes=kernel.shared_bytes + shared_bytes,
        shared_granule=granule,
        grid=grid,
        **options._asdict(),
    )
    _library().run(ctypes.byref(job))
    if job.fault:
        raise _fault(job, kernel, lines)
    return Launch(math.prod(grid), threads, job.instructions * threads, job.barriers)


def _regions(tensors):
    """Return the start, end and least element size of each group of views that overlap."""
    regions = []
    for x in sorted((x for x in tensors if x.numel()), key=Tensor.data_ptr):
        last = sum((n - 1) * step for n, step in zip(x.shape, x.stride(), strict=True))
        start, end, size = x.data_ptr(), x.data_ptr() + (last + 1) * x.itemsize, x.itemsize
        if regions and start < regions[-1][1]:
            start, other_end, other_size = regions.pop()
            end, size = max(end, other_end), min(size, other_size)
        regions.append((start, end, size))
    return regions


def _fault(job, kernel, lines):
    def described(thread, pc):
        text, line = kernel.instructions[pc].statement
        source = lines[line - 1].strip() if 0 < line <= len(lines) else ""
        return f"thread {thread} at `{text}`, from line {line}: {source}"

    details = f"in program {job.program} of {kernel.name}\n  {described(job.thread, job.pc)}"
    if job.other_pc >= 0:
        details += f"\n  against {described(job.other_thread, job.other_pc)}"
    return Fault(job.fault.decode(), details)


@lru_cache(maxsize=256)
def _encoded(kernel):
    """Return an array of job.h's `Instruction`, and the least element size in shared memory."""
    opcodes, rows, sizes = _opcodes(), [], [8]
    for name, guard, negated, operands, statement in kernel.instructions:
        if name not in opcodes or len(operands) > MOST_OPERANDS:
            raise UnsupportedError(
                f"unknown instruction `{statement.text}`: add {name} to tests/ptx/instructions.h"
            )
        padding = [0] * (MOST_OPERANDS - len(operands))
        rows.append([opcodes[name], guard, negated, 0, len(operands), *operands, *padding])
        if "shared" in name:
            sizes.append(int(re.findall(r"\d+", name)[-1]) // 8)
    return np.array(rows, np.int32), min(sizes)


@cache
def _opcodes():
    names = c_char_p.in_dll(_library(), "opcode_names").value.decode().split()
    return {name: number for number, name in enumerate(names)}


@cache
def _library():
    sources = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]")))
    digest = hashlib.sha256(sources + " ".join([*GCC, os.uname().machine]).encode()).hexdigest()
    library = CACHE / f"machine-{digest[:16]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")  # so that no one loads half a file
        subprocess.run([*GCC, FOLDER / "machine.c", "-o", draft, "-lm"], check=True)
        draft.replace(library)
    return ctypes.CDLL(str(library))
