"""Writes the code of a loop whose fields stay in registers from time step to time step.

Each thread keeps a patch, so a field is a tensor of shape (*sides, threads), and a shift within a
patch only renames registers. The patches of a tile are numbered as the threads are, so the tile's
shape can be an argument. Only their edges go through shared memory, in one `tl.gather` for each
level of stencils.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..._ir.expr import Expr
from .jit import Kernel, kernel_of
from .loops import MARKS, Patch, Tiling
from .operands import Field, Operands, Signature, from_arguments
from .residency import Window
from .source import THREADS, Point, Scope, Source, Variant

EXCHANGED_BYTES = 32 << 10  # in one gather, as a program may have only 48 KiB of shared memory


def signature(tiling: Tiling) -> Signature:
    """Count a loop's operands. Its numbers are the count of the time steps, and their stride."""
    loop = tiling.loop
    outputs = len(loop.graph.outputs)
    once, per_step = (0, outputs) if tiling.taped else (outputs, 0)
    return Signature(2, len(loop.uniforms), len(loop.loaded) + once, len(loop.streamed) + per_step)


def window_parameters(source: Source) -> list[list[str]]:
    """Add the parameters for a `Window` of each axis."""
    return [[source.integer() for _ in Window._fields] for _ in source.sizes]


@lru_cache(maxsize=512)
def kernel_for(tiling: Tiling, variant: Variant) -> Kernel:
    """Return the kernel in which each program takes one tile. It ends with the windows."""
    source = Source(len(tiling.patch.sides), variant)
    operands = from_arguments(source, signature(tiling), tiling.most_steps or 0)
    thread = source.body.let(f"tl.arange(0, {THREADS})")
    tile = _Tile(source.body, tiling.patch, window_parameters(source), "part", thread)
    _write(source.body, tiling, operands, tile)
    return kernel_of(source.text(), resident=True)


def write_in_turn(
    outer: Scope, tiling: Tiling, operands: Operands, windows: list[list[str]], thread: str
) -> None:
    """Write a loop for a program that takes all the tiles of its plane, one after the other."""
    block, number = outer.nested(), next(outer.source.names)
    _write(block, tiling, operands, _Tile(block, tiling.patch, windows, number, thread))
    outer.add(f"for {number} in range({' * '.join(tiles for *_, tiles in windows)})", block)


class _Shift(NamedTuple):
    field: str
    axis: int
    steps: int


