"""Writes the code of a loop whose fields stay in registers from time step to time step.

Each thread keeps a patch, with a variable for each pixel of each field. The patches of a tile are
numbered as the threads are, so the tile's shape can be an argument. Only the values at their edges
go through shared memory, in one exchange for each level of stencils.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce

from ..._ir.expr import Expr, Name
from ..stages import Offset
from .access import Wanted, access
from .jit import Kernel, kernel_of
from .loops import Tiling
from .operands import Field, Operands, Signature, from_arguments
from .patches import Patch, unrolled
from .residency import Window
from .source import THREADS, Point, Scope, Source, Variant, opaque_zero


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
    tile = _Tile(source.body, tiling.patch, window_parameters(source), "part")
    _write(source.body, tiling, operands, tile)
    return kernel_of(source.text(), resident=True)


def write_in_turn(
    outer: Scope, tiling: Tiling, operands: Operands, windows: list[list[str]]
) -> None:
    """Write a loop for a program that takes all the tiles of its plane, one after the other."""
    block, number = outer.nested(), outer.name()
    _write(block, tiling, operands, _Tile(block, tiling.patch, windows, number))
    outer.loop(f"for {number} in range({' * '.join(tiles for *_, tiles in windows)})", block)


class _Tile:
    """Finds where each thread's patch lies. Spare threads repeat the last, and store nothing."""

    def __init__(self, block: Scope, patch: Patch, windows: list[list[str]], number: str) -> None:
        self.block, self.patch, self.sizes, let = block, patch, block.source.sizes, block.let
        self.time_step = block.name()
        windows = [[let(f"{x} + {block.source.zero}") for x in each] for each in windows]
        extents, befores, strides, counts = zip(*windows, strict=True)
        area = let(" * ".join(extents))
        self.local = Point(block, extents, let(f"tl.minimum(thread, {area} - 1)"))
        tile = Point(block, counts, number).centre
        self.corner, self.kept = list[str](), let(f"thread < {area}")
        for axis, (at, side) in enumerate(zip(self.local.centre, patch.sides, strict=True)):
            inner = let(f"{at} - {befores[axis]}")
            above, below = f"({inner} >= 0)", f"({inner} < {strides[axis]})"
            if not patch.periodic:
                above += f" | ({tile[axis]} == 0)"
                below += f" | ({tile[axis]} == {counts[axis]} - 1)"
            patches = f"{tile[axis]} * {strides[axis]} + {inner if patch.periodic else at}"
            self.corner.append(corner := let(f"({patches}).to({block.source.index}) * {side}"))
            self.kept = let(
                f"{self.kept} & ({above}) & ({below}) & ({corner} < {self.sizes[axis]})"
            )
        # How many pixels of a row are loaded and stored at once.
        self.width = 1 if patch.ragged[-1] else min(patch.sides[-1], block.source.variant.width)

    def _start(self, axis: int) -> str:
        """Return the patch's first index, within the plane even if the tile reaches beyond it."""
        at, size = self.corner[axis], self.sizes[axis]
        if self.patch.periodic:
            return self.block.let(f"({at} % {size} + {size}) % {size}")
        return self.block.let(f"tl.where({at} < {size}, {at}, 0)")

    def _address(self, block: Scope, field: Field, pixel: Offset) -> str:
        """Return where a pixel lies. One axis is added at a time, so the last adds a constant."""
        let, first, distances = self.block.let, "0", []
        for axis, size in enumerate(self.sizes):
            at, steps = self._start(axis), str(pixel[axis])
            if self.patch.periodic and self.patch.ragged[axis]:
                steps = block.let(f"tl.where({at} + {steps} < {size}, {steps}, {steps} - {size})")
            first = let(f"{first} * {size} + {at}")
            distances.append(" * ".join([steps, *self.sizes[axis + 1 :]]))
        return reduce(
            lambda address, x: block.let(f"{address} + {x}"), [first, *distances], field.start
        )

    def _room(self, block: Scope, axis: int) -> str:
        """Return how many pixels of an axis are left, from the patch's first on.

        A ragged axis has a condition for each pixel, which are too many to hold through the loop.
        """
        room = self.block.let(f"{self.sizes[axis]} - {self.corner[axis]}")
        if block is self.block or not self.patch.ragged[axis]:
            return room
        return block.let(f"{room} + {opaque_zero(f'{self.time_step} + parts')}")

    def _within(self, block: Scope, pixel: Offset, *conditions: str) -> str:
        """Return whether a pixel of the patch lies within the plane, if that is in doubt."""
        doubtful = [(axis, n) for axis, n in enumerate(pixel) if n and self.patch.ragged[axis]]
        tests = [block.let(f"{self._room(block, axis)} > {n}") for axis, n in doubtful]
        return block.let(code) if (code := " & ".join([*conditions, *tests])) else ""

    def load(self, block: Scope, field: Field) -> dict[Offset, str]:
        found: list[str] = []
        for pixel in self.patch.pixels[:: self.width]:
            mask = "" if self.patch.periodic else self._within(block, pixel)
            found += access(block).load(self._address(block, field, pixel), self.width, mask)
        return dict(zip(self.patch.pixels, found, strict=True))

    def store(self, block: Scope, field: Field, values: Sequence[str]) -> None:
        for start in range(0, len(values), self.width):
            pixel, vector = self.patch.pixels[start], values[start : start + self.width]
            kept = self._within(block, pixel, self.kept)
            access(block).store(self._address(block, field, pixel), vector, kept)

    def lies_at(self, block: Scope, axis: int, from_end: bool, index: int) -> str:
        """Return whether the patch's first pixel has that index."""
        if from_end:
            return block.let(f"{self._room(block, axis)} == {-index}")
        return block.let(f"{self.corner[axis]} == {index}")

    def neighbour(self, axis: int, step: int) -> str:
        """Return the thread with the next patch. At the tile's edge it wraps round."""
        return self.local.neighbour([step * (a == axis) for a in range(len(self.sizes))])


