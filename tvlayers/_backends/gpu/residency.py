"""The rules that decide a loop's patch, its time steps in one pass, and how tiles cover a plane.

A tile is a patch for each thread of a program, and the patch is as large as the registers allow.
Each time step invalidates more pixels at a tile's edges, so tiles overlap by a halo. One that holds
a whole plane has no halo, and may take any number of time steps.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import takewhile
from typing import NamedTuple

from ..._ir.expr import Expr
from .loops import LoopBody, Tiling
from .patches import Patch, unrolled
from .source import THREADS, most_alive

LARGEST_PATCH = 16
LARGEST_PORTABLE_PATCH = 4  # Triton's own accesses would take minutes to compile for more
# Of a thread's 255 registers, so many are for a time step's values. The sequencer's loops need some
# of those, and so do the conditions of a ragged patch. With these limits the assembler spills none,
# but for 8 bytes in the backward kernel of TVTV2 on a small volume, on sm_80.
REGISTERS, FOR_SEQUENCER, FOR_RAGGED = 228, 44, 48
MOST_STEPS = 64
MOST_TAPED_STEPS = 8  # each has arguments of its own

Halo = tuple[int, int]  # how much is invalid at the start of an axis, and at its end


class Target(NamedTuple):
    """This is the part of a `Variant` that the tiles depend on."""

    real_bits: int
    assembly: bool


def is_small(spatial: tuple[int, ...]) -> bool:
    """Tell whether one program may take the whole plane."""
    return math.prod(spatial) <= THREADS * LARGEST_PATCH


def tiling_for(
    loop: LoopBody,
    spatial: tuple[int, ...],
    periodic: bool,
    target: Target,
    tapes: bool,
    whole: bool,
) -> Tiling | None:
    """Return the tile of a loop, or None if sweeps serve it better.

    If one program takes the `whole` plane, it has the smallest patch with which it holds that.
    Otherwise it has the largest, and a pass takes as many time steps as leave half of the tile
    valid, or two if they leave a third.
    """
    patches = [
        x
        for x in _patches(spatial, periodic)
        if target.assembly or len(x.pixels) <= LARGEST_PORTABLE_PATCH
    ]
    # A backward loop reads its tape, and a forward loop writes one if the routine `tapes`. The
    # address of each such field takes two registers.
    addresses = len(loop.streamed) or len(loop.carried) * tapes
    room = REGISTERS - 2 * addresses - FOR_SEQUENCER * whole

    def fits(patch: Patch) -> bool:
        words = (room - FOR_RAGGED * any(patch.ragged)) * 32 // target.real_bits
        held = sum(len(patch.held(name)) for name in loop.loaded)  # which is quick to count
        return held <= words and values_alive(loop, patch) <= words

    for patch in patches:
        if whole and _holds_plane(patch, spatial) and fits(patch):
            return Tiling(loop, patch, None)
    largest = next((x for x in reversed(patches) if fits(x)), None)
    if largest is None or not (time_steps := _most_steps(loop, largest)):
        return None
    return Tiling(loop, largest, min(time_steps, MOST_TAPED_STEPS) if tapes else time_steps)


def _patches(spatial: tuple[int, ...], periodic: bool) -> Iterator[Patch]:
    """Yield patches of twice the size each, by doubling the shortest side that has room."""
    sides = [1] * len(spatial)
    while math.prod(sides) <= LARGEST_PATCH:
        ragged = (bool(size % side) for size, side in zip(spatial, sides, strict=True))
        yield Patch(tuple(sides), tuple(ragged), periodic)
        if not (axes := [a for a, size in enumerate(spatial) if 2 * sides[a] <= size]):
            return
        sides[min(reversed(axes), key=sides.__getitem__)] *= 2


def _in_patches(patch: Patch, spatial: tuple[int, ...]) -> list[int]:
    return [-(-size // side) for size, side in zip(spatial, patch.sides, strict=True)]


def _holds_plane(patch: Patch, spatial: tuple[int, ...]) -> bool:
    """A periodic axis wraps round with its tile, so it must end where a patch does."""
    wraps_well = not (patch.periodic and any(patch.ragged))
    return wraps_well and math.prod(_in_patches(patch, spatial)) <= THREADS


@lru_cache(maxsize=512)
def values_alive(loop: LoopBody, patch: Patch) -> int:
    """Count the most values of a patch that are live at once in a time step."""
    step, varying = unrolled(loop.graph, patch), loop.varying(patch)
    groups = (x if isinstance(x, list) else [x] for x in step.order)
    order = [x for group in groups for x in group if x in varying and not x.uniform]
    uses = [(item, [x for x in item.args if not x.uniform]) for item in order]
    outputs = set(step.graph.outputs.values())
    fixed = outputs.union(*(args for _, args in uses)) - varying
    uniforms = {x for item in order for x in item.args if x.uniform and x.op != "const"}
    return (
        len(fixed)
        + len(uniforms)
        + most_alive([(x, [*{*args} - fixed]) for x, args in uses], outputs)
    )


@lru_cache(maxsize=512)
def _most_steps(loop: LoopBody, patch: Patch) -> int:
    def valid_share(time_steps: int) -> float:
        lost = [sum(halo) for halo in _halos(loop, patch, time_steps)]
        kept = (zip(x, lost, strict=True) for x in arrangements(len(lost), THREADS))
        return max(math.prod(max(n - halo, 0) for n, halo in axes) for axes in kept) / THREADS

    if valid_share(2) < 1 / 3:
        return 0
    return max([2, *takewhile(lambda n: valid_share(n) >= 1 / 2, range(3, MOST_STEPS + 1))])


@cache
def arrangements(dims: int, threads: int) -> list[tuple[int, ...]]:
    """List the shapes that so many patches can have, with the widest last axis first."""
    if dims == 1:
        return [(threads,)]
    firsts = sorted({threads // n for n in range(1, threads + 1)})
    return [(n, *rest) for n in firsts for rest in arrangements(dims - 1, threads // n)]


def _halos(loop: LoopBody, patch: Patch, time_steps: int) -> list[Halo]:
    """Return the halo of each axis, in whole patches."""
    halos = (_halos_along(loop, axis)[time_steps - 1] for axis in range(len(patch.sides)))
    return [(-(-a // n), -(-b // n)) for (a, b), n in zip(halos, patch.sides, strict=True)]


@lru_cache(maxsize=1024)
def _halos_along(loop: LoopBody, axis: int) -> list[Halo]:
    """List the halo in pixels after one time step, after two, and so on."""
    graph, halos = loop.graph, [(0, 0)]
    widths: dict[Expr, Halo] = dict.fromkeys(graph.nodes, (0, 0))
    fields = [item for item in graph.nodes if item.args and not item.uniform]
    for _ in range(MOST_STEPS):
        for item in fields:
            start, end = _widest([widths[arg] for arg in item.args])
            step = item.attr[1] if item.op == "shift" and item.attr[0] == axis else 0
            widths[item] = max(start - step, 0), max(end + step, 0)
        halos.append(_widest([halos[-1], *(widths[item] for item in graph.outputs.values())]))
        widths |= {graph.inputs[x]: widths[graph.outputs[x]] for x in loop.carried}
    return halos[1:]


def _widest(widths: list[Halo]) -> Halo:
    return max(start for start, _ in widths), max(end for _, end in widths)


class Window(NamedTuple):
    """This is how tiles cover one axis, counted in patches.

    The ends of an axis that is not periodic need no halo, so the tiles there store those too.
    """

    extent: int  # of a tile
    before: int  # its halo at the start
    stride: int  # from one tile to the next, and so the part that it stores
    tiles: int


@lru_cache(maxsize=1024)
def windows(tiling: Tiling, time_steps: int, spatial: tuple[int, ...]) -> list[Window]:
    """Cover a plane with the fewest tiles."""
    patch, counts = tiling.patch, _in_patches(tiling.patch, spatial)
    if tiling.most_steps is None:
        return [Window(n, 0, n, 1) for n in counts]
    halos = _halos(tiling.loop, patch, time_steps)

    def window(axis: int, room: int) -> Window | None:
        count, lost = counts[axis], sum(halos[axis])
        if count <= room and not (patch.periodic and patch.ragged[axis]):
            return Window(count, 0, count, 1)
        if room <= lost:
            return None
        span = count if patch.periodic else count - lost
        tiles = -(-span // (room - lost))
        stride = -(-span // tiles)
        return Window(stride + lost, halos[axis][0], stride, tiles)

    covers = (
        [window(*x) for x in enumerate(rooms)] for rooms in arrangements(len(counts), THREADS)
    )
    possible = ([x for x in cover if x] for cover in covers if all(cover))
    return min(possible, key=lambda cover: math.prod(x.tiles for x in cover))
