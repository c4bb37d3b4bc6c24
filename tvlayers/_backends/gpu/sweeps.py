"""Writes the code of a stage: one pass over the pixels, with the neighbours loaded from memory.

A thread takes a vector of adjacent pixels where the rows allow it. These share their coordinates,
their loads and whatever they would both compute at a neighbour.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from itertools import product

from ..._ir.expr import symbol
from ..stages import Offset, Stage, flatten
from .access import access
from .fusion import Nest, as_nest, loads
from .jit import Kernel, kernel_of
from .operands import Field, Operands, Signature, from_arguments
from .source import NEUTRAL, THREADS, Chunks, Point, Scope, Source, Variant, most_alive

REGISTERS = 96  # for a vector's values, of the 128 with which two programs share a core
MOST_COPIES = 8  # in one launch

Held = Mapping[tuple[int, Offset], str]  # loads that are variables, not memory


def signature(stage: Stage) -> Signature:
    return Signature(uniforms=len(stage.uniforms), fields=len(stage.reads) + len(stage.writes))


@lru_cache(maxsize=2048)
def kernel_for(stage: Stage, variant: Variant) -> Kernel:
    """Return the kernel of a stage.

    If the stage has reductions, it ends with a tensor for their partial results, whose shape is
    (reductions, planes, parts).
    """
    source = Source(len(stage.reach), variant)
    found = write(source.body, stage, from_arguments(source, signature(stage)))
    partials = source.pointer("partials") if found else None
    for number, value in enumerate(found):
        address = f"{partials} + ({number} * tl.num_programs(0).to(tl.int64) + program)"
        source.body.lines.append(f"tl.store({address}, {value})")
    return kernel_of(source.text())


@lru_cache(maxsize=64)
def copy_kernel(dims: int, variant: Variant) -> Kernel:
    """Return the kernel that takes a count, and copies that many of its pairs of fields."""
    source = Source(dims, variant)
    operands = from_arguments(source, Signature(numbers=1, fields=2 * MOST_COPIES))
    for n in range(MOST_COPIES):
        branch = source.body.nested()
        write_copy(branch, *(find(branch) for find in operands.fields[2 * n : 2 * n + 2]))
        source.body.branch(f"{n} < {operands.numbers[0]}", branch)
    return kernel_of(source.text())


def write_copy(outer: Scope, source: Field, target: Field) -> None:
    x, fields = symbol("x"), [lambda _: source, lambda _: target]
    write(outer, flatten([x], [x], outer.source.dims), Operands("", [], [], fields, lambda *_: []))


def write(outer: Scope, stage: Stage, operands: Operands) -> list[str]:
    """Write a stage for one program's share of a plane, and return the names of its scalars."""
    if stage.per_plane:
        return [x for (x,) in _Writer(outer, stage, operands).evaluate(stage, None, {})]
    nest, (*sizes, last) = as_nest(stage), outer.source.sizes
    width = 1 if nest else _width_for(stage, outer.source.variant)
    neutrals = [outer.constant(NEUTRAL[item.op], THREADS) for item in stage.scalars]
    partials = [outer.variable(neutral) for neutral in neutrals]
    chunks = Chunks(outer, outer.let(f"pixels // {width}"))
    point = chunks.point([*sizes, outer.source.body.let(f"{last} // {width}")])
    writer = _Writer(outer, stage, operands, width, chunks.inside)
    if nest:
        results = writer.evaluate(nest.outer, point, writer.at_neighbours(nest, point))
    else:
        results = writer.evaluate(stage, point, {})
    # After all the loads: a write may be the same buffer as an unshifted read.
    for number, values in enumerate(results[: len(stage.writes)], start=len(stage.reads)):
        writer.store(number, point, values)
    ops = [item.op for item in stage.scalars]
    for op, partial, values in zip(ops, partials, results[len(stage.writes) :], strict=True):
        both = reduce(
            ("{} + {}" if op == "total" else "tl.maximum({}, {})").format, values, partial
        )
        chunks.body.lines.append(f"{partial} = tl.where({chunks.inside}, {both}, {partial})")
    chunks.close()
    return [outer.reduced(op, partial) for op, partial in zip(ops, partials, strict=True)]


def _width_for(stage: Stage, variant: Variant) -> int:
    """Return the widest vector whose values fit the registers."""
    fields = {n: x for n, x in enumerate(stage.instructions) if not x.uniform}
    alive = most_alive([(n, fields.keys() & x.args) for n, x in fields.items()], stage.results)
    width = variant.width
    while width > 1 and alive * width * variant.real_bits > REGISTERS * 32:
        width //= 2
    return width


