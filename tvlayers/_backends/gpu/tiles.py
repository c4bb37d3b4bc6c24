"""Writes the code of a loop whose fields stay in registers from time step to time step.

A tile is a small periodic grid, laid out along one axis of lanes, so its shape can be an argument.
A shift is a `tl.gather` along that axis, which goes through shared memory.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..._ir.expr import Expr
from .jit import Kernel, kernel_of
from .loops import MARKS, LoopBody, Tiling
from .operands import Field, Operands, Signature, from_arguments
from .residency import LANE_BITS
from .source import Point, Scope, Source, Variant

# A zero that the compiler does not know. What depends on it cannot be computed ahead of its time,
# and then held in registers.
_ZERO = "(parts >> 31)"


class Tile(NamedTuple):
    """These are the names of what each lane knows of its pixel."""

    local: Point  # on the tile's own grid
    coordinates: list[str]  # in the plane
    place: str | None  # its flat index there, unless that is the local one
    kept: str  # whether this tile stores it


def signature(tiling: Tiling) -> Signature:
    """Count a loop's operands. Its numbers are the count of the time steps, and their stride."""
    loop = tiling.loop
    outputs = len(loop.graph.outputs)
    once, per_step = (0, outputs) if tiling.taped else (outputs, 0)
    return Signature(2, len(loop.uniforms), len(loop.loaded) + once, len(loop.streamed) + per_step)


@lru_cache(maxsize=512)
def kernel_for(tiling: Tiling, dims: int, variant: Variant) -> Kernel:
    """Return the kernel in which each program takes one tile. It ends with each axis's `Window`."""
    source = Source(dims, variant)
    operands = from_arguments(source, signature(tiling), tiling.most_steps or 0)
    write(source.body, tiling, operands, _with_halo(source, tiling.lanes))
    return kernel_of(source.text())


def whole_plane(block: Scope, lanes: int) -> Tile:
    """Return the tile that is the plane itself. Spare lanes repeat the last pixel."""
    # The sequencer's row is positive. It keeps all this from being computed before its loop.
    lane = block.let(f"tl.arange(0, {lanes}) + (at >> 31)")
    local = Point(block, block.source.sizes, block.let(f"tl.minimum({lane}, pixels - 1)"))
    return Tile(local, local.centre, None, block.let(f"{lane} < pixels"))


def _with_halo(source: Source, lanes: int) -> Tile:
    let = source.body.let
    windows = [[source.integer() for _ in range(4)] for _ in source.sizes]
    extents, befores, kepts, counts = zip(*windows, strict=True)
    lane, area = let(f"tl.arange(0, {lanes})"), let(" * ".join(extents))
    local = Point(source.body, extents, let(f"tl.minimum({lane}, {area} - 1)"))
    tile = Point(source.body, counts, "part")
    coordinates, place, kept = [], "0", let(f"{lane} < {area}")
    for axis, size in enumerate(source.sizes):
        inner = let(f"{local.centre[axis]} - {befores[axis]}")
        at = let(f"{tile.centre[axis]} * {kepts[axis]} + {inner}")
        kept = let(f"{kept} & ({inner} >= 0) & ({inner} < {kepts[axis]}) & ({at} < {size})")
        at = let(f"tl.where({at} < 0, {at} + {size}, tl.where({at} < {size}, {at}, {at} - {size}))")
        coordinates.append(at)
        place = let(f"{place} * {size} + {at}")
    return Tile(local, coordinates, place, kept)


