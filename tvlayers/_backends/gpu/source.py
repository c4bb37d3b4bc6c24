"""What the Triton source of every kernel is written with.

Each program works on one plane, or on one of its `parts`. Sizes and strides are arguments, so a
binary serves every shape that has the same `Variant` and patch.
"""

from __future__ import annotations

import ast
import math
from collections import ChainMap
from collections.abc import Collection, Hashable, Iterable, Sequence
from itertools import count
from typing import NamedTuple

THREADS = 256  # of a program: the most at which each may have all 255 registers
VECTOR_BYTES = 16  # the most that a thread loads or stores at once
BARRIER = "tl.debug_barrier()"  # after it, a program's threads see each other's stores
SHARED = "shared"  # the address of the shared memory that assembly may use
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "less": "<"}
# tl.sum and tl.max are no builtins, and so would not run in an interpreter that is chosen late.
_COMBINERS = {"total": "tl.standard._sum_combine", "peak": "tl.standard._elementwise_max"}
NEUTRAL = {"total": 0.0, "peak": -math.inf}


class Variant(NamedTuple):
    """A variant is all that a kernel depends on beside what it computes."""

    real_bits: int
    index_bits: int  # of a place within a plane
    width: int = 1  # every row of every field starts at a multiple of so many values
    assembly: bool = False  # whether it is compiled for NVIDIA's GPUs, and so may hold PTX
    reorders: bool = False  # whether fields may be in the order of a cosine transform; see `Field`


def opaque_zero(x: str) -> str:
    """Return the sign of a 32-bit integer that is never negative, which no compiler can know.

    What depends on this zero is not worked out ahead of a loop in which x changes, and so is not
    held in registers throughout the loop.
    """
    return f"(({x}) >> 31)"


def most_alive(
    steps: Sequence[tuple[Hashable, Collection[Hashable]]], kept: Collection[Hashable]
) -> int:
    """Count the most values that code holds at once. A step is a value and its arguments."""
    alive, most = {value for value, _ in steps if value in kept}, 0
    for value, arguments in reversed(steps):
        most = max(most, len(alive))
        alive.discard(value)
        alive.update(arguments)
    return most


class Source:
    """Holds a function `kernel(*parameters, channels, parts, *spatial)` while it is written."""

    def __init__(self, dims: int, variant: Variant) -> None:
        self.variant = variant
        self.real, self.index = f"tl.float{variant.real_bits}", f"tl.int{variant.index_bits}"
        self.names = (f"v{number}" for number in count())
        self.parameters: list[str] = []
        self.functions: dict[str, str] = {}  # that the kernel calls, by their names
        self.shared_bytes = 0
        self.dims, self.top = dims, Scope(self, ChainMap())
        self.begin(self.top)

    def begin(self, body: Scope, zero: str = "0") -> None:
        """Make a block the `body`, and find the program's plane at its start.

        All that is found depends on `zero`, which may be an `opaque_zero`.
        """
        self.body, self.zero = body, zero
        self.sizes = [
            body.let(f"size{axis}.to({self.index}) + {zero}") for axis in range(self.dims)
        ]
        for name, code in {
            "pixels": " * ".join(self.sizes),
            "thread": f"tl.arange(0, {THREADS}) + {zero}",
            "program": f"tl.program_id(0) + {zero}",
            "number": "program // parts",
            "part": f"(program - number * parts).to({self.index})",
            "plane": "number.to(tl.int64)",
            "sample": "(number // channels).to(tl.int64)",
            "channel": "plane - sample * channels",
        }.items():
            body.variable(code, name)

    def pointer(self, name: str = "", kind: str = "") -> str:
        """Add a parameter that takes a tensor: of real numbers, unless its `kind` is given."""
        return self.integer(name, f"*{kind or f'fp{self.variant.real_bits}'}")

    def integer(self, name: str = "", kind: str = "i32") -> str:
        """Add a parameter that takes an integer."""
        name = name or f"p{len(self.parameters)}"
        self.parameters.append(f'{name}: "{kind}"')
        return name

    def text(self) -> str:
        sizes = (f'size{axis}: "i{self.variant.index_bits}"' for axis in range(len(self.sizes)))
        parameters = [*self.parameters, 'channels: "i32"', 'parts: "i32"', *sizes]
        kernel = _function("kernel", parameters, [*self._shared(), *self.top.lines])
        return "\n".join([*self.functions.values(), kernel])

    def _shared(self) -> list[str]:
        code = f"{{ .shared .align 16 .b8 exchanged[{self.shared_bytes}]; mov.u32 $0, exchanged; }}"
        call = f'tl.inline_asm_elementwise("{code}", "=r", [], tl.int32, False, 1)'
        return [f"{SHARED} = {call}"] if self.shared_bytes else []


