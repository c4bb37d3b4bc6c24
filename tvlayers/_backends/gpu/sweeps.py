"""Writes the Triton source of one stage.

The pixels of all planes form one flat range, so that small images fill the programs too. A
neighbour's coordinates wrap round within its plane: that is the periodic boundary, and on any other
grid the drops discard what wrapped. So no load needs a mask.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from itertools import count
from typing import NamedTuple

from ..._ir.expr import Expr
from ..stages import Instruction, Offset, Stage
from .fusion import Loop, as_loop, loads

BLOCK = 128  # pixels per program
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<"}

Held = Mapping[tuple[int, Offset], str]  # loads that are variables, not memory


class Variant(NamedTuple):
    """A variant is all that a kernel depends on beside its stage. Sizes are arguments."""

    real_bits: int
    index_bits: int
    skips: bool = False  # whether programs return at once if their planes have another status


def emit(stage: Stage, variant: Variant, layouts: tuple[int, ...] = ()) -> str:
    """Return a function `sweep(*reads, *writes, *uniforms, iteration, pixels, *spatial)`.

    Reads and writes are fields of `pixels` values, contiguous unless `layouts` has an entry other
    than zero for them: see `_Block.cell`. There is a write for each of the stage's results, and the
    caller does the reductions. A uniform has one value per plane. A variant that skips takes the
    planes' `statuses` and the wanted `status` after the iteration.
    """
    kernel = Source(len(stage.reach), variant, stage.uniforms, dict(enumerate(layouts)))
    body, centre = kernel.body, (0,) * kernel.dims
    if variant.skips:
        kernel.skip_other_planes()
    if loop := as_loop(stage):
        results = body.evaluate(loop.outer, kernel.gather(loop))
    else:
        results = body.evaluate(stage, {})
    # After all the loads: a write may be the same buffer as an unshifted read.
    for n, result in enumerate(results):
        cell = body.cell(len(stage.reads) + n, centre)
        body.lines.append(f"tl.store(write{n} + {cell}, {result}, inside)")

    groups = {"read": stage.reads, "write": stage.results, "uniform": stage.uniforms}
    parameters = [f"{kind}{n}" for kind, items in groups.items() for n in range(len(items))]
    skipping = ["statuses", "status: tl.int32"] if variant.skips else []
    return kernel.function([*parameters, "iteration: tl.int32", *skipping])


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


class Source:
    """Holds the code of a kernel that is the same for a pixel and its neighbours."""

    def __init__(
        self,
        dims: int,
        variant: Variant,
        uniforms: tuple[Expr, ...] = (),
        layouts: Mapping[int, int] | None = None,
    ) -> None:
        self.uniforms, self.dims, self.layouts = uniforms, dims, layouts or {}
        self.real, self.index = f"tl.float{variant.real_bits}", f"tl.int{variant.index_bits}"
        self.names = (f"v{number}" for number in count())
        self.body = body = _Block(self)
        body.lines += [
            f"lane = tl.program_id(0).to({self.index}) * {BLOCK} + tl.arange(0, {BLOCK})",
            "inside = lane < pixels",
            "pixel = tl.where(inside, lane, pixels - 1)",  # spare lanes repeat the last pixel
        ]
        self.sizes = [body.let(f"size{axis}.to({self.index})") for axis in range(self.dims)]
        self.plane = "pixel"
        for size in reversed(self.sizes):
            rest, self.plane = self.plane, body.let(f"{self.plane} // {size}")
            body.centre.insert(0, body.let(f"{rest} - {self.plane} * {size}"))

    def function(self, parameters: list[str]) -> str:
        sizes = (
            f"{name}: {self.index}" for name in ("pixels", *(f"size{a}" for a in range(self.dims)))
        )
        head = f"def sweep({', '.join([*parameters, *sizes])}):"
        return "\n".join([head, *_indented(self.body.lines), ""])

    def skip_other_planes(self) -> None:
        """End a program that lies in one or two planes, if neither has the wanted status."""
        area = " * ".join(self.sizes)
        self.body.lines += [
            f"start = tl.program_id(0).to({self.index}) * {BLOCK}",
            f"low = start // ({area})",
            f"high = (tl.minimum(start + {BLOCK}, pixels) - 1) // ({area})",
            "idle = (tl.load(statuses + low) != status) & (tl.load(statuses + high) != status)",
            "if idle & (high - low < 2):",
            "    return",
        ]

    def constant(self, value: float) -> str:
        """Return a typed constant, as Triton rounds a bare literal to float32."""
        literal = repr(value) if math.isfinite(value) else f'float("{value}")'
        return self.body.let(f"tl.full([{BLOCK}], {literal}, {self.real})")

    def gather(self, loop: Loop) -> Held:
        """Evaluate the inner stage at each neighbour, and keep what the outer one loads."""
        first = len(loop.inner.reads)
        held = {load: next(self.names) for load in loads(loop.outer) if load[0] >= first}
        offsets = sorted({offset for _, offset in held})
        body, turn = self.body, _Block(self)
        for axis in range(self.dims):
            coordinate = body.centre[axis]
            for steps in sorted({offset[axis] for offset in offsets} - {0}):
                turns = [f"(turn == {n})" for n, o in enumerate(offsets) if o[axis] == steps]
                there = body.coordinate(axis, steps)
                coordinate = turn.let(f"tl.where({' | '.join(turns)}, {there}, {coordinate})")
            turn.centre.append(coordinate)
            turn.pixel = turn.moved(turn.pixel, axis, body.centre[axis], coordinate)
        results = turn.evaluate(loop.inner, {})
        zero = self.constant(0.0)
        for (read, offset), name in held.items():
            body.lines.append(f"{name} = {zero}")
            now = f"turn == {offsets.index(offset)}"
            turn.lines.append(f"{name} = tl.where({now}, {results[read - first]}, {name})")
        body.lines += [f"for turn in range({len(offsets)}):", *_indented(turn.lines)]
        return held


class _Block:
    """Holds straight code about the pixel of flat index `pixel` and coordinates `centre`."""

    def __init__(self, kernel: Source) -> None:
        self.kernel, self.pixel = kernel, "pixel"
        self.centre: list[str] = []
        self.lines: list[str] = []
        self.known: dict[str, str] = {}

    def let(self, code: str) -> str:
        if code not in self.known:
            self.known[code] = next(self.kernel.names)
            self.lines.append(f"{self.known[code]} = {code}")
        return self.known[code]

    def coordinate(self, axis: int, steps: int) -> str:
        """Move a coordinate one step at a time, as an axis may be shorter than the stencil."""
        size, at = self.kernel.sizes[axis], self.centre[axis]
        for _ in range(steps):
            ahead = self.let(f"{at} + 1")
            at = self.let(f"tl.where({ahead} == {size}, 0, {ahead})")
        for _ in range(-steps):
            at = self.let(f"tl.where({at} == 0, {size}, {at}) - 1")
        return at

    def moved(self, place: str, axis: int, start: str, end: str) -> str:
        """Return the flat index after one coordinate has changed."""
        if start == end:
            return place
        distance = self.let(f"{end} - {start}")
        if later := self.kernel.sizes[axis + 1 :]:
            distance = self.let(f"{distance} * {self.kernel.body.let(' * '.join(later))}")
        return self.let(f"{place} + {distance}")

    def neighbour(self, offset: Offset) -> str:
        place = self.pixel
        for axis, steps in enumerate(offset):
            place = self.moved(place, axis, self.centre[axis], self.coordinate(axis, steps))
        return place

    def cell(self, operand: int, offset: Offset) -> str:
        """Return where a field holds that neighbour.

        A layout above zero means Makhoul's order, evens and then odds backwards, with that stride.
        """
        if not (stride := self.kernel.layouts.get(operand)):
            return self.neighbour(offset)
        place = self.kernel.plane
        for axis, size in enumerate(self.kernel.sizes):
            at = self.coordinate(axis, offset[axis])
            at = self.let(f"tl.where(({at} & 1) == 0, {at} >> 1, {size} - 1 - ({at} >> 1))")
            place = self.let(f"{place} * {size} + {at}")
        return " + ".join([place] * stride)  # added to the pointer in turn, which cannot overflow

    def evaluate(self, stage: Stage, held: Held) -> list[str]:
        """Write the stage's instructions, and return the names of its results."""
        names: list[str] = []
        for each in stage.instructions:
            if each.op == "load" and each.attr in held:
                names.append(held[each.attr])
            else:
                block = self.kernel.body if each.uniform else self
                names.append(block.instruction(stage, each, [names[arg] for arg in each.args]))
        return [names[result] for result in stage.results]

    def instruction(self, stage: Stage, instruction: Instruction, args: list[str]) -> str:
        op, _, attr, _ = instruction
        kernel = self.kernel
        match op, args:
            case "const", []:
                return kernel.constant(attr)
            case "iteration", []:
                return self.let(f"tl.broadcast_to(iteration.to({kernel.real}), [{BLOCK}])")
            case "uniform", []:
                number = kernel.uniforms.index(stage.uniforms[attr])
                return self.let(f"tl.load(uniform{number} + {kernel.plane})")
            case "load", []:
                return self.let(f"tl.load(read{attr[0]} + {self.cell(*attr)})")
            case "drop", [x]:
                axis, index, offset = attr
                edge = kernel.body.let(f"{kernel.sizes[axis]} - {-index}") if index < 0 else index
                at_edge = self.let(f"{self.coordinate(axis, offset[axis])} == {edge}")
                return self.let(f"tl.where({at_edge}, {kernel.constant(0.0)}, {x})")
            case "neg", [x]:
                return self.let(f"-{x}")
            case (("sqrt" | "log" | "exp" | "floor"), [x]):
                return self.let(f"tl.{op}({x})")
            case "rsqrt", [x] if kernel.real == "tl.float32":
                return self.let(f"tl.rsqrt({x})")
            case "rsqrt", [x]:
                return self.let(f"{kernel.constant(1.0)} / tl.sqrt({x})")
            case "where", [condition, a, b]:  # never tl.maximum, which would lose a NaN
                return self.let(f"tl.where({condition}, {a}, {b})")
        return self.let(f"{args[0]} {_INFIX[op]} {args[1]}")
