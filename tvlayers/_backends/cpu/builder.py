"""Writes LLVM functions with Python's operators and `with` blocks for their loops."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from .layout import Frame, Job

FLAGS = "nsz contract"  # nothing that would let a NaN vanish
KERNEL = ("ptr",) * 3 + ("i64",) * 4 + ("ptr",) * 2  # the parameters of every pass: see `layout`


def real_type(item_bytes: int) -> str:
    return "float" if item_bytes == 4 else "double"


def literal(value: float, item_bytes: int) -> str:
    if item_bytes == 4:
        (value,) = struct.unpack("f", struct.pack("f", value))
    return f"{real_type(item_bytes)} 0x{struct.pack('>d', value).hex()}"


@dataclass(frozen=True)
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
        return self * -1

    def __lt__(self, other: Value | float) -> Value:
        return self._with("icmp slt" if self.type == "i64" else "fcmp olt", other, "i1")

    def __invert__(self) -> Value:
        return self._with("xor", 1)

    def as_real(self, kind: str) -> Value:
        cast = "fpext" if kind == "double" else "fptrunc"
        return self if kind == self.type else self.owner.let(kind, f"{cast} {self} to {kind}")

    def at_most(self, other: Value) -> Value:
        return self.owner.select(self < other, self, other)

    def at(self, index: Value | int, kind: str) -> Value:
        """Return the address so many items of that type further on."""
        index = index if isinstance(index, Value) else self.owner.constant(index)
        return self.owner.let("ptr", f"getelementptr {kind}, {self}, {index}")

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


class Function:
    def __init__(self, name: str, types: Sequence[str], item_bytes: int, vector_bytes: int) -> None:
        self.name, self.item_bytes, self.lanes = name, item_bytes, vector_bytes // item_bytes
        self.real = real_type(item_bytes)
        self.vector = f"<{self.lanes} x {self.real}>"
        self.parameters = [Value(self, kind, f"%a{n}") for n, kind in enumerate(types)]
        self._lines, self._block = ["entry:"], "entry"
        self.declarations: set[str] = set()

    def constant(self, value: float, kind: str = "i64") -> Value:
        if kind.startswith("i"):
            return Value(self, kind, str(int(value)))
        number = literal(value, self.item_bytes)
        return Value(self, kind, number.split()[1] if kind == self.real else f"splat ({number})")

    def do(self, code: str) -> None:
        self._lines.append(f"  {code}")

    def let(self, kind: str, code: str) -> Value:
        value = Value(self, kind, f"%v{len(self._lines)}")
        self.do(f"{value.name} = {code}")
        return value

    def call(self, function: str, *arguments: Value) -> None:
        self.do(f"call void {function}({', '.join(map(str, arguments))})")

    def select(self, condition: Value, chosen: Value, other: Value) -> Value:
        return self.let(chosen.type, f"select {condition}, {chosen}, {other}")

    def variable(self, kind: str) -> Variable:
        """Reserve a place on the stack. Only an optimised module keeps it in a register."""
        address = Value(self, "ptr", f"%s{len(self._lines)}")
        self._lines.insert(1, f"  {address.name} = alloca {kind}")  # outside every loop
        return Variable(address, kind)

    @contextmanager
    def repeat(self) -> Iterator[Callable[[Value], None]]:
        """Open a loop, and yield a function that leaves it unless a condition holds."""
        label = f"while{len(self._lines)}"

        def only_while(condition: Value) -> None:
            onwards = f"{label}.{len(self._lines)}"
            self.do(f"br {condition}, label %{onwards}, label %{label}.end")
            self._begin(onwards)

        self.do(f"br label %{label}")
        self._begin(label)
        yield only_while
        self.do(f"br label %{label}")
        self._begin(f"{label}.end")

    def _begin(self, block: str) -> None:
        self._lines.append(f"{block}:")
        self._block = block

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"if{len(self._lines)}"
        self.do(f"br {condition}, label %{label}, label %{label}.end")
        self._begin(label)
        yield
        self.do(f"br label %{label}.end")
        self._begin(f"{label}.end")

    @contextmanager
    def loop(self, start: Value | int, stop: Value, step: Value | int = 1) -> Iterator[Value]:
        first = start if isinstance(start, Value) else self.constant(start)
        with self.when(first < stop):
            label, before = f"for{len(self._lines)}", self._block
            self.do(f"br label %{label}")
            self._begin(label)
            index = self.let("i64", f"phi i64 [{first.name}, %{before}], [%{label}.i, %{label}.on]")
            yield index
            self.do(f"br label %{label}.on")
            self._begin(f"{label}.on")
            self.do(
                f"%{label}.i = add nsw {index}, {step.name if isinstance(step, Value) else step}"
            )
            self.do(
                f"br {Value(self, 'i64', f'%{label}.i') < stop}, label %{label}, label %{label}.end"
            )
            self._begin(f"{label}.end")

    def shuffle(self, a: Value, b: Value, picks: Sequence[int]) -> Value:
        order = ", ".join(f"i32 {n}" for n in picks)
        return self.let(self.vector, f"shufflevector {a}, {b}, <{self.lanes} x i32> <{order}>")

    def splat(self, number: Value) -> Value:
        first = self.let(self.vector, f"insertelement {self.vector} poison, {number}, i64 0")
        return self.shuffle(first, first, [0] * self.lanes)

    def lanes_below(self, first: Value, end: Value) -> Value:
        """Return which of the indices from `first` on lie below `end`."""
        kind = f"<{self.lanes} x i1>"
        function = f"{kind} @llvm.get.active.lane.mask.v{self.lanes}i1.i64"
        self.declarations.add(f"declare {function}(i64, i64)")
        return self.let(kind, f"call {function}({first}, {end})")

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
        return space.at(slot + plane * job.read(Job.PITCH_BYTES), "i8")

    def __str__(self) -> str:
        head = f"define void @{self.name}({', '.join(map(str, self.parameters))}) nounwind {{"
        return "\n".join([head, *self._lines, "  ret void", "}"])


def module(*functions: Function) -> str:
    declarations = sorted({line for function in functions for line in function.declarations})
    return "\n".join([*declarations, *map(str, functions)])