def _function(name: str, parameters: Iterable[str], lines: Iterable[str]) -> str:
    return "\n    ".join([f"def {name}({', '.join(parameters)}):", *lines]) + "\n"


class Scope:
    """Holds straight code, in which no expression is computed twice.

    What is added to a block while a `nested` one is being written comes before that one.
    """

    def __init__(self, source: Source, known: ChainMap[str, str]) -> None:
        self.source, self.known = source, known
        self.lines: list[str] = []
        self.own: set[str] = set()  # the names that are first assigned in it

    def nested(self) -> Scope:
        return Scope(self.source, self.known.new_child())

    def branch(self, condition: str, inner: Scope) -> None:
        self.lines += [f"if {condition}:", *(f"    {line}" for line in inner.lines)]
        self.own |= inner.own

    def loop(self, head: str, inner: Scope) -> None:
        """Append a loop, whose body becomes a function.

        Triton reads a loop's body twice, so eight times within three loops, but a function once.
        """
        functions = self.source.functions
        used = [x for x in ast.walk(ast.parse("\n".join(inner.lines))) if isinstance(x, ast.Name)]
        given = sorted({x.id for x in used} - {*inner.own, *functions, "tl", "range", "float"})
        changed = ", ".join(sorted({x.id for x in used if type(x.ctx) is ast.Store} - inner.own))
        name = f"body{len(functions)}"
        functions[name] = _function(name, given, [*inner.lines, f"return {changed}"])
        call = f"{name}({', '.join(given)})"
        self.lines += [f"{head}:", f"    {changed} = {call}" if changed else f"    {call}"]

    def name(self) -> str:
        """Return a new name, such as for a loop's counter."""
        self.own.add(name := next(self.source.names))
        return name

    def variable(self, code: str, name: str = "") -> str:
        """Return a new name, which may be assigned again."""
        self.own.add(name := name or self.name())
        self.lines.append(f"{name} = {code}")
        return name

    def let(self, code: str) -> str:
        if code not in self.known:
            self.known[code] = self.variable(code)
        return self.known[code]

    def variables(self, code: str, count: int) -> list[str]:
        """Return new names for the values in a tuple."""
        names = [self.name() for _ in range(count)]
        self.lines.append(f"{', '.join(names)}, = {code}")
        return names

    def let_all(self, code: str, count: int) -> list[str]:
        if code not in self.known:
            self.known[code] = " ".join(self.variables(code, count))
        return self.known[code].split()

    def constant(self, value: float, *shape: int) -> str:
        """Return a typed constant, as Triton rounds a bare literal to float32."""
        literal = repr(value) if math.isfinite(value) else f'float("{value}")'
        return self.let(f"tl.full({[*shape]}, {literal}, {self.source.real})")

    def per_thread(self, x: str) -> str:
        """Return a value that may be uniform as one number for each thread."""
        return self.let(f"tl.broadcast_to({x}, [{THREADS}])")

    def operation(self, op: str, args: Sequence[str]) -> str:
        """Write one of a graph's pointwise operations."""
        match op, args:
            case "neg", [x]:
                return self.let(f"-{x}")
            case (("sqrt" | "log" | "exp" | "floor"), [x]):
                return self.let(f"tl.{op}({x})")
            case "rsqrt", [x] if self.source.real == "tl.float32":
                return self.let(f"tl.rsqrt({x})")
            case "rsqrt", [x]:
                return self.let(f"{self.constant(1.0)} / tl.sqrt({x})")
            case "where", [condition, a, b]:  # never tl.maximum, which would lose a NaN
                return self.let(f"tl.where({condition}, {a}, {b})")
        return self.let(f"{args[0]} {_INFIX[op]} {args[1]}")

    def reduced(self, op: str, x: str) -> str:
        """Return the total or the peak along the first axis."""
        return self.let(f"tl.reduce({x}, 0, {_COMBINERS[op]})")

    def chosen(self, which: str, options: Sequence[str]) -> str:
        """Return the option of that number."""
        found = options[0]
        for number, option in enumerate(options[1:], start=1):
            found = self.let(f"tl.where({self.let(f'{which} == {number}')}, {option}, {found})")
        return found

    def is_at(self, coordinate: str, size: str, index: int) -> str:
        """Return whether a coordinate is that index of an axis. A negative one is from the end."""
        edge = self.source.body.let(f"{size} - {-index}") if index < 0 else index
        return self.let(f"{coordinate} == {edge}")


