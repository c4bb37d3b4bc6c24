"""The kernel that does a list of passes in one launch, with one program per plane.

It runs the whole routine of a small plane, with the exits, and only the scalars of a large one. Its
code holds each kind of pass once, and a table says which comes when and on which buffers. So one
binary serves every count of iterations.

The table starts with the cell of each scalar input, or -1. Then each pass has a row: a `_Head`, and
its operands.
"""

from collections import ChainMap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import accumulate, chain, count
from typing import NamedTuple

from ..._ir.expr import REDUCTIONS
from ..slots import RUNNING, Pass
from ..stages import Stage
from . import sweeps, tiles
from .jit import Kernel, kernel_of
from .loops import Tiling, slots_of
from .operands import (
    Field,
    Operands,
    Signature,
    field_of,
    field_parameters,
    in_plane,
    is_needed,
    statuses_of,
    uniform_parameters,
)
from .source import BARRIER, NEUTRAL, Scope, Source, Variant, opaque_zero

MOST_PARTIALS = 1024  # of one reduction in one plane
_CELLS = "cells + plane * cell_count"


class _Head(NamedTuple):
    """These are the words of a row before its operands.

    A plane whose status is from `least` to `most` does the row, and goes on at the word `after` it.
    Any other plane goes on at the word `otherwise`.
    """

    operation: int
    iteration: int
    least: int
    most: int
    after: int
    otherwise: int


def _word(name: str) -> str:
    return f"tl.load(row + {_Head._fields.index(name)})"


@dataclass(frozen=True)
class Repertoire:
    """This is what a sequencer can do, and how many tensors of each kind it takes."""

    dims: int
    operations: tuple[Hashable, ...]  # stages, tilings, and the kinds of the other passes
    scalar_inputs: int
    field_inputs: int
    field_outputs: int

    @cached_property
    def tilings(self) -> list[Tiling]:
        return [x for x in self.operations if isinstance(x, Tiling)]


def _operation_of(each: Pass) -> Hashable:
    if each.kind == "repeat":
        return each.what.tiling
    return each.what if each.kind in ("sweep", "scalars") else each.kind


def encoded(
    repertoire: Repertoire, input_cells: Sequence[int], passes: Sequence[Pass]
) -> tuple[list[int], list[int]]:
    """Return the table of some passes, and where each row starts and the last one ends.

    The `what` of an import, an export or a reduction is the number of its tensor or partial result.
    """
    numbers = {operation: number for number, operation in enumerate(repertoire.operations)}
    table = [*input_cells, *[-1] * (repertoire.scalar_inputs - len(input_cells))]
    operands = list(map(_operands_of, passes))
    starts = [*accumulate((len(_Head._fields) + len(x) for x in operands), initial=len(table))]
    for n, (each, skipped) in enumerate(zip(passes, _skipped_to(passes), strict=True)):
        wanted, operation = statuses_of(each.status, each.beyond), numbers[_operation_of(each)]
        table += _Head(operation, each.iteration, *wanted, starts[n + 1], starts[skipped])
        table += operands[n]
    return table, starts


def _skipped_to(passes: Sequence[Pass]) -> list[int]:
    """Find for each pass the next one that a plane may need, if it does not need that one."""
    found = [len(passes)] * len(passes)
    for n, each in reversed(list(enumerate(passes))):
        if each.status != RUNNING:  # or else the plane has left, and is done
            to = n + 1
            while (
                to < len(passes)
                and passes[to].status == each.status
                and passes[to].beyond >= each.beyond
            ):
                to = found[to]
            found[n] = to
    return found


def _operands_of(each: Pass) -> list[int]:
    if each.kind == "repeat":
        once, time_steps = slots_of(each)
        return [each.what.length, each.what.stride, *each.cell_reads, *once, *chain(*time_steps)]
    if each.kind == "export scalars":
        return [len(each.what), *each.what, *each.cell_reads]
    numbers = [each.what] if isinstance(each.what, int) else []
    return [*numbers, *each.cell_reads, *each.reads, *each.writes, *each.cell_writes]


@lru_cache(maxsize=256)
def kernel_for(repertoire: Repertoire, variant: Variant) -> Kernel:
    """Return the kernel that does the rows from `start` to `stop`.

    Its `cells` have the shape (planes, cell_count), its `slots` (planes, slot_count, pixels), and
    its `results` are a `scalar_table`. The tensors of the repertoire follow, and then the windows
    of each of its `tilings`.
    """
    source = Source(repertoire.dims, variant)
    for name in ("table", "statuses"):
        source.pointer(name, "i32")
    for name in ("cells", "slots", "partials", "results"):
        source.pointer(name)
    for name in ("start", "stop", "first", "cell_count", "slot_count", "partial_count"):
        source.integer(name)
    scalars = [uniform_parameters(source) for _ in range(repertoire.scalar_inputs)]
    inputs = [field_parameters(source) for _ in range(repertoire.field_inputs)]
    outputs = [source.pointer() for _ in range(repertoire.field_outputs)]
    windows = {tiling: tiles.window_parameters(source) for tiling in repertoire.tilings}

    body = source.body
    opening = body.nested()
    for number, parameters in enumerate(scalars):
        cell = opening.let(f"tl.load(table + {number})")
        value = opening.let(f"tl.load({in_plane(opening, *parameters)}, {cell} >= 0)")
        opening.lines.append(f"tl.store({_CELLS} + {cell}, {value}, {cell} >= 0)")
    opening.lines.append(BARRIER)
    # Only the launch that starts at the first row imports the scalars.
    body.branch(f"start == {len(scalars)}", opening)

    body.lines.append("at = start")
    loop = Scope(source, ChainMap())
    source.begin(loop, zero=loop.let(opaque_zero("at")))
    loop.variable("table + at", "row")
    needed = is_needed(loop, loop.let(_word("least")), loop.let(_word("most")))
    wanted = loop.let(f"tl.where({needed}, {_word('operation')}, -1)")
    for number, operation in enumerate(repertoire.operations):
        branch = loop.nested()
        _Row(branch, inputs, outputs, windows).write(operation)
        loop.branch(f"{wanted} == {number}", branch)
    loop.lines += [BARRIER, f"at = tl.where({needed}, {_word('after')}, {_word('otherwise')})"]
    body.loop("while at < stop", loop)
    return kernel_of(source.text(), resident=bool(outputs))


