"""Writes the kernel of one stage: a loop over planes round a vector loop over pixels.

A neighbour is a flat offset. Loads past the end of a line land in the next line or in padding,
and the drops discard them.
"""

import math
import operator
from functools import cache

from ..._ir.expr import ARITHMETIC
from ..stages import Instruction, Stage
from . import jit
from .builder import FLAGS, KERNEL, Function, Value, module
from .layout import BLOCK, Frame, Job, edge_bit

_FUNCTIONS = "sqrt", "log", "exp", "floor"
_OPERATORS = ARITHMETIC | {"less": operator.lt}
# A short stage is one chain of latencies, so it takes two vectors at a time. A longer one gains
# too little to pay for the compiler's time.
_SHORT_STAGE = 64
_FEW_REDUCTIONS = 4  # with more, two accumulators for each would not fit the registers
# AVX2 selects by masks as wide as the reals, and widening the edge bits once for all masks is
# cheaper than widening each. AVX-512 tests the bytes straight into its mask registers.
_WIDENS_EDGES = jit.IS_X86 and jit.VECTOR_BYTES == 32

Place = tuple[tuple[int, int], ...]  # per axis, an offset in steps and in whole lengths of it


def emit(stage: Stage, periodic: bool, item_bytes: int) -> str:
    """Return the LLVM source of a stage's kernel, whose name is "sweep"."""
    short = item_bytes == 4 and sum(not x.uniform for x in stage.instructions) <= _SHORT_STAGE
    short = short and len(stage.scalars) <= _FEW_REDUCTIONS
    width = item_bytes if stage.per_plane else (1 + short) * jit.VECTOR_BYTES
    f = Function("sweep", KERNEL, item_bytes, width, hoists=True)
    planes, first, end = f.parameters[4:7]
    with f.nonempty_loop(0, planes) as plane:
        if stage.per_plane:
            _Body(f, stage, periodic, plane, first).store_scalars()
        elif stage.scalars:
            with f.nonempty_loop(first, end, BLOCK) as start:
                _reduce_block(f, stage, periodic, plane, start)
        else:
            with f.nonempty_loop(first, end, f.lanes) as pixel:
                _Body(f, stage, periodic, plane, pixel).store_fields()
    return module(f)


def _reduce_block(f: Function, stage: Stage, periodic: bool, plane: Value, start: Value) -> None:
    """Sweep one block. Each reduction accumulates in a vector, and leaves one partial result."""
    job, accumulators = f.parameters[1], []
    end = (start + BLOCK).at_most(job.read(Job.PIXELS))
    with f.nonempty_loop(start, end, f.lanes) as pixel:
        body = _Body(f, stage, periodic, plane, pixel)
        for item, x in zip(stage.scalars, body.store_fields(), strict=True):
            before, carry = f.carried(f.constant(0 if item.op == "total" else -math.inf, f.vector))
            after = before + x if item.op == "total" else f.select(before < x, x, before)
            carry(after)
            accumulators.append((item.op, before, after))
    for number, (op, before, after) in enumerate(accumulators):
        unpadded = f.select(f.lanes_below(pixel, end), after, before)
        index = job.read(Job.PARTIALS) + job.read(Job.BLOCKS) * number + start // BLOCK
        body.row.write(index, f.reduced(op, unpadded))


