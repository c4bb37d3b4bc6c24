"""The machine code of the cosine and Hartley transforms along one axis, for any length.

A panel is two vectors' worth of lines. It is copied to scratch memory as one line of complex
vectors, so every step is plain arithmetic on whole vectors. `fourier.py` lists the steps.
"""

import cmath
import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from . import jit
from .builder import KERNEL, Function, Value, module
from .layout import Frame, Job

_STEP = "ptr", "ptr", "i64", "i64", "ptr"  # source, target, two numbers, a table
STEP_WORDS = 4  # the function's address, and the last three of those


class Axis(IntEnum):
    """These words describe one transform along one axis."""

    LENGTH = 0
    INNER = 1  # pixels per step along it
    LINES = 2
    LOAD_ORDER = 3  # where in scratch each value goes, padded to whole vectors
    STORE_ORDER = 4  # and where each comes from
    HALF_BYTES = 5  # the steps go to and fro between two halves of scratch
    STEP_COUNT = 6
    STEPS = 7


class _Complex(NamedTuple):
    real: Value
    imag: Value

    def plus(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real + other.real, self.imag + other.imag)

    def minus(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real - other.real, self.imag - other.imag)

    def times(self, real: Value | float, imag: Value | float) -> "_Complex":
        return _Complex(self.real * real - self.imag * imag, self.imag * real + self.real * imag)

    def scaled(self, factor: float) -> "_Complex":
        return _Complex(self.real * factor, self.imag * factor)

    def quarter_turned(self) -> "_Complex":
        """Return this number times -i."""
        return _Complex(self.imag, -self.real)


def _fourier(x: Sequence[_Complex]) -> list[_Complex]:
    """Write out the discrete Fourier transform of a few values."""
    n, half = len(x), len(x) // 2
    if n % 2 == 0:
        even, odd = _fourier(x[::2]), _fourier(x[1::2])
        for k in range(1, half):
            root = cmath.exp(-2j * math.pi * k / n)
            odd[k] = odd[k].quarter_turned() if 4 * k == n else odd[k].times(root.real, root.imag)
        return [*map(_Complex.plus, even, odd), *map(_Complex.minus, even, odd)]
    found = list(x)
    pairs = [(x[q].plus(x[n - q]), x[q].minus(x[n - q])) for q in range(1, half + 1)]
    for k in range(1, half + 1):
        found[0] = found[0].plus(pairs[k - 1][0])
        cosines, sines = x[0], None
        for q, (total, difference) in enumerate(pairs, 1):
            angle = 2 * math.pi * (k * q % n) / n
            cosines, part = (
                cosines.plus(total.scaled(math.cos(angle))),
                difference.scaled(math.sin(angle)),
            )
            sines = part if sines is None else sines.plus(part)
        assert sines is not None
        found[k], found[n - k] = (
            cosines.plus(sines.quarter_turned()),
            cosines.minus(sines.quarter_turned()),
        )
    return found


def _get(line: Value, index: Value) -> _Complex:
    return _Complex(*(line.read(index * 2 + part, line.owner.vector) for part in (0, 1)))


def _put(line: Value, index: Value, x: _Complex) -> None:
    for part, value in enumerate(x):
        line.write(index * 2 + part, value)


def _factor(table: Value, index: Value) -> tuple[Value, Value]:
    f = table.owner
    return f.splat(table.read(index * 2, f.real)), f.splat(table.read(index * 2 + 1, f.real))


def _butterflies(f: Function, radix: int) -> None:
    """Write a pass of Stockham's method, which makes transforms `radix` times as long."""
    source, target, done, rest, twiddles = f.parameters
    with f.loop(0, done) as j, f.loop(0, rest) as k:
        x = [_get(source, (j * radix + q) * rest + k) for q in range(radix)]
        x[1:] = [x[q].times(*_factor(twiddles, j * radix + q)) for q in range(1, radix)]
        for p, y in enumerate(_fourier(x)):
            _put(target, (done * p + j) * rest + k, y)


def _mix(f: Function) -> None:
    """Write the step of weighted sums of two values. Its table has indices, then weights."""
    source, target, count, _, table = f.parameters
    weights = table.at(count * 2, "i64")
    with f.loop(0, count) as j:
        a, b = (
            _get(source, table.read(j * 2 + n)).times(*_factor(weights, j * 2 + n)) for n in (0, 1)
        )
        _put(target, j, a.plus(b))


