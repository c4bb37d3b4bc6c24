"""Writes the code of a stage: one pass over the pixels, with the neighbours loaded from memory."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from ..stages import Offset, Stage
from .fusion import Nest, as_nest, loads
from .jit import Kernel, kernel_of
from .operands import Operands, Signature, from_arguments
from .source import NEUTRAL, THREADS, Chunks, Point, Scope, Source, Variant

Held = Mapping[tuple[int, Offset], str]  # loads that are variables, not memory


def signature(stage: Stage) -> Signature:
    return Signature(uniforms=len(stage.uniforms), fields=len(stage.reads) + len(stage.writes))


@lru_cache(maxsize=2048)
def kernel_for(stage: Stage, variant: Variant, reordered: tuple[int, ...] = ()) -> Kernel:
    """Return the kernel of a stage. The fields of the `reordered` numbers are in Makhoul's order.

    If the stage has reductions, it ends with a tensor for their partial results, whose shape is
    (reductions, planes, parts).
    """
    source = Source(len(stage.reach), variant)
    found = write(source.body, stage, from_arguments(source, signature(stage)), reordered)
    partials = source.pointer("partials") if found else None
    for number, value in enumerate(found):
        address = f"{partials} + ({number} * tl.num_programs(0).to(tl.int64) + program)"
        source.body.lines.append(f"tl.store({address}, {value})")
    return kernel_of(source.text())


def write(
    outer: Scope, stage: Stage, operands: Operands, reordered: Collection[int] = ()
) -> list[str]:
    """Write a stage for one program's share of a plane, and return the names of its scalars."""
    writer = _Writer(outer, stage, operands, reordered)
    if stage.per_plane:
        return writer.evaluate(stage, None, {})
    neutrals = [outer.constant(NEUTRAL[item.op], THREADS) for item in stage.scalars]
    partials = [outer.variable(neutral) for neutral in neutrals]
    chunks = Chunks(outer)
    point = chunks.point()
    if nest := as_nest(stage):
        results = writer.evaluate(nest.outer, point, writer.at_neighbours(nest, point))
    else:
        results = writer.evaluate(stage, point, {})
    # After all the loads: a write may be the same buffer as an unshifted read.
    for number, value in enumerate(results[: len(stage.writes)], start=len(stage.reads)):
        chunks.store(writer.address(number, point, (0,) * len(stage.reach)), value)
    ops = [item.op for item in stage.scalars]
    for op, partial, value in zip(ops, partials, results[len(stage.writes) :], strict=True):
        both = f"{partial} + {value}" if op == "total" else f"tl.maximum({partial}, {value})"
        chunks.body.lines.append(f"{partial} = tl.where({chunks.inside}, {both}, {partial})")
    chunks.close()
    return [outer.reduced(op, partial) for op, partial in zip(ops, partials, strict=True)]


class _Writer:
    """Writes instructions: the uniform ones before the loop over the pixels, the others in it."""

    def __init__(
        self, outer: Scope, stage: Stage, operands: Operands, reordered: Collection[int]
    ) -> None:
        self.outer, self.operands, self.reordered = outer, operands, reordered
        self.uniforms = dict(zip(stage.uniforms, operands.uniforms, strict=True))

    def address(self, field: int, point: Point, offset: Sequence[int]) -> str:
        """Return where a field holds a neighbour. Makhoul's order is evens, then odds backwards."""
        there = [point.coordinate(axis, steps) for axis, steps in enumerate(offset)]
        if field in self.reordered:
            there = [
                point.block.let(f"tl.where(({at} & 1) == 0, {at} >> 1, {size} - 1 - ({at} >> 1))")
                for at, size in zip(there, point.sizes, strict=True)
            ]
        return self.operands.fields[field].at(point.at(there))

    def evaluate(self, stage: Stage, point: Point | None, held: Held) -> list[str]:
        """Write the stage's instructions, and return the names of its results."""
        names: list[str] = []
        for op, places, attr, uniform in stage.instructions:
            args = [names[place] for place in places]
            block = self.outer if uniform or point is None else point.block
            if op == "const":
                name = block.constant(attr)
            elif op == "iteration":
                name = block.let(f"{self.operands.iteration}.to({block.source.real})")
            elif op == "uniform":
                name = self.uniforms[stage.uniforms[attr]]
            elif op == "load" and point:
                name = held.get(attr) or block.let(
                    f"tl.load({self.address(attr[0], point, attr[1])})"
                )
            elif op == "drop" and point:
                axis, index, offset = attr
                edge = block.is_at(point.coordinate(axis, offset[axis]), point.sizes[axis], index)
                name = block.let(f"tl.where({edge}, 0.0, {args[0]})")
            else:
                name = block.operation(op, args)
            names.append(name)
        return [names[result] for result in stage.results]

    def at_neighbours(self, nest: Nest, point: Point) -> Held:
        """Evaluate the inner stage at each neighbour, and keep what the outer one loads."""
        first, body = len(nest.inner.reads), point.block
        wanted = [load for load in loads(nest.outer) if load[0] >= first]
        held = {load: body.variable(body.constant(0.0, THREADS)) for load in wanted}
        offsets = sorted({offset for _, offset in held})
        inner, turn, centre = body.nested(), next(body.source.names), []
        for axis, coordinate in enumerate(point.centre):
            for steps in sorted({offset[axis] for offset in offsets} - {0}):
                turns = [f"({turn} == {n})" for n, o in enumerate(offsets) if o[axis] == steps]
                there = point.coordinate(axis, steps)
                coordinate = inner.let(f"tl.where({' | '.join(turns)}, {there}, {coordinate})")
            centre.append(coordinate)
        place = Point(inner, point.sizes, point.place, point.centre).at(centre)
        results = self.evaluate(nest.inner, Point(inner, point.sizes, place, centre), {})
        for (read, offset), name in held.items():
            now = f"{turn} == {offsets.index(offset)}"
            inner.lines.append(f"{name} = tl.where({now}, {results[read - first]}, {name})")
        body.add(f"for {turn} in range({len(offsets)})", inner)
        return held