def _write(outer: Scope, tiling: Tiling, operands: Operands, tile: _Tile) -> None:
    """Write a loop on one tile. What is the same in every time step is computed before it."""
    loop, pixels, (length, stride) = tiling.loop, tiling.patch.pixels, operands.numbers
    step, varying = unrolled(loop.graph, tiling.patch), loop.varying(tiling.patch)
    body, time_step = outer.nested(), tile.time_step
    of_step = operands.of_step(body, time_step)

    given: dict[Name, str] = dict(zip(loop.uniforms, operands.uniforms, strict=True))
    for name, find in zip(loop.loaded, operands.fields, strict=False):
        found = tile.load(outer, find(outer))
        if len(tiling.patch.held(name)) == 1:  # the first pixel takes the sum
            found = {pixels[0]: " + ".join(found.values())}
        given |= {(name, at): outer.variable(x) for at, x in found.items()}
    for name, field in zip(loop.streamed, of_step, strict=False):
        assert tiling.patch.held(name) == pixels  # as no tape holds a cotangent
        given |= {(name, at): x for at, x in tile.load(body, field).items()}

    names: dict[Expr, str] = {}
    accesses = {block: access(block) for block in (outer, body)}
    for item in step.order:
        if isinstance(item, list):
            for block, each in accesses.items():
                level = [x for x in item if (x in varying) == (block is body)]
                wanted = [Wanted(tile.neighbour(*x.attr), names[x.args[0]]) for x in level]
                names |= zip(level, each.exchange(wanted), strict=True)
            continue
        block, args = body if item in varying else outer, [names[x] for x in item.args]
        if item.op == "input":
            names[item] = given[item.attr]
        elif item.op == "const":
            names[item] = block.constant(item.attr)
        elif item.op == "iteration":
            count = f"{operands.iteration} + {stride} * {time_step}"
            names[item] = block.let(f"({count}).to({outer.source.real})")
        elif item.op == "drop":
            names[item] = block.let(f"tl.where({tile.lies_at(block, *item.attr)}, 0.0, {args[0]})")
        else:
            names[item] = block.operation(item.op, args)
    for each in accesses.values():
        each.finish()

    # Each result is copied first, as it may be one of the variables that are about to change.
    results = {
        key: body.variable(body.per_thread(names[item]) if item.uniform else names[item])
        for key, item in step.graph.outputs.items()
    }
    zero = outer.constant(0.0, THREADS)
    last = {key: given[key] for key in results if key[0] in loop.carried}
    if not tiling.taped:
        last |= {key: outer.variable(zero) for key in results if key not in last}
    body.lines += [f"{variable} = {results[key]}" for key, variable in last.items()]
    if tiling.taped:
        for name, field in zip(loop.graph.outputs, of_step[len(loop.streamed) :], strict=True):
            tile.store(body, field, [results.get((name, at), zero) for at in pixels])
    outer.loop(f"for {time_step} in range({length})", body)
    if not tiling.taped:
        for name, find in zip(loop.graph.outputs, operands.fields[len(loop.loaded) :], strict=True):
            tile.store(outer, find(outer), [last.get((name, at), zero) for at in pixels])