class _Body:
    """The work on one vector of pixels."""

    def __init__(
        self, f: Function, stage: Stage, periodic: bool, plane: Value, pixel: Value
    ) -> None:
        self.f, self.stage, self.periodic, self.pixel = f, stage, periodic, pixel
        self.row = f.parameters[8].at(plane * self._job(Job.ROW_BYTES), "i8")
        slots = range(len(stage.reads) + len(stage.writes))
        self._planes = [f.plane_of(operand, plane) for operand in slots]
        self._offset, self._at_edge = cache(self._find_offset), cache(self._find_edge)

    def store_fields(self) -> list[Value]:
        """Compute the stage, store its fields, and return its other results."""
        values: list[Value] = []
        for each in self.stage.instructions:
            values.append(self._instruction(each, [values[arg] for arg in each.args]))
        results, count = [values[result] for result in self.stage.results], len(self.stage.writes)
        for operand, x in enumerate(results[:count], start=len(self.stage.reads)):
            self._address(operand, ()).write(0, x)
        return results[count:]

    def store_scalars(self) -> None:
        for index, x in enumerate(self.store_fields(), start=len(self.stage.uniforms)):
            self._cell(index).write(0, x)

    def _job(self, index: int) -> Value:
        return self.f.parameters[1].read(index)

    def _cell(self, index: int) -> Value:
        """Return the address of one of the frame's cells, which follow its slots."""
        first = Frame.OPERANDS + len(self._planes)
        return self.row.at(self.f.parameters[0].read(first + index), self.f.real)

    def _find_offset(self, place: Place) -> Value:
        total = self.f.constant(0)
        for axis, counts in enumerate(place):
            for count, table in zip(counts, (Job.STRIDES, Job.EXTENTS), strict=True):
                if count:
                    innermost = table == Job.STRIDES and axis == len(place) - 1
                    total = total + (count if innermost else self._job(table + axis) * count)
        return total

    def _address(self, operand: int, place: Place) -> Value:
        real = self.f.real
        return self._planes[operand].at(self._offset(place), real).at(self.pixel, real)

    def _find_edge(self, axis: int, last: bool, place: Place) -> Value:
        f, (steps, turns), outwards = self.f, place[axis], 1 if last else -1
        if steps * outwards < 0:
            # The pixel after a last one is a first one. Nearer the centre, more drops share a load.
            nearer = (*place[:axis], (steps + outwards, turns), *place[axis + 1 :])
            return self._at_edge(axis, not last, nearer)
        edges = f.parameters[1].read(Job.EDGES, "ptr").at(self._offset(place), "i8")
        bits = edges.at(self.pixel, "i8").read(0, f"<{f.lanes} x i8>")
        if _WIDENS_EDGES:
            bits = bits.widened()
        return (bits & edge_bit(axis, last)).differs_from(0)

    def _load(self, read: int, place: Place, remaining: tuple[int, ...] = ()) -> Value:
        """Load the field at `place`, after `remaining` more steps that wrap round at the edges."""
        for axis, left in enumerate(remaining):
            if left:
                step = 1 if left > 0 else -1
                rest = (*remaining[:axis], left - step, *remaining[axis + 1 :])
                steps, turns = place[axis]
                wrapped, straight = (
                    self._load(read, (*place[:axis], (steps + step, n), *place[axis + 1 :]), rest)
                    for n in (turns - step, turns)
                )
                return self.f.select(self._at_edge(axis, step > 0, place), wrapped, straight)
        return self.f.load(self._address(read, place))

    def _instruction(self, instruction: Instruction, args: list[Value]) -> Value:
        f, (op, _, attr, _) = self.f, instruction
        match op, args:
            case "const", []:
                return f.constant(attr, f.vector)
            case "iteration", []:
                count = self._job(Job.FIRST_ITERATION) + f.parameters[0].read(Frame.ITERATION)
                return f.splat((count + attr if attr else count).as_real(f.real))
            case "uniform", []:
                return f.splat(self._cell(attr).read(0, f.real))
            case "load", [] if self.periodic:
                return self._load(attr[0], ((0, 0),) * len(attr[1]), attr[1])
            case "load", []:
                return self._load(attr[0], tuple((n, 0) for n in attr[1]))
            case "drop", [x]:
                axis, index, offset = attr
                outwards = -1 - index if index < 0 else -index  # steps from there to the border
                place = tuple((n + outwards * (a == axis), 0) for a, n in enumerate(offset))
                return f.select(self._at_edge(axis, index < 0, place), f.constant(0, f.vector), x)
            case _, [x] if op in _FUNCTIONS:
                return f.intrinsic(op, x)
            case "rsqrt", [x]:
                # These flags allow the hardware's estimate with a Newton step, in float32.
                flags = f"{FLAGS} afn arcp ninf" if f.item_bytes == 4 else FLAGS
                root, one = f.intrinsic("sqrt", x, flags), f.constant(1, f.vector)
                return f.let(f.vector, f"fdiv {flags} {one}, {root.name}")
            case "where", [condition, a, b]:
                return f.select(condition, a, b)
        return _OPERATORS[op](*args)
