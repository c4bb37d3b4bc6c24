"""The rule that decides how large a loop's tile is, and how many time steps it takes in one launch.

A tile is as large as the registers allow. Each time step invalidates more pixels at its edges,
so tiles overlap by a halo. One that holds a whole plane has no halo, and may take any number
of time steps.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from ..._ir.expr import Expr
from .loops import MARKS, LoopBody, Tiling
from .source import THREADS

LANE_BITS = 12
LARGEST_TILE = 1 << LANE_BITS
REGISTERS = 192  # of a thread's 255; the others are for addresses and uniform values
MOST_STEPS = 64
MOST_TAPED_STEPS = 8  # each has arguments of its own

Halo = tuple[int, int]  # how many pixels are invalid at the start of an axis, and at its end


def tiling_for(
    loop: LoopBody, dims: int, real_bits: int, plane: int | None, tapes: bool
) -> Tiling | None:
    """Return the tile of a loop, or None if sweeps serve it better.

    `plane` is the power of two that holds a whole plane, if one program is to do that. Or else a
    launch takes as many time steps as leave half of each tile valid, and two if they leave a third.
    """
    lanes = most_lanes(loop, real_bits)
    if plane is not None or not lanes:
        return Tiling(loop, plane, None) if plane and plane <= lanes else None
    side = _root(lanes, dims)
    shares = [math.prod(max(side - sum(x), 0) for x in halo) / lanes for halo in _halos(loop, dims)]
    if shares[1] < 1 / 3:
        return None
    time_steps = max(sum(share >= 1 / 2 for share in shares), 2)
    return Tiling(loop, lanes, min(time_steps, MOST_TAPED_STEPS) if tapes else time_steps)


@lru_cache(maxsize=512)
def most_lanes(loop: LoopBody, real_bits: int) -> int:
    """Return the largest tile that fits the registers, or zero."""
    if LANE_BITS + len(loop.edges) >= 31:  # a lane's flags would not fit one register
        return 0
    pixels = int(REGISTERS / registers_per_pixel(loop, real_bits))
    return min(THREADS << (pixels.bit_length() - 1), LARGEST_TILE) if pixels else 0


def registers_per_pixel(loop: LoopBody, real_bits: int) -> float:
    """Count the values that are alive at once, and the two integers that place a pixel."""
    return _most_alive(loop) * real_bits / 32 + 2


def _most_alive(loop: LoopBody) -> int:
    """Count the most fields that are live at once in a time step, in the order of its code."""
    graph = loop.graph
    steps = [x for x in graph.nodes if x in loop.varying and not (x.uniform or x.op in MARKS)]
    last_use = {_unmarked(arg): item for item in steps for arg in item.args if not arg.uniform}
    outputs = set(map(_unmarked, graph.outputs.values()))
    fixed = {item for item in (*last_use, *outputs) if item not in loop.varying}
    alive, most = fixed | {graph.inputs[name] for name in loop.carried}, 0
    for item in steps:
        alive.add(item)
        most = max(most, len(alive))
        alive -= {x for x in map(_unmarked, item.args) if last_use.get(x) is item} - fixed - outputs
    return most


def _unmarked(item: Expr) -> Expr:
    while item.op in MARKS:
        item = item.args[0]
    return item


@lru_cache(maxsize=512)
def _halos(loop: LoopBody, dims: int) -> list[tuple[Halo, ...]]:
    """List the halo of each axis after one time step, after two, and so on."""
    return list(zip(*(_halos_along(loop, axis) for axis in range(dims)), strict=True))


def _halos_along(loop: LoopBody, axis: int) -> list[Halo]:
    graph, halos = loop.graph, [(0, 0)]
    widths = dict.fromkeys(graph.nodes, (0, 0))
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
    """This is how tiles cover one axis."""

    extent: int  # of a tile
    before: int  # its halo at the start
    kept: int  # how many of its pixels it stores
    tiles: int


@lru_cache(maxsize=1024)
def windows(tiling: Tiling, time_steps: int, spatial: tuple[int, ...]) -> list[Window]:
    """Cover a plane. An axis that fits has no halo, and leaves its spare room to the others."""
    halo, room = _halos(tiling.loop, len(spatial))[time_steps - 1], tiling.lanes
    found: dict[int, Window] = {}
    for axis in sorted(range(len(spatial)), key=spatial.__getitem__):
        size, side = spatial[axis], _root(room, len(spatial) - len(found))
        if size <= side:
            found[axis] = Window(size, 0, size, 1)
        else:
            tiles = -(-size // (side - sum(halo[axis])))
            kept = -(-size // tiles)
            found[axis] = Window(kept + sum(halo[axis]), halo[axis][0], kept, tiles)
        room //= found[axis].extent
    return [found[axis] for axis in sorted(found)]


def trial_shape(tiling: Tiling, dims: int) -> tuple[int, ...]:
    """Return a shape that nearly fills a tile, or that needs several if tiles have halos."""
    side = _root(tiling.lanes, dims)
    return (side - 1 if tiling.most_steps is None else side + 1,) * dims


def _root(pixels: int, dims: int) -> int:
    """Return the side of the largest cube within so many pixels."""
    return int((pixels + 0.5) ** (1 / dims))