class Point:
    """Holds the flat index of a pixel on a grid, and finds its neighbours.

    Coordinates wrap round. That is the periodic boundary, and on any other grid the drops discard
    what wrapped. So every neighbour lies within the plane.
    """

    def __init__(
        self, block: Scope, sizes: Sequence[str], place: str, centre: Sequence[str] = ()
    ) -> None:
        self.block, self.sizes, self.place, self.centre = block, sizes, place, list(centre)
        if not centre:
            for size in reversed(sizes[1:]):
                rest, place = place, block.let(f"{place} // {size}")
                self.centre.insert(0, block.let(f"{rest} - {place} * {size}"))
            self.centre.insert(0, place)

    def coordinate(self, axis: int, steps: int) -> str:
        """Move a coordinate one step at a time, as an axis may be shorter than the stencil."""
        let, size, at = self.block.let, self.sizes[axis], self.centre[axis]
        for _ in range(steps):
            ahead = let(f"{at} + 1")
            at = let(f"tl.where({ahead} == {size}, 0, {ahead})")
        for _ in range(-steps):
            at = let(f"tl.where({at} == 0, {size}, {at}) - 1")
        return at

    def at(self, coordinates: Sequence[str]) -> str:
        """Return the flat index of the pixel with these coordinates."""
        let, place = self.block.let, self.place
        for axis, (start, end) in enumerate(zip(self.centre, coordinates, strict=True)):
            if start != end:
                distance = let(" * ".join([f"({end} - {start})", *self.sizes[axis + 1 :]]))
                place = let(f"{place} + {distance}")
        return place

    def neighbour(self, offset: Sequence[int]) -> str:
        return self.at([self.coordinate(axis, steps) for axis, steps in enumerate(offset)])


class Chunks:
    """Holds a loop in which a program takes its share of some `count` items, one per thread."""

    def __init__(self, outer: Scope, count: str = "pixels") -> None:
        self.outer, self.body, self.count = outer, outer.nested(), count
        self._start = outer.name()
        threads = outer.let(f"thread.to({outer.source.index})")
        self.lane = self.body.let(f"{threads} + {self._start}")
        self.inside = self.body.let(f"{self.lane} < {count}")

    def point(self, sizes: Sequence[str] = ()) -> Point:
        """Return each thread's item on a grid, or its pixel. Spare threads repeat the last one."""
        place = self.body.let(f"tl.minimum({self.lane}, {self.count} - 1)")
        return Point(self.body, sizes or self.outer.source.sizes, place)

    def store(self, address: str, value: str) -> None:
        self.body.lines.append(f"tl.store({address}, {value}, {self.inside})")

    def close(self) -> None:
        steps = f"part * {THREADS}, {self.count}, parts.to(part.dtype) * {THREADS}"
        self.outer.loop(f"for {self._start} in range({steps})", self.body)
