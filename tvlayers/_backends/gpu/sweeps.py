"""Writes the code of a stage: one pass over the pixels, with the neighbours loaded from memory.

A thread takes a vector of adjacent pixels where the rows allow it. These share their coordinates,
their loads and whatever they would both compute at a neighbour.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from ..stages import Offset, Stage
from .fusion import Nest, as_nest, loads
from .jit import Kernel, kernel_of
from .operands import Operands, Signature, from_arguments
from .source import NEUTRAL, REGISTERS, THREADS, Chunks, Point, Scope, Source, Variant, most_alive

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
    operands = from_arguments(source, signature(stage), strided=reordered)
    found = write(source.body, stage, operands, reordered)
    partials = source.pointer("partials") if found else None
    for number, value in enumerate(found):
        address = f"{partials} + ({number} * tl.num_programs(0).to(tl.int64) + program)"
        source.body.lines.append(f"tl.store({address}, {value})")
    return kernel_of(source.text())


def write(
    outer: Scope, stage: Stage, operands: Operands, reordered: Collection[int] = ()
) -> list[str]:
    """Write a stage for one program's share of a plane, and return the names of its scalars."""
    if stage.per_plane:
        return _Writer(outer, stage, operands).evaluate(stage, None, {})
    nest, (*sizes, last) = as_nest(stage), outer.source.sizes
    width = 1 if nest else _width_for(stage, outer.source.variant)
    neutrals = [outer.constant(NEUTRAL[item.op], THREADS, width) for item in stage.scalars]
    partials = [outer.variable(neutral) for neutral in neutrals]
    chunks = Chunks(outer, outer.let(f"pixels // {width}"))
    point = chunks.point([*sizes, outer.source.body.let(f"{last} // {width}")])
    writer = _Writer(outer, stage, operands, reordered, width, chunks.inside)
    if nest:
        results = writer.evaluate(nest.outer, point, writer.at_neighbours(nest, point))
    else:
        results = writer.evaluate(stage, point, {})
    # After all the loads: a write may be the same buffer as an unshifted read.
    for number, value in enumerate(results[: len(stage.writes)], start=len(stage.reads)):
        writer.store(number, point, value)
    ops, inside = [item.op for item in stage.scalars], f"{chunks.inside}[:, None]"
    for op, partial, value in zip(ops, partials, results[len(stage.writes) :], strict=True):
        both = f"{partial} + {value}" if op == "total" else f"tl.maximum({partial}, {value})"
        chunks.body.lines.append(f"{partial} = tl.where({inside}, {both}, {partial})")
    chunks.close()
    return [outer.reduced(op, outer.reduced(op, x, 1)) for op, x in zip(ops, partials, strict=True)]


def _width_for(stage: Stage, variant: Variant) -> int:
    """Return the widest vector at which two programs share a core's registers."""
    fields = {n: x for n, x in enumerate(stage.instructions) if not x.uniform}
    alive = most_alive([(n, fields.keys() & x.args) for n, x in fields.items()], stage.results)
    width = variant.width
    while width > 1 and alive * width * variant.real_bits > REGISTERS // 2 * 32:
        width //= 2
    return width


class _Writer:
    """Writes instructions: the uniform ones before the loop over the pixels, the others in it.

    Its points lie on the grid of the vectors, and its fields have the shape (threads, width).
    Only the threads that are `inside` the plane load, or a spare one would race with a store.
    """

    def __init__(
        self,
        outer: Scope,
        stage: Stage,
        operands: Operands,
        reordered: Collection[int] = (),
        width: int = 1,
        inside: str = "",
    ) -> None:
        self.outer, self.operands, self.reordered = outer, operands, reordered
        self.width, self.shape, self.inside = width, (THREADS, width), inside
        self.uniforms = dict(zip(stage.uniforms, operands.uniforms, strict=True))

    def address(self, field: int, point: Point, offset: Offset) -> str:
        """Return where a field holds a pixel, which is given from the first of a point's vector."""
        let, (vectors, lane) = point.block.let, divmod(offset[-1], self.width)
        there = [point.coordinate(axis, n) for axis, n in enumerate((*offset[:-1], vectors))]
        if field not in self.reordered:
            first = self.operands.fields[field].at(let(f"{point.at(there)} * {self.width}"))
            return f"{let(first)} + {lane}"
        place, there[-1] = "0", let(f"{there[-1]} * {self.width} + {lane}")
        for at, size in zip(there, self.outer.source.sizes, strict=True):
            # Makhoul's order is the even indices, and then the odd ones backwards.
            at = let(f"tl.where(({at} & 1) == 0, {at} >> 1, {size} - 1 - ({at} >> 1))")
            place = let(f"{place} * {size} + {at}")
        return self.operands.fields[field].at(place)

    def load(self, field: int, point: Point, offset: Offset) -> str:
        """Load a neighbour of each pixel. In the thread's own columns they come as one vector."""
        block, width = point.block, self.width

        def of_pixel(at: Offset) -> str:
            if field in self.reordered or not 0 <= at[-1] < width:
                return block.let(f"tl.load({self.address(field, point, at)}, {self.inside})")
            return block.unstacked(self.load(field, point, (*at[:-1], 0)), self.shape, 1)[at[-1]]

        if field in self.reordered or offset[-1]:
            return block.stacked([of_pixel(_moved(offset, n)) for n in range(width)], self.shape, 1)
        addresses = block.vectors(self.address(field, point, offset), width)
        return block.let(f"tl.load({addresses}, {block.let(f'{self.inside}[:, None]')})")

    def store(self, field: int, point: Point, value: str) -> None:
        block, centre = point.block, (0,) * len(point.sizes)
        if field not in self.reordered:
            addresses = block.vectors(self.address(field, point, centre), self.width)
            block.lines.append(f"tl.store({addresses}, {value}, {self.inside}[:, None])")
            return
        whole = block.let(f"tl.broadcast_to({value}, {[*self.shape]})")
        for lane, x in enumerate(block.unstacked(whole, self.shape, 1)):
            address = self.address(field, point, _moved(centre, lane))
            block.lines.append(f"tl.store({address}, {x}, {self.inside})")

    def edge(self, point: Point, axis: int, index: int, offset: Offset) -> str:
        """Return whether a neighbour of each pixel has that index on an axis."""
        block, width = point.block, self.width if axis == len(offset) - 1 else 1
        lane = (index - offset[axis]) % width  # the only one whose neighbour may have it
        at = point.coordinate(axis, (offset[axis] + lane) // width)
        found = block.let(f"{block.is_at(at, point.sizes[axis], index // width)}[:, None]")
        return block.let(f"{found} & ({block.lanes(width)} == {lane})") if width > 1 else found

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
                name = held.get(attr) or self.load(attr[0], point, attr[1])
            elif op == "drop" and point:
                name = block.let(f"tl.where({self.edge(point, *attr)}, 0.0, {args[0]})")
            else:
                name = block.operation(op, args)
            names.append(name)
        return [names[result] for result in stage.results]

    def at_neighbours(self, nest: Nest, point: Point) -> Held:
        """Evaluate the inner stage at each neighbour, and keep what the outer one loads."""
        first, body = len(nest.inner.reads), point.block
        wanted = [load for load in loads(nest.outer) if load[0] >= first]
        held = {load: body.variable(body.constant(0.0, *self.shape)) for load in wanted}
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


def _moved(offset: Offset, lane: int) -> Offset:
    return *offset[:-1], offset[-1] + lane
