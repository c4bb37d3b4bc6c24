"""Writes the LLVM source of one stage: a loop over planes round a vector loop over pixels.

A neighbour is a flat offset. Loads past the end of a line land in the next line or in padding,
and the drops discard them. The loops' indices pass through `freeze`, which hides them from LLVM's
strength reduction: that would take three quarters of the compile time, to save few cycles.
"""

import math
from collections import defaultdict

from ..stages import Instruction, Stage
from .builder import FLAGS, literal, real_type
from .layout import BLOCK, Frame, Job, edge_bit

_FUNCTIONS = "sqrt", "log", "exp", "floor"
_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
# A short stage is one chain of latencies, so it takes two vectors at a time. A longer one gains
# too little to pay for the compiler's time.
_SHORT_STAGE = 64
_FEW_REDUCTIONS = 4  # with more, two accumulators for each would not fit the registers

Place = tuple[tuple[int, int], ...]  # per axis: steps, and turns round a periodic axis


def emit(stage: Stage, periodic: bool, item_bytes: int, vector_bytes: int) -> str:
    return _Kernel(stage, periodic, item_bytes, vector_bytes).source()


class _Kernel:
    def __init__(self, stage: Stage, periodic: bool, item_bytes: int, vector_bytes: int) -> None:
        self.stage, self.periodic, self.item_bytes = stage, periodic, item_bytes
        short = item_bytes == 4 and sum(not x.uniform for x in stage.instructions) <= _SHORT_STAGE
        short = short and len(stage.scalars) <= _FEW_REDUCTIONS
        self.lanes = 1 if stage.per_plane else (1 + short) * vector_bytes // item_bytes
        self.scalar = real_type(item_bytes)
        self.vector = f"<{self.lanes} x {self.scalar}>"
        self.blocks: dict[str, list[str]] = defaultdict(list)
        self.declarations: dict[str, None] = {}
        self.known: dict[str, str] = {}

    def let(self, block: str, code: str) -> str:
        """Return the name of a value. Each is computed once: no optimiser runs after this."""
        if code not in self.known:
            self.known[code] = f"%v{len(self.known)}"
            self.blocks[block].append(f"{self.known[code]} = {code}")
        return self.known[code]

    def word(self, table: str, index: int | str) -> str:
        at = self.let("entry", f"getelementptr i64, ptr {table}, i64 {index}")
        return self.let("entry", f"load i64, ptr {at}")

    def job(self, index: int) -> str:
        return self.word("%job", int(index))

    def splat(self, block: str, value: str) -> str:
        first = self.let(block, f"insertelement {self.vector} poison, {self.scalar} {value}, i64 0")
        everywhere = f"<{self.lanes} x i32> zeroinitializer"
        return self.let(
            block, f"shufflevector {self.vector} {first}, {self.vector} poison, {everywhere}"
        )

    def constant(self, value: float) -> str:
        return f"splat ({literal(value, self.item_bytes)})"

    def distance(self, place: Place) -> str:
        total = "0"
        for axis, counts in enumerate(place):
            for count, table in zip(counts, (Job.STRIDES, Job.EXTENTS), strict=True):
                if count:
                    innermost = table == Job.STRIDES and axis == len(place) - 1
                    unit = "1" if innermost else self.job(table + axis)
                    part = self.let("entry", f"mul i64 {unit}, {count}")
                    total = self.let("entry", f"add i64 {total}, {part}")
        return total

    def pixel(self, operand: int, place: Place) -> str:
        slot = self.word("%frame", Frame.OPERANDS + operand)
        start = self.let("entry", f"mul i64 {slot}, {self.job(Job.SLOT_BYTES)}")
        base = self.let("plane", f"getelementptr i8, ptr %space, i64 {start}")
        skip = self.let("plane", f"mul i64 %n, {self.job(Job.PITCH_BYTES)}")
        plane = self.let("plane", f"getelementptr i8, ptr {base}, i64 {skip}")
        moved = self.let(
            "plane", f"getelementptr {self.scalar}, ptr {plane}, i64 {self.distance(place)}"
        )
        return self.let("pixel", f"getelementptr {self.scalar}, ptr {moved}, i64 %i")

    def at_edge(self, axis: int, last: bool, place: Place) -> str:
        edges = self.let("entry", f"inttoptr i64 {self.job(Job.EDGES)} to ptr")
        moved = self.let("entry", f"getelementptr i8, ptr {edges}, i64 {self.distance(place)}")
        cell = self.let("pixel", f"getelementptr i8, ptr {moved}, i64 %i")
        kind = f"<{self.lanes} x i8>"
        bits = self.let("pixel", f"load {kind}, ptr {cell}, align 1")
        bit = self.let("pixel", f"and {kind} {bits}, splat (i8 {edge_bit(axis, last)})")
        return self.let("pixel", f"icmp ne {kind} {bit}, zeroinitializer")

    def select(self, block: str, condition: str, a: str, b: str) -> str:
        choices = f"{self.vector} {a}, {self.vector} {b}"
        return self.let(block, f"select <{self.lanes} x i1> {condition}, {choices}")

    def load(self, read: int, place: Place, remaining: tuple[int, ...] = ()) -> str:
        """Load the field at `place`, after `remaining` more steps that wrap round at the edges."""
        for axis, left in enumerate(remaining):
            if left:
                step = 1 if left > 0 else -1
                rest = (*remaining[:axis], left - step, *remaining[axis + 1 :])
                steps, turns = place[axis]
                wrapped, straight = (
                    self.load(read, (*place[:axis], (steps + step, n), *place[axis + 1 :]), rest)
                    for n in (turns - step, turns)
                )
                return self.select("pixel", self.at_edge(axis, step > 0, place), wrapped, straight)
        cell = self.pixel(read, place)
        return self.let("pixel", f"load {self.vector}, ptr {cell}, align {self.item_bytes}")

    def in_row(self, block: str, index: str) -> str:
        skip = self.let("plane", f"mul i64 %n, {self.job(Job.ROW_BYTES)}")
        row = self.let("plane", f"getelementptr i8, ptr %rows, i64 {skip}")
        return self.let(block, f"getelementptr {self.scalar}, ptr {row}, i64 {index}")

    def cell(self, index: int) -> str:
        """Return the address of one of the frame's cells, which follow its slots."""
        first = Frame.OPERANDS + len(self.stage.reads) + len(self.stage.writes)
        return self.in_row("plane", self.word("%frame", first + index))

    def intrinsic(self, name: str, result: str = "", first: str = "") -> str:
        """Declare a function whose last argument is a vector, and return its type and name."""
        function = f"{result or self.vector} @llvm.{name}.v{self.lanes}f{8 * self.item_bytes}"
        self.declarations[f"declare {function}({first}{self.vector})"] = None
        return function

    def in_plane(self) -> str:
        """Return which lanes of a block's last vector hold pixels, and not padding."""
        kind = f"<{self.lanes} x i32>"
        rest = self.let("fold", f"trunc i64 {self.let('fold', 'sub i64 %last, %i')} to i32")
        first = self.let("fold", f"insertelement {kind} poison, i32 {rest}, i64 0")
        rest = self.let(
            "fold", f"shufflevector {kind} {first}, {kind} poison, {kind} splat (i32 0)"
        )
        lanes = ", ".join(f"i32 {n}" for n in range(self.lanes))
        return self.let("fold", f"icmp slt {kind} <{lanes}>, {rest}")

    def reduce(self, number: int, op: str, x: str) -> None:
        """Accumulate x in a vector, and store one number for it at the end of each block."""
        vector, real, before = self.vector, self.scalar, f"%partial{number}"
        start = self.constant(0.0 if op == "total" else -math.inf)
        if op == "total":
            after = self.let("pixel", f"fadd {FLAGS} {vector} {before}, {x}")
            fold = f"reassoc {self.intrinsic('vector.reduce.fadd', real, f'{real}, ')}({real} -0.0,"
        else:
            greater = self.let("pixel", f"fcmp ogt {vector} {x}, {before}")
            after = self.select("pixel", greater, x, before)
            fold = f"nnan {self.intrinsic('vector.reduce.fmax', real)}("
        phi = f"{before} = phi {vector} [{start}, %block], [{after}, %pixel]"
        self.blocks["phi"].append(phi)
        skip = self.let("entry", f"mul i64 {self.job(Job.BLOCKS)}, {number}")
        first = self.let("entry", f"add i64 {self.job(Job.PARTIALS)}, {skip}")
        index = self.let(
            "fold", f"add i64 {first}, {self.let('fold', f'udiv i64 %start, {BLOCK}')}"
        )
        unpadded = self.select("fold", self.in_plane(), after, before)
        partial = self.let("fold", f"call {fold} {vector} {unpadded})")
        self.blocks["fold"].append(f"store {real} {partial}, ptr {self.in_row('fold', index)}")

    def instruction(self, block: str, instruction: Instruction, args: list[str]) -> str:
        op, _, attr, _ = instruction
        vector = self.vector
        match op, args:
            case "const", []:
                return self.constant(attr)
            case "iteration", []:
                first, own = (
                    self.job(Job.FIRST_ITERATION),
                    self.word("%frame", int(Frame.ITERATION)),
                )
                total = self.let(block, f"add i64 {first}, {own}")
                total = self.let(block, f"add i64 {total}, {attr}") if attr else total
                return self.splat(block, self.let(block, f"sitofp i64 {total} to {self.scalar}"))
            case "uniform", []:
                number = self.let(block, f"load {self.scalar}, ptr {self.cell(attr)}")
                return self.splat(block, number)
            case "load", [] if self.periodic:
                return self.load(attr[0], ((0, 0),) * len(attr[1]), attr[1])
            case "load", []:
                return self.load(attr[0], tuple((n, 0) for n in attr[1]))
            case "drop", [x]:
                axis, index, offset = attr
                outwards = -1 - index if index < 0 else -index  # steps from there to the border
                place = tuple((n + outwards * (a == axis), 0) for a, n in enumerate(offset))
                return self.select(
                    block, self.at_edge(axis, index < 0, place), "zeroinitializer", x
                )
            case "neg", [x]:
                return self.let(block, f"fneg {FLAGS} {vector} {x}")
            case _, [x] if op in _FUNCTIONS:
                return self.let(block, f"call {self.intrinsic(op)}({vector} {x})")
            case "rsqrt", [x]:
                # These flags allow the hardware's estimate with a Newton step, in float32.
                flags = f"{FLAGS} afn arcp ninf" if self.item_bytes == 4 else FLAGS
                length = self.let(block, f"call {flags} {self.intrinsic('sqrt')}({vector} {x})")
                return self.let(block, f"fdiv {flags} {vector} {self.constant(1)}, {length}")
            case "less", [a, b]:
                return self.let(block, f"fcmp olt {vector} {a}, {b}")
            case "where", [condition, a, b]:
                return self.select(block, condition, a, b)
        return self.let(block, f"{_BINARY[op]} {FLAGS} {vector} {args[0]}, {args[1]}")

    def pixel_loop(self) -> str:
        """Return the loop from %lo to %hi. With reductions it runs block by block."""
        pixel = "\n  ".join(
            [*self.blocks["phi"], "%i = freeze i64 %i.counter", *self.blocks["pixel"]]
        )
        fold = "\n  ".join(self.blocks["fold"])
        head, start, end, tail = "br label %pixel", "%lo, %plane", "%hi", "br label %latch"
        if self.stage.scalars:
            self.declarations["declare i64 @llvm.smin.i64(i64, i64)"] = None
            start, end = "%start, %block", "%last"
            head = f"""br label %block
block:
  %start = phi i64 [%lo, %plane], [%end, %fold]
  %end = add i64 %start, {BLOCK}
  %last = call i64 @llvm.smin.i64(i64 %end, i64 {self.job(Job.PIXELS)})
  br label %pixel"""
            tail = f"""{fold}
  %further = icmp slt i64 %end, %hi
  br i1 %further, label %block, label %latch"""
        return f"""{head}
pixel:
  %i.counter = phi i64 [{start}], [%i.next, %pixel]
  {pixel}
  %i.next = add nsw i64 %i, {self.lanes}
  %more = icmp slt i64 %i.next, {end}
  br i1 %more, label %pixel, label %fold
fold:
  {tail}"""

    def source(self) -> str:
        names: list[str] = []
        per_plane: list[bool] = []
        for each in self.stage.instructions:
            per_plane.append(each.op == "uniform" or any(per_plane[arg] for arg in each.args))
            block = "pixel" if not each.uniform else "plane" if per_plane[-1] else "entry"
            names.append(self.instruction(block, each, [names[arg] for arg in each.args]))
        stage, results = self.stage, [names[result] for result in self.stage.results]
        for operand, x in enumerate(results[: len(stage.writes)], start=len(stage.reads)):
            self.blocks["pixel"].append(f"store {self.vector} {x}, ptr {self.pixel(operand, ())}")
        for n, (item, x) in enumerate(
            zip(stage.scalars, results[len(stage.writes) :], strict=True)
        ):
            if stage.per_plane:
                cell = self.cell(len(stage.uniforms) + n)
                self.blocks["plane"].append(f"store {self.vector} {x}, ptr {cell}")
            else:
                self.reduce(n, item.op, x)
        loop = "br label %latch" if stage.per_plane else self.pixel_loop()
        entry, plane = ("\n  ".join(self.blocks[block]) for block in ("entry", "plane"))
        declarations = "\n".join(self.declarations)
        return f"""
{declarations}
define void @sweep(ptr %frame, ptr %job, ptr %space, i64 %first, i64 %planes, i64 %lo, i64 %hi,
ptr %scratch, ptr %rows) #0 {{
entry:
  {entry}
  br label %plane
plane:
  %n.counter = phi i64 [0, %entry], [%n.next, %latch]
  %n = freeze i64 %n.counter
  {plane}
  {loop}
latch:
  %n.next = add nsw i64 %n, 1
  %again = icmp slt i64 %n.next, %planes
  br i1 %again, label %plane, label %done
done:
  ret void
}}
attributes #0 = {{ nounwind "reciprocal-estimates"="vec-sqrtf,!vec-divf" }}
"""