class _Writer:
    """Writes instructions: the uniform ones before the loop over the pixels, the others in it.

    Its points lie on the grid of the vectors, and each value is a name for each pixel of a vector.
    A field whose neighbours are not read may be updated in place. So only the threads that are
    `inside` the plane load it, or a spare one would race with the store.
    """

    def __init__(
        self,
        outer: Scope,
        stage: Stage,
        operands: Operands,
        width: int = 1,
        inside: str = "",
    ) -> None:
        self.outer, self.operands = outer, operands
        self.width, self.inside, self.shifted = width, inside, stage.shifted
        self.uniforms = dict(zip(stage.uniforms, operands.uniforms, strict=True))

    def address(self, number: int, point: Point, offset: Offset) -> str:
        """Return where a field holds a pixel, which is given from the first of a point's vector."""
        let, field = point.block.let, self.operands.fields[number](self.outer)
        ahead, lane = divmod(offset[-1], self.width)
        there = [point.coordinate(axis, n) for axis, n in enumerate((*offset[:-1], ahead))]
        place = let(f"{point.at(there)} * {self.width}") if self.width > 1 else point.at(there)
        if field.reordered:  # the even indices, and then the odd ones backwards
            there = [
                let(f"tl.where(({at} & 1) == 0, {at} >> 1, {size} - 1 - ({at} >> 1))")
                for at, size in zip(there, point.sizes, strict=True)
            ]
            place = let(f"tl.where({field.reordered}, {point.at(there)}, {place})")
        return field.at(place) + f" + {lane}" * bool(lane)

    def load(self, number: int, point: Point, offset: Offset) -> str:
        """Load a pixel. In the thread's own columns it comes with its whole vector."""
        width, lane = (self.width, offset[-1]) if 0 <= offset[-1] < self.width else (1, 0)
        first = self.address(number, point, _moved(offset, -lane))
        mask = "" if number in self.shifted else self.inside
        return access(point.block).load(first, width, mask)[lane]

    def store(self, number: int, point: Point, values: Sequence[str]) -> None:
        first = self.address(number, point, (0,) * len(point.sizes))
        access(point.block).store(first, values, self.inside)

    def drop(self, x: str, point: Point, axis: int, index: int, offset: Offset) -> str:
        width = self.width if axis == len(offset) - 1 else 1
        if (offset[axis] - index) % width:  # so this pixel of a vector never has that index
            return x
        at = point.coordinate(axis, offset[axis] // width)
        edge = point.block.is_at(at, point.sizes[axis], index // width)
        return point.block.let(f"tl.where({edge}, 0.0, {x})")

    def evaluate(self, stage: Stage, point: Point | None, held: Held) -> list[list[str]]:
        """Write the stage's instructions, and return the names of its results."""
        lanes: list[list[str]] = [[] for _ in range(self.width)]
        for (op, places, attr, uniform), (lane, names) in product(
            stage.instructions, enumerate(lanes)
        ):
            args = [names[place] for place in places]
            block = self.outer if uniform or point is None else point.block
            if op == "const":
                name = block.constant(attr)
            elif op == "iteration":
                name = block.let(f"{self.operands.iteration}.to({block.source.real})")
            elif op == "uniform":
                name = self.uniforms[stage.uniforms[attr]]
            elif op == "load" and point:
                name = held.get(attr) or self.load(attr[0], point, _moved(attr[1], lane))
            elif op == "drop" and point:
                name = self.drop(args[0], point, attr[0], attr[1], _moved(attr[2], lane))
            else:
                name = block.operation(op, args)
            names.append(name)
        return [[names[result] for names in lanes] for result in stage.results]

    def at_neighbours(self, nest: Nest, point: Point) -> Held:
        """Evaluate the inner stage at each neighbour, and keep what the outer one loads."""
        first, body = len(nest.inner.reads), point.block
        wanted = [load for load in loads(nest.outer) if load[0] >= first]
        held = {load: body.variable(body.constant(0.0, THREADS)) for load in wanted}
        offsets = sorted({offset for _, offset in held})
        inner, turn, centre = body.nested(), body.name(), []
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
            inner.lines.append(f"{name} = tl.where({now}, {results[read - first][0]}, {name})")
        body.loop(f"for {turn} in range({len(offsets)})", inner)
        return held


def _moved(offset: Offset, lane: int) -> Offset:
    return *offset[:-1], offset[-1] + lane
