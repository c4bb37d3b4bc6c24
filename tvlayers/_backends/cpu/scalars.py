"""These passes touch only the planes' rows of scalars, which `layout` describes."""

from collections.abc import Callable
from functools import cache

from . import jit
from .builder import KERNEL, Function, Value, module
from .layout import TENSOR_WORDS, Frame, Job


def _operand(f: Function, index: Value | int) -> Value:
    return f.parameters[0].at(Frame.OPERANDS, "i64").read(index)


def _element(f: Function, tensor: Value, n: Value) -> Value:
    """Return the address of plane `n` of this call in one of the job's tensors."""
    _, job, _, first, *_ = f.parameters
    words, channels = job.at(tensor * TENSOR_WORDS + Job.TENSORS, "i64"), job.read(Job.CHANNELS)
    offset = (first + n) // channels * words.read(1) + (first + n) % channels * words.read(2)
    return words.read(0, "ptr").at(offset, "i8")


def _import(f: Function, row: Value, n: Value) -> None:
    """Copy a tensor's number into a cell. The operands are the cell and the tensor."""
    row.write(_operand(f, 0), _element(f, _operand(f, 1), n).read(0, f.real))


def _export(f: Function, row: Value, n: Value) -> None:
    """Copy cells into the table of results.

    The operands are the cells, the table and the cells' places in it. The iteration counts them.
    """
    frame, job = f.parameters[:2]
    count = frame.read(Frame.ITERATION)
    first = _element(f, _operand(f, count), n)
    with f.loop(0, count) as k:
        place = _operand(f, count + k + 1) * job.read(Job.PLANES)
        first.write(place, row.read(_operand(f, k), f.real))


def _leave(f: Function, row: Value, n: Value) -> None:
    """Set the status to the iteration, which is the exit's number, if the operand is positive."""
    leaves = f.constant(0, f.real) < row.read(_operand(f, 0), f.real)
    row.write(0, f.select(leaves, f.parameters[0].read(Frame.ITERATION), f.constant(0)))


def _collect(f: Function, row: Value, combine: Callable[[Value, Value], Value]) -> None:
    """Combine a reduction's partial results in float64. The iteration says which reduction."""
    frame, job = f.parameters[:2]
    blocks = job.read(Job.BLOCKS)
    first = row.at(frame.read(Frame.ITERATION) * blocks + job.read(Job.PARTIALS), f.real)
    result = f.variable("double")
    result.set(first.read(0, f.real).as_real("double"))
    with f.loop(1, blocks) as block:
        result.set(combine(result.get(), first.read(block, f.real).as_real("double")))
    row.write(_operand(f, 0), result.get().as_real(f.real))


PASSES: dict[str, Callable[[Function, Value, Value], None]] = {
    "import scalar": _import,
    "export scalars": _export,
    "leave": _leave,
    "total": lambda f, row, n: _collect(f, row, lambda a, b: a + b),
    "peak": lambda f, row, n: _collect(f, row, lambda a, b: f.select(a < b, b, a)),
}


@cache
def pass_address(kind: str, item_bytes: int) -> int:
    f = Function("scalars", KERNEL, item_bytes, jit.VECTOR_BYTES)
    _, job, _, _, planes, *_, rows = f.parameters
    with f.loop(0, planes) as n:
        PASSES[kind](f, rows.at(n * job.read(Job.ROW_BYTES), "i8"), n)
    return jit.load(module(f), "scalars")[0]
