"""Lowers a routine to passes over numbered buffers, reusing each as soon as it is free.

Updates in place, double buffering and the backward pass's checkpoints all come out of that.
A field lives in a slot, and a scalar in a cell.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from torch import Tensor

from .._ir.expr import Expr, Graph, Name
from .routine import ANY_COUNT, Operation, Routine, Value
from .stages import Stage, in_cell, split

# A plane's status is RUNNING, until it becomes the number of the plane's exit, counted from one.
# A routine with counts has no exits, and there a GPU keeps each plane's count as its status.
RUNNING, ANY_STATUS = 0, -1


class Pass(NamedTuple):
    """A pass is one piece of work, which only the planes of one `status` need.

    Of those, only the planes whose count in `Routine.counts` exceeds `beyond` need it.

    Its `kind` says what `what` is:

    - "sweep" or "scalars": a stage that runs at each pixel, or once per plane;
    - "repeat": whatever the backend has put in a `Joined`;
    - "transform": the name of the transform;
    - "import", "import scalar" or "export": the name of the tensor;
    - "export scalars": the places of the outputs in `Routine.scalar_names`;
    - "leave": None. The pass reads a flag, and its `iteration` is the number of the exit.

    Backends add kinds of their own, such as a "total" or a "peak" that finishes a reduction.
    No sweep writes a slot whose neighbours it reads, and no repeat one that it reads at all.
    """

    kind: str
    what: Any
    reads: Sequence[int] = ()
    writes: Sequence[int] = ()
    iteration: int = 0
    cell_reads: Sequence[int] = ()
    cell_writes: Sequence[int] = ()
    status: int = ANY_STATUS
    beyond: int = ANY_COUNT

    @property
    def is_for_all_planes(self) -> bool:
        return self.status == ANY_STATUS and self.beyond == ANY_COUNT


class Joined(NamedTuple):
    """These are several calls that a backend runs as one pass, with the values that it touches."""

    what: Any
    reads: list[Value]
    writes: list[Value]
    uniforms: list[Value]
    iteration: int
    beyond: int = ANY_COUNT


Join = Callable[[list[Operation]], Sequence[Operation | Joined]]


@dataclass(frozen=True, eq=False)
class Placed:
    """These are the passes of a routine, and how many slots and cells they use."""

    passes: list[Pass]
    slots: int
    cells: int


def lower(
    routine: Routine,
    depth: int | Callable[[Graph], int],
    rewrite: Callable[[list[Pass]], list[Pass]] = list,
    join: Join = list,
) -> Placed:
    """Return the passes of a routine, with a slot or a cell for each buffer.

    `depth` is how many levels of stencils share a sweep: in all graphs, or in each.

    `rewrite` sees the passes while each buffer is still written only once, and `join` the calls
    between two exits.
    """
    depth_of = depth if callable(depth) else lambda graph: depth
    passes = rewrite(_prune(_passes(routine, depth_of, join)))
    _, _, reads, writes, _, cell_reads, cell_writes, *_ = zip(*passes, strict=True)
    slot, slots = _allocate(reads, writes, list(map(_read_at_neighbours, passes)))
    cell, cells = _allocate(cell_reads, cell_writes, [()] * len(passes))
    placed = [
        Pass(kind, what, [*map(slot, r)], [*map(slot, w)], k, [*map(cell, u)], [*map(cell, s)], *by)
        for kind, what, r, w, k, u, s, *by in passes
    ]
    return Placed(placed, slots, cells)


def scalar_table(routine: Routine, like: Tensor) -> Tensor:
    """Return zeros for all the scalar outputs, stacked along a first axis."""
    return like.new_zeros(len(routine.scalar_names), *like.shape[:2], *[1] * routine.dims)


def named_scalars(routine: Routine, table: Tensor) -> dict[Name, Tensor]:
    """Return the rows of a `scalar_table` as results of the routine."""
    return dict(zip(routine.scalar_names, table.unbind(), strict=True))


def _passes(routine: Routine, depth_of: Callable[[Graph], int], join: Join) -> list[Pass]:
    """Return passes in which every buffer is written once. Those that import scalars are first."""
    names = {value: name for name, value in routine.inputs.items()}
    places = {name: place for place, name in enumerate(routine.scalar_names)}
    new, status = count(), ANY_STATUS
    buffers: dict[Value, int] = {}
    cells: dict[Value, int] = {}
    passes: list[Pass] = []

    def add(each: Pass) -> None:
        passes.append(each._replace(status=status))

    def buffer(value: Value) -> int:
        if value not in buffers:
            buffers[value] = next(new)
            add(Pass("import", names[value], writes=[buffers[value]]))
        return buffers[value]

    def cell(value: Value) -> int:
        if value not in cells:
            cells[value] = next(new)
            passes.insert(0, Pass("import scalar", names[value], cell_writes=[cells[value]]))
        return cells[value]

    def run(calls: list[Operation]) -> None:
        for each in join(calls):
            if isinstance(each, Operation):
                call(each)
                continue
            reads, uniforms = [*map(buffer, each.reads)], [*map(cell, each.uniforms)]
            writes = [buffers.setdefault(value, next(new)) for value in each.writes]
            repeat = Pass("repeat", each.what, reads, writes, each.iteration, uniforms)
            add(repeat._replace(beyond=each.beyond))

    def call(operation: Operation) -> None:
        graph, arguments, results, iteration, _, beyond = operation
        fields: dict[Expr, int] = {}
        scalars: dict[Expr, int] = {}
        for name, item in graph.inputs.items():
            local, find = (scalars, cell) if item.uniform else (fields, buffer)
            local[item] = find(arguments[name])
        for part in split(graph, routine.dims, depth_of(graph)):
            if isinstance(part, Stage):
                reads = [*map(fields.__getitem__, part.reads)]
                uniforms = [*map(scalars.__getitem__, part.uniforms)]
                writes = [*map(fields.setdefault, part.writes, new)]
                found = [*map(scalars.setdefault, part.scalars, new)]
                kind = "scalars" if part.per_plane else "sweep"
                each = Pass(kind, part, reads, writes, iteration, uniforms, found, status, beyond)
                passes.append(each)
            else:
                fields[part] = next(new)
                reads = [fields[part.args[0]]]
                add(Pass("transform", part.attr, reads, [fields[part]], beyond=beyond))
        for name, item in graph.outputs.items():
            if item.op == "scalar":
                cells[results[name]] = scalars[item.args[0] if in_cell(item.args[0]) else item]
            else:
                buffers[results[name]] = fields[item]

    def export(outputs: dict[Name, Value]) -> None:
        for each in [Pass("export", x, [buffer(v)]) for x, v in outputs.items() if x not in places]:
            add(each)
        if found := {places[name]: cell(v) for name, v in outputs.items() if name in places}:
            add(Pass("export scalars", tuple(found), cell_reads=list(found.values())))

    for number, (calls, flag, exit_calls, outputs) in enumerate(routine.sections, start=1):
        run(calls)
        if flag is not None:
            add(Pass("leave", None, iteration=number, cell_reads=[cell(flag)]))
            status, shared = number, dict(buffers)
            run(exit_calls)
            export(outputs)
            status, buffers = RUNNING, shared  # the others lack what was imported meanwhile
    export(routine.outputs)
    return passes


def _prune(passes: list[Pass]) -> list[Pass]:
    needed: set[int] = set()
    kept = []
    for each in reversed(passes):
        written = {*each.writes, *each.cell_writes}
        if not written or written & needed:  # exports and exits write no buffer
            needed.update(each.reads, each.cell_reads)
            kept.append(each)
    return kept[::-1]


def _read_at_neighbours(each: Pass) -> Collection[int]:
    if each.kind == "sweep":
        return [each.reads[n] for n in each.what.shifted]
    return each.reads if each.kind == "repeat" else ()


def _allocate(
    reads: Sequence[Sequence[int]],
    writes: Sequence[Sequence[int]],
    protected: Sequence[Collection[int]],
) -> tuple[Callable[[int], int], int]:
    """Return what gives each buffer's place, and the count of the places.

    Each pass has the buffers that it reads, those that it writes, and the reads to leave intact.
    """
    read_later: set[int] = set()
    dying: dict[int, list[int]] = {}  # by pass, the buffers that it is the last to read
    for index in reversed(range(len(reads))):
        if not read_later.issuperset(reads[index]):
            dying[index] = [x for x in dict.fromkeys(reads[index]) if x not in read_later]
            read_later.update(reads[index])
    place: dict[int, int] = {}
    free: list[int] = []  # a stack: the buffer freed last is the likeliest to be in the cache
    size = 0
    for index, (written, intact) in enumerate(zip(writes, protected, strict=True)):
        freed_after: list[int] = []
        for buffer in reversed(dying.get(index, ())):
            (freed_after if buffer in intact else free).append(place[buffer])
        freed_after.reverse()
        for buffer in written:
            if free:
                place[buffer] = free.pop()
            else:
                place[buffer], size = size, size + 1
            if buffer not in read_later:
                freed_after.append(place[buffer])
        free += freed_after
    return place.__getitem__, size
