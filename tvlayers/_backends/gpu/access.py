"""Writes the code with which threads load and store vectors, and hand values to each other.

Triton's own operations do that on every target. For NVIDIA's GPUs it is written in assembly, for
two reasons. Triton searches the whole kernel for the layout of each access, which takes most of the
time to compile a tile. And its gather needs two barriers, and moves one value at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from .source import BARRIER, SHARED, THREADS, VECTOR_BYTES, Scope

# One exchange moves at most this much, so that two and Triton's reductions fit a program's 48 KiB.
EXCHANGED_BYTES = 20 << 10


class Wanted(NamedTuple):
    """This is the value that a variable has in another thread."""

    thread: str
    variable: str


class Access(ABC):
    """Writes the accesses of one block. An address must be a multiple of its vector's size."""

    def __init__(self, block: Scope) -> None:
        self.block, self.size = block, block.source.variant.real_bits // 8

    @abstractmethod
    def load(self, address: str, width: int = 1, mask: str = "") -> list[str]:
        """Return so many adjacent values for each thread."""

    @abstractmethod
    def store(self, address: str, values: Sequence[str], mask: str) -> None:
        """Store adjacent values, which may be uniform."""

    def exchange(self, wanted: Sequence[Wanted]) -> list[str]:
        """Return values from other threads. All threads must do so together."""
        most = EXCHANGED_BYTES // (THREADS * self.size)
        parts = (wanted[start : start + most] for start in range(0, len(wanted), most))
        return [x for part in parts for x in self._exchange(part)]

    @abstractmethod
    def _exchange(self, wanted: Sequence[Wanted]) -> list[str]: ...

    @abstractmethod
    def finish(self) -> None:
        """Make it safe for any block to exchange values next, this one included."""


def access(block: Scope) -> Access:
    return _InAssembly(block) if block.source.variant.assembly else _InTriton(block)


class _InTriton(Access):
    """Each thread keeps its values in its own registers while tensors are joined and split."""

    def load(self, address: str, width: int = 1, mask: str = "") -> list[str]:
        found = self.block.let(f"tl.load({self._vectors(address, width, mask)})")
        return self._columns(found, width)

    def store(self, address: str, values: Sequence[str], mask: str) -> None:
        whole = self._side_by_side([*map(self.block.per_thread, values)])
        self.block.lines.append(
            f"tl.store({self._vectors(address, len(values), mask)}, value={whole})"
        )

    def _exchange(self, wanted: Sequence[Wanted]) -> list[str]:
        """The gather is flat, as Triton would move any other into single warps first."""
        rows = 1 << (len(wanted) - 1).bit_length()  # a tensor's size is a power of two
        threads, variables = zip(*[*wanted, *wanted][:rows], strict=True)
        places = [self.block.let(f"{x} + {row * THREADS}") for row, x in enumerate(threads)]
        flat = (
            f"tl.reshape(tl.trans({self._side_by_side(x)}, 1, 0), [{rows * THREADS}])"
            for x in (variables, places)
        )
        found = f"tl.reshape(tl.gather({', '.join(flat)}, 0), [{rows}, {THREADS}])"
        return self._columns(f"tl.trans({found}, 1, 0)", rows)[: len(wanted)]

    def finish(self) -> None:
        """Triton places the barriers of its gathers itself."""

    def _vectors(self, address: str, width: int, mask: str) -> str:
        """Return the addresses and the mask as arguments, with a row for each thread."""
        size = width * self.size
        found = f"tl.multiple_of(({address})[:, None] + tl.arange(0, {width}), [{size}, {size}])"
        return f"{found}, mask={mask}[:, None]" if mask else found

    def _side_by_side(self, values: Sequence[str]) -> str:
        """Return a power of two of values as a tensor of shape (threads, values)."""
        shape = [THREADS, len(values)]
        while half := len(values) // 2:
            pairs = zip(values[:half], values[half:], strict=True)
            values = [self.block.let(f"tl.join({a}, {b})") for a, b in pairs]
        return self.block.let(f"tl.reshape({values[0]}, {shape})")

    def _columns(self, x: str, count: int) -> list[str]:
        """Undo `_side_by_side`."""
        found = [self.block.let(f"tl.reshape({x}, {[THREADS, *[2] * (count.bit_length() - 1)]})")]
        while len(found) < count:
            halves = [self.block.let_all(f"tl.split({each})", 2) for each in found]
            found = [pair[half] for half in (0, 1) for pair in halves]
        return found


