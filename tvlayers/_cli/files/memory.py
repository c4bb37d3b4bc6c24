"""How much memory the command may use."""

import ctypes
import math
import platform
import re
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

from .errors import Refusal

UNITS = {"K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}
DEFAULT_SHARE = 0.75  # of what is free
FOR_BLOCKS = 24 * 2**20  # the temporaries of a few blocks, and the buffers of files and codecs
FOR_KERNELS = 104 * 2**20  # the compiler, which is loaded at the first solve, and what it makes

# By the file system's type: a group's limits, its use, and the part of that which is a file cache.
_CGROUP_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file")),
    "cgroup": (
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
}

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # the numbers of two options of glibc's `mallopt`

given: ContextVar[int | None] = ContextVar("tvlayers_memory", default=None)  # by --memory


def allowed() -> int:
    """Return the bytes that the work may take now. That is never more than is free."""
    bound = given.get()
    return int(DEFAULT_SHARE * free()) if bound is None else min(bound, free())


def left(beside: int = 0) -> int:
    """Return the bytes that one step may take, beside so many that are taken already."""
    return allowed() - FOR_BLOCKS - beside


def require(size: int, purpose: str, otherwise: str = "") -> None:
    """Refuse a step that needs more memory than is allowed. `otherwise` is a way around it."""
    if size <= left():
        return
    size, most = size + FOR_BLOCKS, allowed()
    wanted = size_text(size, upwards=True)
    if size > (available := free()):
        cause = f"but only {size_text(available)} is free"
        cure = f"; {otherwise}" if otherwise else ""
    else:
        cause = f"but --memory is {size_text(most)}{' by default' * (given.get() is None)}"
        cure = f"; pass --memory {wanted}{f', or {otherwise}' if otherwise else ''}"
    raise Refusal(f"needs at least {wanted} of memory {purpose}, {cause}{cure}")


def return_freed_arrays() -> None:
    """Have glibc give each large array back to the system as soon as it is freed.

    It would keep those of up to 32 MB for reuse, and the gaps between them would count as used.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, UNITS["M"])  # from this size an array has pages of its own
        mallopt(_M_TRIM_THRESHOLD, 8 * UNITS["M"])  # the most that is kept of the smaller ones


def size_text(size: int, upwards: bool = False) -> str:
    """Spell a size as --memory takes it."""
    name, unit = next((x for x in reversed(UNITS.items()) if size >= x[1]), ("", 1))
    steps = 10 if size < 10 * unit else 1
    return f"{(math.ceil if upwards else round)(size / unit * steps) / steps:.12g}{name}"


def free(root: Path = Path("/")) -> int:
    """Return the bytes that can be had without swapping, within the limits of a container."""
    return max(0, min([psutil.virtual_memory().available, *_left_in_cgroups(root)]))


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """Yield what each of Linux's limits on this process leaves. It frees file caches on demand."""
    for kind, folder in _cgroups(root):
        limits, usage, caches = _CGROUP_FILES[kind]
        for limit in limits:
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(map(str.split, _lines(folder / "memory.stat")))
                yield left + sum(int(counts.get(name, 0)) for name in caches)


def _cgroups(root: Path) -> Iterator[tuple[str, Path]]:
    """Yield the folders of this process's memory groups, and of the groups that hold those."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in _lines(root / "proc/self/mountinfo"):
        found = re.match(r"(?:\S+ ){3}(\S+) /(\S*) .*- (cgroup2?) ", line)
        if found and (own := groups.get(found[3])):
            # A container may see only its own group, mounted as the top one.
            inner = own.relative_to(found[1]) if own.is_relative_to(found[1]) else Path()
            yield from ((found[3], root / found[2] / each) for each in (inner, *inner.parents))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