def _transposed(f: Function, rows: list[Value]) -> list[Value]:
    """Transpose a square of vectors by swapping ever smaller blocks."""
    size = lanes = f.lanes
    while size := size // 2:
        low = [n + (lanes - size) * bool(n & size) for n in range(lanes)]
        for n in (n for n in range(lanes) if not n & size):
            a, b = rows[n], rows[n + size]
            rows[n], rows[n + size] = f.shuffle(a, b, low), f.shuffle(a, b, [m + size for m in low])
    return rows


def _copy_panel(f: Function, inwards: bool) -> None:
    """Write the copy of a panel between a plane and scratch."""
    axis, plane, scratch, panel = f.parameters
    length, inner, lanes = axis.read(Axis.LENGTH), axis.read(Axis.INNER), f.lanes
    order = axis.read(Axis.LOAD_ORDER if inwards else Axis.STORE_ORDER, "ptr")

    def cell(j: Value, part: Value) -> Value:
        return scratch.at(order.read(j) * 2 + part, f.vector)

    with f.when(~(inner < 2)):  # neighbouring lines lie side by side
        per_slab = (inner + (2 * lanes - 1)) // (2 * lanes)
        slab = plane.at(panel // per_slab * length * inner, f.real)
        column = panel % per_slab * (2 * lanes)

        def copy_columns(masks: Sequence[Value | None]) -> None:
            with f.loop(0, length) as j:
                row, cells = slab.at(j * inner + column, f.real), cell(j, f.constant(0))
                for part, mask in enumerate(masks):
                    outer, held = (x.at(f.constant(part), f.vector) for x in (row, cells))
                    if inwards:
                        f.store(held, f.load(outer, mask))
                    else:
                        f.store(outer, f.load(held), mask)

        with f.when(short := inner < column + 2 * lanes):
            copy_columns([f.lanes_below(column + part * lanes, inner) for part in (0, 1)])
        with f.when(~short):
            copy_columns([None, None])

    with f.when(inner < 2), f.loop(0, f.constant(2)) as part:
        last = axis.read(Axis.LINES) - 1  # spare lanes repeat this line
        rows = [((panel * 2 + part) * lanes + n).at_most(last) * length for n in range(lanes)]
        with f.loop(0, length, lanes) as j:

            def copy_square(mask: Value | None) -> None:
                outer = [plane.at(row + j, f.real) for row in rows]
                held = [cell(j + n, part) for n in range(lanes)]
                sources, targets = (outer, held) if inwards else (held, outer)
                values = [f.load(x, mask if inwards else None) for x in sources]
                for target, value in zip(targets, _transposed(f, values), strict=True):
                    f.store(target, value, None if inwards else mask)

            with f.when(short := length < j + lanes):
                copy_square(f.lanes_below(j, length))
            with f.when(~short):
                copy_square(None)


def _along_axis(f: Function) -> None:
    """Write the pass along an axis. Its frame names its `Axis`, and its range counts panels."""
    frame, job, _, _, planes, first, end, scratch, _ = f.parameters
    axis = job.read(Job.AXIS_PLANS, "ptr").read(frame.read(Frame.ITERATION), "ptr")
    count, half = axis.read(Axis.STEP_COUNT), axis.read(Axis.HALF_BYTES)
    with f.loop(0, planes) as plane, f.loop(first, end) as panel:
        f.call("@load", axis, f.plane_of(0, plane), scratch, panel)
        with f.loop(0, count) as n:
            step = axis.at(n * STEP_WORDS + Axis.STEPS, "i64")
            halves = (scratch.at((n + side) % 2 * half, "i8") for side in (0, 1))
            f.call(
                step.read(0, "ptr").name, *halves, step.read(1), step.read(2), step.read(3, "ptr")
            )
        f.call("@store", axis, f.plane_of(1, plane), scratch.at(count % 2 * half, "i8"), panel)


@cache
def pass_address(item_bytes: int) -> int:
    main = Function("along_axis", KERNEL, item_bytes, jit.VECTOR_BYTES)
    load, store = (
        Function(name, ("ptr", "ptr", "ptr", "i64"), item_bytes, jit.VECTOR_BYTES)
        for name in ("load", "store")
    )
    _along_axis(main)
    _copy_panel(load, inwards=True)
    _copy_panel(store, inwards=False)
    return jit.load(module(main, load, store), "along_axis")[0]


@cache
def step_address(radix: int | None, item_bytes: int) -> int:
    """Return the address of the butterflies, or without a radix of the mixing step."""
    f = Function("step", _STEP, item_bytes, jit.VECTOR_BYTES)
    if radix is None:
        _mix(f)
    else:
        _butterflies(f, radix)
    return jit.load(module(f), "step")[0]