class _InAssembly(Access):
    """Exchanges use two buffers in turn, so that each needs only one barrier."""

    def __init__(self, block: Scope) -> None:
        super().__init__(block)
        self.buffer, self.real = 0, "f" if self.size == 4 else "d"

    def load(self, address: str, width: int = 1, mask: str = "") -> list[str]:
        return self.block.let_all(
            self._load("global", self._global(address), 0, width, mask), width
        )

    def store(self, address: str, values: Sequence[str], mask: str) -> None:
        self._store("global", self._global(address), 0, values, mask)

    def _exchange(self, wanted: Sequence[Wanted]) -> list[str]:
        block, found, loads = self.block, dict[Wanted, str](), []
        offset = self.buffer * EXCHANGED_BYTES
        for vector in self._in_vectors(wanted):
            size = len(vector) * self.size
            mine, theirs = (
                block.let(f"{SHARED} + {x} * {size}") for x in ("thread", vector[0].thread)
            )
            self._store("shared", mine, offset, [each.variable for each in vector])
            loads.append((vector, self._load("shared", theirs, offset, len(vector))))
            offset += THREADS * size
        block.source.shared_bytes = max(block.source.shared_bytes, offset)
        block.lines.append(BARRIER)
        for vector, code in loads:
            found |= zip(vector, block.variables(code, len(vector)), strict=True)
        self.buffer = 1 - self.buffer
        return [found[each] for each in wanted]

    def finish(self) -> None:
        if self.buffer:  # threads may still be reading the first buffer, which comes next
            self.block.lines.append(BARRIER)
        self.buffer = 0

    def _in_vectors(self, wanted: Sequence[Wanted]) -> Iterator[list[Wanted]]:
        for _, group in groupby(sorted(wanted), lambda each: each.thread):
            left, width = list(group), VECTOR_BYTES // self.size
            while left:
                if len(left) < width:
                    width //= 2
                else:
                    yield left[:width]
                    left = left[width:]

    def _global(self, address: str) -> str:
        return self.block.let(f"({address}).to(tl.int64)")

    def _load(self, space: str, address: str, offset: int, width: int, mask: str = "") -> str:
        values = [f"${n}" for n in range(width)]
        code = f"ld.{space}.{self._kind(width)} {{{', '.join(values)}}}, [${width}+{offset}];"
        if mask:  # a register that may stay unwritten would count as live from the kernel's start
            zeros = "".join(f"mov.b{8 * self.size} {x}, 0; " for x in values)
            code = f"{zeros}@${width + 1} {code}"
        results = [(f"=&{self.real}", self.block.source.real)] * width
        return _assembly(code, results, [(_ADDRESS[space], address), *[("b", mask)] * bool(mask)])

    def _store(
        self, space: str, address: str, offset: int, values: Sequence[str], mask: str = ""
    ) -> None:
        width = len(values)
        numbers = ", ".join(f"${2 + n}" for n in range(width))
        code = (
            f"@${2 + width} " * bool(mask)
            + f"st.{space}.{self._kind(width)} [$1+{offset}], {{{numbers}}};"
        )
        operands = [
            (_ADDRESS[space], address),
            *((self.real, x) for x in values),
            *[("b", mask)] * bool(mask),
        ]
        unused = "=r", "tl.int32"  # Triton's inline assembly must return a value
        self.block.lines.append(_assembly(code, [unused], operands))

    def _kind(self, width: int) -> str:
        return f"v{width}." * (width > 1) + f"b{8 * self.size}"


_ADDRESS = {"global": "l", "shared": "r"}  # the constraints for 64 bits and for 32


def _assembly(code: str, results: list[tuple[str, str]], operands: list[tuple[str, str]]) -> str:
    """Return a call of PTX. Beside its constraint, a result has a type and an operand a name."""
    constraints = ",".join(constraint for constraint, _ in (*results, *operands))
    names, types = (", ".join(x for _, x in each) for each in (operands, results))
    return f"tl.inline_asm_elementwise({code!r}, {constraints!r}, [{names}], [{types}], False, 1)"
