"""Writes LLVM functions with Python's operators and `with` blocks for their loops.

All of the CPU's machine code is written with this module.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

from .layout import Frame, Job

FLAGS = "nsz contract"  # nothing that would let a NaN vanish
KERNEL = ("ptr",) * 3 + ("i64",) * 4 + ("ptr",) * 2  # the parameters of every pass: see `layout`
# The hardware's estimate of a reciprocal root may be used where the flags of an operation allow it.
_ATTRIBUTES = 'nounwind "reciprocal-estimates"="vec-sqrtf,!vec-divf"'
_NAME = re.compile(r"%v\d+")


def _real_type(item_bytes: int) -> str:
    return "float" if item_bytes == 4 else "double"


def _literal(value: float, item_bytes: int) -> str:
    if item_bytes == 4:
        (value,) = struct.unpack("f", struct.pack("f", value))
    return f"{_real_type(item_bytes)} 0x{struct.pack('>d', value).hex()}"


@dataclass(slots=True, eq=False)
class Value:
    """A value is an integer, an address, a real number or a vector of them."""

    owner: Function
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def _with(self, op: str, other: Value | float, result: str | None = None) -> Value:
        if not isinstance(other, Value):
            other = self.owner.constant(other, self.type)
        return self.owner.let(result or self.type, f"{op} {self}, {other.name}")

    def _arithmetic(self, op: str, other: Value | float) -> Value:
        return self._with(op if self.type == "i64" else f"f{op} {FLAGS}", other)

    def __add__(self, other: Value | float) -> Value:
        return self._arithmetic("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._arithmetic("sub", other)

    def __mul__(self, other: Value | float) -> Value:
        return self._arithmetic("mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self._arithmetic("div", other)

    def __floordiv__(self, other: Value | int) -> Value:
        return self._with("udiv", other)

    def __mod__(self, other: Value | int) -> Value:
        return self._with("urem", other)

    def __neg__(self) -> Value:
        if self.type == "i64":
            return self * -1
        return self.owner.let(self.type, f"fneg {FLAGS} {self}")

    def __and__(self, other: Value | int) -> Value:
        return self._with("and", other)

    def __or__(self, other: Value | int) -> Value:
        return self._with("or", other)

    def __invert__(self) -> Value:
        return self._with("xor", 1)

    def __lt__(self, other: Value | float) -> Value:
        return self._compared("icmp slt" if self.type == "i64" else "fcmp olt", other)

    def differs_from(self, other: Value | int) -> Value:
        return self._compared("icmp ne", other)

    def _compared(self, op: str, other: Value | float) -> Value:
        is_vector = self.type.startswith("<")
        return self._with(op, other, f"<{self.owner.lanes} x i1>" if is_vector else "i1")

    def as_real(self, kind: str) -> Value:
        cast = "sitofp" if self.type == "i64" else "fpext" if kind == "double" else "fptrunc"
        return self if kind == self.type else self.owner.let(kind, f"{cast} {self} to {kind}")

    def widened(self) -> Value:
        """Return a vector of bytes as integers of the size of the reals."""
        kind = f"<{self.owner.lanes} x i{8 * self.owner.item_bytes}>"
        return self.owner.let(kind, f"zext {self} to {kind}")

    def at_most(self, other: Value) -> Value:
        return self.owner.select(self < other, self, other)

    def at(self, index: Value | int, kind: str) -> Value:
        """Return the address so many items of that type further on."""
        if index == 0:
            return self
        steps = index.name if isinstance(index, Value) else int(index)
        return self.owner.let("ptr", f"getelementptr {kind}, ptr {self.name}, i64 {steps}")

    def read(self, index: Value | int = 0, kind: str = "i64") -> Value:
        return self.owner.let(kind, f"load {kind}, {self.at(index, kind)}, align 4")

    def write(self, index: Value | int, value: Value) -> None:
        self.owner.do(f"store {value}, {self.at(index, value.type)}, align 4")

    def take(self, index: int) -> Value:
        """Count up a word that threads share, and return what it was."""
        return self.owner.let("i64", f"atomicrmw add {self.at(index, 'i64')}, i64 1 monotonic")


@dataclass(frozen=True)
class Variable:
    address: Value
    type: str

    def get(self) -> Value:
        return self.address.read(0, self.type)

    def set(self, value: Value) -> None:
        self.address.write(0, value)


@dataclass
class _Nest:
    """The code within one loop, or outside all of them."""

    lines: list[str] = field(default_factory=list)
    carried: list[tuple[Value, Value, Value]] = field(default_factory=list)  # name, first, next


class Function:
    """A function under construction.

    With `hoists`, each value is computed once, and outside the loops that it does not depend on.
    That spares the time of LLVM's optimiser. Such a function must have no branches but its
    `nonempty_loop`s, and must not read what it has written.
    """

    def __init__(
        self,
        name: str,
        types: Sequence[str],
        item_bytes: int,
        vector_bytes: int,
        hoists: bool = False,
    ) -> None:
        self.name, self.item_bytes, self.lanes = name, item_bytes, vector_bytes // item_bytes
        self.real = _real_type(item_bytes)
        self.vector = f"<{self.lanes} x {self.real}>"
        self.parameters = [Value(self, kind, f"%a{n}") for n, kind in enumerate(types)]
        self.declarations: set[str] = set()
        self._hoists, self._numbers = hoists, count()
        self._nests, self._block = [_Nest()], "entry"
        self._depths: dict[str, int] = {}  # of the nest in which each value is defined
        self._known: dict[str, Value] = {}  # by their code, if it `hoists`

    def constant(self, value: float, kind: str = "i64") -> Value:
        item = kind.strip(">").rpartition(" ")[2]
        text = f"{item} {int(value)}" if item[0] == "i" else _literal(value, self.item_bytes)
        return Value(self, kind, text.split()[1] if kind == item else f"splat ({text})")

    def do(self, code: str) -> None:
        self._nests[-1].lines.append(f"  {code}")

    def let(self, kind: str, code: str) -> Value:
        if code in self._known:
            return self._known[code]
        depth = len(self._nests) - 1
        if self._hoists:
            depth = min(depth, max(map(self._depths.__getitem__, _NAME.findall(code)), default=0))
        value = self._new(kind, depth)
        if self._hoists:
            self._known[code] = value
        self._nests[depth].lines.append(f"  {value.name} = {code}")
        return value

    def _new(self, kind: str, depth: int) -> Value:
        name = f"%v{next(self._numbers)}"
        self._depths[name] = depth
        return Value(self, kind, name)

    def call(self, function: str, *arguments: Value) -> None:
        self.do(f"call void {function}({', '.join(map(str, arguments))})")

    def select(self, condition: Value, chosen: Value, other: Value) -> Value:
        return self.let(chosen.type, f"select {condition}, {chosen}, {other}")

    def variable(self, kind: str) -> Variable:
        """Reserve a place on the stack. Only an optimised module keeps it in a register."""
        address = self._new("ptr", 0)
        self._nests[0].lines.insert(0, f"  {address.name} = alloca {kind}")
        return Variable(address, kind)

    @contextmanager
    def repeat(self) -> Iterator[Callable[[Value], None]]:
        """Open a loop, and yield a function that leaves it unless a condition holds."""
        label = f"while{next(self._numbers)}"

        def only_while(condition: Value) -> None:
            onwards = f"{label}.{next(self._numbers)}"
            self.do(f"br {condition}, label %{onwards}, label %{label}.end")
            self._begin(onwards)

        self.do(f"br label %{label}")
        self._begin(label)
        yield only_while
        self.do(f"br label %{label}")
        self._begin(f"{label}.end")

    def _begin(self, block: str) -> None:
        self._nests[-1].lines.append(f"{block}:")
        self._block = block

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"if{next(self._numbers)}"
        self.do(f"br {condition}, label %{label}, label %{label}.end")
        self._begin(label)
        yield
        self.do(f"br label %{label}.end")
        self._begin(f"{label}.end")

    @contextmanager
    def loop(self, start: Value | int, stop: Value, step: Value | int = 1) -> Iterator[Value]:
        first = start if isinstance(start, Value) else self.constant(start)
        with self.when(first < stop), self.nonempty_loop(first, stop, step) as index:
            yield index

    @contextmanager
    def nonempty_loop(
        self, start: Value | int, stop: Value, step: Value | int = 1
    ) -> Iterator[Value]:
        """Open a loop that runs at least once, so the values of its last pass stay readable."""
        label, before = f"for{next(self._numbers)}", self._block
        self._nests.append(_Nest())
        self._block = label
        index, carry = self.carried(start if isinstance(start, Value) else self.constant(start))
        if self._hoists:
            # This hides the index from LLVM's strength reduction, which would take three quarters
            # of the compile time, to save few cycles.
            index = self.let("i64", f"freeze {index}")
        yield index
        following = index._with("add nsw", step)
        carry(following)
        self.do(f"br {following < stop}, label %{label}, label %{label}.end")
        nest = self._nests.pop()
        self.do(f"br label %{label}")
        self._nests[-1].lines.append(f"{label}:")
        for x, first, later in nest.carried:
            sources = f"[{first.name}, %{before}], [{later.name}, %{self._block}]"
            self.do(f"{x.name} = phi {x.type} {sources}")
        self._nests[-1].lines += nest.lines
        self._begin(f"{label}.end")

    def carried(self, first: Value) -> tuple[Value, Callable[[Value], None]]:
        """Return a value of the current loop, and a function that sets it for the next pass."""
        value, nest = self._new(first.type, len(self._nests) - 1), self._nests[-1]
        return value, lambda later: nest.carried.append((value, first, later))

    def intrinsic(self, name: str, x: Value, flags: str = "") -> Value:
        """Apply one of LLVM's functions to each lane of a vector."""
        function = f"{self.vector} @llvm.{name}.v{self.lanes}f{8 * self.item_bytes}"
        self.declarations.add(f"declare {function}({self.vector})")
        return self.let(self.vector, f"call {flags} {function}({x})")

    def reduced(self, op: str, x: Value) -> Value:
        """Return the "total" or the "peak" of a vector's lanes."""
        name, flags = ("fadd", "reassoc") if op == "total" else ("fmax", "nnan")
        arguments = [self.constant(-0.0, self.real), x] if op == "total" else [x]
        function = f"{self.real} @llvm.vector.reduce.{name}.v{self.lanes}f{8 * self.item_bytes}"
        self.declarations.add(f"declare {function}({', '.join(a.type for a in arguments)})")
        return self.let(self.real, f"call {flags} {function}({', '.join(map(str, arguments))})")

    def shuffle(self, a: Value, b: Value, picks: Sequence[int]) -> Value:
        order = ", ".join(f"i32 {n}" for n in picks)
        return self.let(a.type, f"shufflevector {a}, {b}, <{self.lanes} x i32> <{order}>")

    def splat(self, number: Value) -> Value:
        kind = f"<{self.lanes} x {number.type}>"
        first = self.let(kind, f"insertelement {kind} poison, {number}, i64 0")
        return self.shuffle(first, first, [0] * self.lanes)

    def lanes_below(self, first: Value, end: Value) -> Value:
        """Return which of the indices from `first` on lie below `end`."""
        left = self.let("i32", f"trunc {(end - first).at_most(self.constant(self.lanes))} to i32")
        places = ", ".join(f"i32 {n}" for n in range(self.lanes))
        return self.let(f"<{self.lanes} x i1>", f"icmp sgt {self.splat(left)}, <{places}>")

    def load(self, address: Value, mask: Value | None = None) -> Value:
        """Load a vector, with zeros outside the mask."""
        if mask is None:
            return address.read(0, self.vector)
        function = f"{self.vector} @llvm.masked.load.v{self.lanes}f{8 * self.item_bytes}.p0"
        self.declarations.add(f"declare {function}(ptr, i32, {mask.type}, {self.vector})")
        zeros = self.constant(0, self.vector)
        return self.let(self.vector, f"call {function}({address}, i32 4, {mask}, {zeros})")

    def store(self, address: Value, value: Value, mask: Value | None = None) -> None:
        if mask is None:
            return address.write(0, value)
        function = f"@llvm.masked.store.v{self.lanes}f{8 * self.item_bytes}.p0"
        self.declarations.add(f"declare void {function}({self.vector}, ptr, i32, {mask.type})")
        self.call(function, value, address, self.constant(4, "i32"), mask)

    def plane_of(self, operand: int, plane: Value) -> Value:
        """Return the address of one plane of a slot that the pass's frame names."""
        frame, job, space = self.parameters[:3]
        slot = frame.read(Frame.OPERANDS + operand) * job.read(Job.SLOT_BYTES)
        return space.at(slot, "i8").at(plane * job.read(Job.PITCH_BYTES), "i8")

    def __str__(self) -> str:
        parameters = ", ".join(map(str, self.parameters))
        head = f"define void @{self.name}({parameters}) {_ATTRIBUTES} {{"
        return "\n".join([head, "entry:", *self._nests[0].lines, "  ret void", "}"])


def module(*functions: Function) -> str:
    declarations = sorted({line for function in functions for line in function.declarations})
    return "\n".join([*declarations, *map(str, functions)])