class _Row:
    """Writes the code of one operation, which reads its operands one after the other."""

    def __init__(
        self,
        block: Scope,
        inputs: list[list[str]],
        outputs: list[str],
        windows: Mapping[Tiling, list[list[str]]],
    ) -> None:
        self.block, self.inputs, self.outputs, self.windows = block, inputs, outputs, windows
        self.places = count(len(_Head._fields))

    def write(self, operation: Hashable) -> None:
        block = self.block
        if isinstance(operation, Stage):
            found = sweeps.write(block, operation, self.operands(sweeps.signature(operation)))
            self.store([(self.cell(), value) for value in found])
        elif isinstance(operation, Tiling):
            operands = self.operands(tiles.signature(operation))
            tiles.write_in_turn(block, operation, operands, self.windows[operation])
        elif operation in REDUCTIONS:
            self.collect(str(operation))
        elif operation == "import":
            which = self.word()
            chosen = [block.chosen(which, column) for column in zip(*self.inputs, strict=True)]
            sweeps.write_copy(block, field_of(chosen, block), self.slot(block, self.word()))
        elif operation == "export":
            target = block.let(f"{block.chosen(self.word(), self.outputs)} + plane * pixels")
            sweeps.write_copy(block, self.slot(block, self.word()), Field(target))
        elif operation == "export scalars":
            self.export_scalars()
        else:
            assert operation == "leave"
            status = block.let(f"tl.where(tl.load({self.cell()}) > 0, {_word('iteration')}, 0)")
            self.store([("statuses + plane", status)])

    def word(self) -> str:
        return self.block.let(f"tl.load(row + {next(self.places)})")

    def cell(self) -> str:
        return f"{_CELLS} + {self.word()}"

    @staticmethod
    def slot(block: Scope, number: str) -> Field:
        return Field(block.let(f"slots + (plane * slot_count + {number}) * pixels"))

    def operands(self, signature: Signature) -> Operands:
        numbers = [self.word() for _ in range(signature.numbers)]
        uniforms = [self.block.let(f"tl.load({self.cell()})") for _ in range(signature.uniforms)]
        fields = [
            partial(self.slot, number=f"tl.load(row + {next(self.places)})")
            for _ in range(signature.fields)
        ]
        places = [next(self.places) for _ in range(signature.fields_per_step)]

        def of_step(block: Scope, time_step: str) -> list[Field]:
            words = (f"tl.load(row + {place} + {time_step} * {len(places)})" for place in places)
            return [self.slot(block, word) for word in words]

        iteration = self.block.let(f"first + {_word('iteration')}")
        return Operands(iteration, numbers, uniforms, fields, of_step)

    def store(self, scalars: list[tuple[str, str]]) -> None:
        """Store some scalars, once no thread has yet to load what they replace."""
        self.block.lines += [BARRIER] * bool(scalars)
        self.block.lines += [f"tl.store({address}, {value})" for address, value in scalars]

    def collect(self, op: str) -> None:
        """Finish a reduction of which each program of a sweep has done a part."""
        let, neutral = self.block.let, self.block.constant(NEUTRAL[op], MOST_PARTIALS)
        lane = let(f"tl.arange(0, {MOST_PARTIALS})")
        start = let(
            f"partials + ({self.word()}.to(tl.int64) * tl.num_programs(0) + plane) * partial_count"
        )
        parts = let(f"tl.load({start} + {lane}, {lane} < partial_count, {neutral})")
        self.store([(self.cell(), self.block.reduced(op, parts))])

    def export_scalars(self) -> None:
        """Copy some cells. The row has their count, their places among the results, and them."""
        length, body, number = self.word(), self.block.nested(), self.block.name()
        word = body.let(f"row + {next(self.places)} + {number}")
        place = body.let(f"tl.load({word}).to(tl.int64)")
        value = body.let(f"tl.load({_CELLS} + tl.load({word} + {length}))")
        body.lines.append(f"tl.store(results + ({place} * tl.num_programs(0) + plane), {value})")
        self.block.loop(f"for {number} in range({length})", body)