class _Tile:
    """Writes what depends on where each thread's patch lies.

    Spare threads repeat the last patch, and pixels beyond the plane are loaded from within it.
    Neither are stored.
    """

    def __init__(
        self, block: Scope, patch: Patch, windows: list[list[str]], number: str, thread: str
    ) -> None:
        self.block, self.patch, self.sizes, let = block, patch, block.source.sizes, block.let
        self.shape = [*patch.sides, THREADS]
        extents, befores, strides, counts = zip(*windows, strict=True)
        area = let(" * ".join(extents))
        self.local = Point(block, extents, let(f"tl.minimum({thread}, {area} - 1)"))
        tile = Point(block, counts, number).centre
        self.corner, kept = list[str](), let(f"{thread} < {area}")
        for axis, (at, side) in enumerate(zip(self.local.centre, patch.sides, strict=True)):
            inner = let(f"{at} - {befores[axis]}")
            above, below = f"({inner} >= 0)", f"({inner} < {strides[axis]})"
            if not patch.periodic:
                above += f" | ({tile[axis]} == 0)"
                below += f" | ({tile[axis]} == {counts[axis]} - 1)"
            patches = f"{tile[axis]} * {strides[axis]} + {inner if patch.periodic else at}"
            self.corner.append(corner := let(f"({patches}).to({block.source.index}) * {side}"))
            at = f"{corner} + {self._offsets(axis)}" if patch.ragged[axis] else corner
            kept = let(f"{kept} & ({above}) & ({below}) & ({at} < {self.sizes[axis]})")
        # How many pixels of a row are loaded and stored at once.
        self.width = 1 if patch.ragged[-1] else min(patch.sides[-1], block.source.variant.width)
        self.vectors = math.prod(patch.sides) // self.width
        self.places, self.kept = self._of_vectors(self._places()), self._of_vectors(kept)

    def _offsets(self, axis: int) -> str:
        """Return each pixel's index within the patch, in a shape that broadcasts to a field."""
        side, index = self.shape[axis], ["None"] * len(self.shape)
        index[axis] = ":"
        return self.block.let(f"tl.arange(0, {side})[{', '.join(index)}]")

    def _places(self) -> str:
        let, place = self.block.let, "0"
        for axis, (at, size) in enumerate(zip(self.corner, self.sizes, strict=True)):
            offsets, ragged = self._offsets(axis), self.patch.ragged[axis]
            if self.patch.periodic:
                at = let(f"({at} % {size} + {size}) % {size} + {offsets}")
                at = let(f"tl.where({at} < {size}, {at}, {at} - {size})") if ragged else at
            elif ragged:
                at = let(f"tl.minimum({at} + {offsets}, {size} - 1)")
            else:
                at = let(f"tl.minimum({at}, {size} - {self.shape[axis]}) + {offsets}")
            place = let(f"{place} * {size} + {at}")
        return place

    def _of_vectors(self, x: str) -> str:
        """Take a field's value at the first pixel of each vector, and put those in a row."""
        shape = [self.vectors, self.width, THREADS]
        x = self.block.let(f"tl.reshape({self.whole(self.block, x)}, {shape})")
        first = self.block.unstacked(x, shape, 1)[0]
        return self.block.let(f"tl.reshape({first}, [{self.vectors * THREADS}])")

    def whole(self, block: Scope, x: str) -> str:
        """Return a value that may be the same for several pixels as a field."""
        return block.let(f"tl.broadcast({x}, {self.block.constant(0.0, *self.shape)})[0]")

    def load(self, block: Scope, field: Field) -> str:
        found = f"tl.load({block.vectors(field.at(self.places), self.width)})"
        found = f"tl.reshape({found}, {[self.vectors, THREADS, self.width]})"
        return block.variable(f"tl.reshape(tl.permute({found}, [0, 2, 1]), {self.shape})")

    def store(self, block: Scope, field: Field, x: str) -> None:
        x = f"tl.permute(tl.reshape({x}, {[self.vectors, self.width, THREADS]}), [0, 2, 1])"
        x = f"tl.reshape({x}, {[self.vectors * THREADS, self.width]})"
        addresses = block.vectors(field.at(self.places), self.width)
        block.lines.append(f"tl.store({addresses}, {x}, {self.kept}[:, None])")

    def dropped(self, block: Scope, x: str, axis: int, index: int) -> str:
        """Zero a field at an index. Unless the axis is ragged, most pixels are known to stay."""
        let, offsets, offset = self.block.let, self._offsets(axis), index % self.shape[axis]
        corner = let(f"{self.corner[axis]} - {self.sizes[axis] if index < 0 else 0}")
        if index < 0 and self.patch.ragged[axis]:
            edge = let(f"{corner} == {index} - {offsets}")
        else:
            edge = let(f"({corner} == {index - offset}) & ({offsets} == {offset})")
        return self.whole(block, f"tl.where({edge}, 0.0, {x})")

    def shifted(self, block: Scope, shifts: Sequence[_Shift]) -> list[str]:
        """Shift some fields, a step at a time. What comes from beyond a boundary is zero."""
        found = [each.field for each in shifts]
        for done in range(max((abs(each.steps) for each in shifts), default=0)):
            moving = {
                n: _Shift(found[n], axis, 1 if steps > 0 else -1)
                for n, (_, axis, steps) in enumerate(shifts)
                if abs(steps) > done
            }
            slices = [block.unstacked(x, self.shape, axis) for x, axis, _ in moving.values()]
            ends = zip(moving.values(), slices, strict=True)
            edges = self._received(block, [x._replace(field=of[-(x.steps < 0)]) for x, of in ends])
            for (n, (_, axis, step)), own, edge in zip(moving.items(), slices, edges, strict=True):
                x = block.stacked([*own[1:], edge] if step > 0 else [edge, *own[:-1]], self.shape, axis)
                found[n] = x if self.patch.periodic else self.dropped(block, x, axis, -(step > 0))
        return found

    def _received(self, block: Scope, edges: Sequence[_Shift]) -> list[str]:
        """Return some slices of fields as the neighbouring threads have them."""
        pixels, sides = math.prod(self.patch.sides), self.patch.sides
        length = min(pixels // sides[each.axis] for each in edges)  # the others go in several parts
        shapes = [[pixels // sides[each.axis] // length, length, THREADS] for each in edges]
        sent, threads = list[str](), list[str]()
        for (x, axis, step), shape in zip(edges, shapes, strict=True):
            sent += block.unstacked(f"tl.reshape({x}, {shape})", shape, 0)
            threads += [self.local.neighbour([step * (a == axis) for a in range(len(sides))])] * shape[0]
        most = max(EXCHANGED_BYTES * 8 // (length * THREADS * block.source.variant.real_bits), 1)
        parts: list[str] = []
        while len(parts) < len(sent):
            some = slice(len(parts), len(parts) + most)
            parts += self._gathered(block, sent[some], threads[some], length)
        found = []
        for each, shape in zip(edges, shapes, strict=True):
            whole, parts = block.stacked(parts[: shape[0]], shape, 0), parts[shape[0] :]
            slice_shape = [n for axis, n in enumerate(self.shape) if axis != each.axis]
            found.append(block.let(f"tl.reshape({whole}, {slice_shape})"))
        return found

    def _gathered(self, block: Scope, parts: list[str], threads: list[str], length: int) -> list[str]:
        """Fetch each tensor of shape (length, threads) from other threads.

        The gather is flat, as Triton would move any other into single warps first.
        """
        count = 1 << (len(parts) - 1).bit_length()  # a tensor's size is a power of two
        shape, size, let = [count, length, THREADS], count * length * THREADS, self.block.let
        sources = self.block.stacked((threads * 2)[:count], [count, THREADS], 0)
        sources = f"tl.reshape(tl.broadcast_to({sources}[:, None, :], {shape}), [{size}])"
        places = let(f"{sources} + (tl.arange(0, {size}) & {-THREADS})")
        values = f"tl.reshape({block.stacked((parts * 2)[:count], shape, 0)}, [{size}])"
        found = block.let(f"tl.reshape(tl.gather({values}, {places}, 0), {shape})")
        return block.unstacked(found, shape, 0)[: len(parts)]


def _write(outer: Scope, tiling: Tiling, operands: Operands, tile: _Tile) -> None:
    """Write a loop on one tile. What is the same in every time step is computed before it."""
    loop, (length, stride) = tiling.loop, operands.numbers
    body, time_step = outer.nested(), next(outer.source.names)
    of_step = operands.of_step(body, time_step)

    given = dict(zip(loop.uniforms, operands.uniforms, strict=True))
    given |= {x: tile.load(outer, field) for x, field in zip(loop.loaded, operands.fields, strict=False)}
    given |= {x: tile.load(body, field) for x, field in zip(loop.streamed, of_step, strict=False)}
    names: dict[Expr, str] = {}
    for item in loop.order:
        if isinstance(item, list):
            for block in (outer, body):
                level = [x for x in item if (x in loop.varying) == (block is body)]
                shifts = [_Shift(names[x.args[0]], *x.attr) for x in level]
                names |= zip(level, tile.shifted(block, shifts), strict=True)
            continue
        block, args = body if item in loop.varying else outer, [names[x] for x in item.args]
        if item.op in MARKS:
            names[item] = args[0]
        elif item.op == "input":
            names[item] = given[item.attr]
        elif item.op == "const":
            names[item] = block.constant(item.attr)
        elif item.op == "iteration":
            count = f"{operands.iteration} + {stride} * {time_step}"
            names[item] = block.let(f"({count}).to({outer.source.real})")
        elif item.op == "drop":
            names[item] = tile.dropped(block, args[0], *item.attr)
        else:
            names[item] = block.operation(item.op, args)

    # Each result is copied first, as it may be one of the variables that are about to change.
    results = {x: body.variable(tile.whole(body, names[y])) for x, y in loop.graph.outputs.items()}
    last = {name: given[name] for name in loop.carried}
    if tiling.taped:
        for x, field in zip(results.values(), of_step[len(loop.streamed) :], strict=True):
            tile.store(body, field, x)
    else:
        zero = outer.constant(0.0, *tile.shape)
        last |= {name: outer.variable(zero) for name in results if name not in last}
    body.lines += [f"{variable} = {results[name]}" for name, variable in last.items()]
    outer.add(f"for {time_step} in range({length})", body)
    if not tiling.taped:
        for name, field in zip(results, operands.fields[len(loop.loaded) :], strict=True):
            tile.store(outer, field, last[name])