class _Lanes:
    """Writes code in one block about the pixels of a tile.

    An index for each neighbour and the coordinates would take more registers than the fields. So a
    lane keeps one `word`, with its local place and a flag for each of the loop's `edges`.
    """

    def __init__(self, block: Scope, loop: LoopBody, tile: Tile, word: str) -> None:
        self.block, self.loop, self.tile, self.word = block, loop, tile, word

    @staticmethod
    def packed(block: Scope, loop: LoopBody, tile: Tile) -> str:
        """Return the word of each lane. Its last flag tells whether the pixel is kept."""
        flags = [
            block.is_at(tile.coordinates[axis], block.source.sizes[axis], index)
            if op == "drop"
            else block.is_at(tile.local.centre[axis], tile.local.sizes[axis], index)
            for op, axis, index in loop.edges
        ]
        bits = (f"tl.where({x}, {1 << n}, 0)" for n, x in enumerate([*flags, tile.kept], LANE_BITS))
        return block.let(" | ".join([f"{tile.local.place}.to(tl.int32)", *bits]))

    def _flag(self, number: int) -> str:
        return self.block.let(f"({self.word} & {1 << (LANE_BITS + number)}) != 0")

    @property
    def _local_place(self) -> str:
        return self.block.let(f"{self.word} & {(1 << LANE_BITS) - 1}")

    @property
    def _place(self) -> str:
        if self.tile.place is None:
            return self._local_place
        return self.block.let(f"{self.tile.place} ^ ({self.word} & {_ZERO})")

    def load(self, field: Field) -> str:
        return f"tl.load({field.at(self._place)})"

    def store(self, fields: Sequence[Field], values: Sequence[str]) -> None:
        place, kept = self._place, self._flag(len(self.loop.edges))
        for field, value in zip(fields, values, strict=True):
            self.block.lines.append(f"tl.store({field.at(place)}, {value}, {kept})")

    def node(self, item: Expr, args: list[str]) -> str:
        let = self.block.let
        if item.op in MARKS:
            return args[0]
        if item.op == "const":
            return self.block.constant(item.attr)
        if item.op == "drop":
            at_edge = self._flag(self.loop.edges.index(("drop", item.attr[0], item.attr[1])))
            return let(f"tl.where({at_edge}, 0.0, {args[0]})")
        if item.op == "shift":
            (axis, steps), x = item.attr, args[0]
            for _ in range(abs(steps)):
                x = let(f"tl.gather({x}, {self._neighbour(axis, steps > 0)}, 0)")
            return x
        return self.block.operation(item.op, args)

    def _neighbour(self, axis: int, ahead: bool) -> str:
        let, sizes = self.block.source.body.let, self.tile.local.sizes
        step = let(" * ".join(["1" if ahead else "-1", *sizes[axis + 1 :]]))
        back = let(f"({step} - {step} * {sizes[axis]}).to(tl.int32)")
        wraps = self._flag(self.loop.edges.index(("shift", axis, -ahead)))
        return self.block.let(f"{self._local_place} + tl.where({wraps}, {back}, {step})")


def write(outer: Scope, tiling: Tiling, operands: Operands, tile: Tile) -> None:
    """Write a loop. What is the same in every time step is computed before it."""
    loop, lanes = tiling.loop, tiling.lanes
    graph, body, time_step = loop.graph, outer.nested(), next(outer.source.names)
    length, stride = operands.numbers
    before = _Lanes(outer, loop, tile, _Lanes.packed(outer, loop, tile))
    word = outer.variable(before.word)
    within, after = _Lanes(body, loop, tile, word), _Lanes(outer, loop, tile, word)
    of_step = operands.of_step(body, time_step)

    given = dict(zip(loop.uniforms, operands.uniforms, strict=True))
    for name, field in zip(loop.loaded, operands.fields, strict=False):
        given[name] = outer.variable(before.load(field))
    streams = dict(zip(loop.streamed, of_step, strict=False))
    names: dict[Expr, str] = {}
    for item in graph.nodes:
        if item.op == "input":
            names[item] = given.get(item.attr) or body.let(within.load(streams[item.attr]))
        elif item.op == "iteration":
            count = f"{operands.iteration} + {stride} * {time_step}"
            names[item] = body.let(f"({count}).to({outer.source.real})")
        else:
            writer = within if item in loop.varying else before
            names[item] = writer.node(item, [names[arg] for arg in item.args])

    # Each result is copied first, as it may be one of the variables that are about to change.
    results = {
        output: body.variable(f"tl.broadcast_to({names[item]}, [{lanes}])")
        for output, item in graph.outputs.items()
    }
    last = {name: given[name] for name in loop.carried}
    body.lines += [f"{given[name]} = {results[name]}" for name in loop.carried]
    if tiling.taped:
        within.store(of_step[len(loop.streamed) :], list(results.values()))
    for output in results:
        if output not in last and not tiling.taped:
            last[output] = outer.variable(outer.constant(0.0, lanes))
            body.lines.append(f"{last[output]} = {results[output]}")
    body.lines.append(f"{word} = {word} ^ {_ZERO}")
    outer.add(f"for {time_step} in range({length})", body)
    if not tiling.taped:
        after.store(operands.fields[len(loop.loaded) :], [last[output] for output in results])
