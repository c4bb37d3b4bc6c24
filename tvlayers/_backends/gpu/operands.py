"""How the code of a pass finds its fields and scalars.

In a launch of its own they are the kernel's arguments, which the host makes with `as_field` and
`as_uniform`. In the sequencer they come from a table, and the pass's code is the same.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..routine import ANY_COUNT
from ..slots import ANY_STATUS
from .source import Scope, Source

LONGEST_STEP = 2  # between the pixels of a field: that of a complex tensor's real part


class Signature(NamedTuple):
    """Counts the operands of a pass, in the order in which it is given them."""

    numbers: int = 0
    uniforms: int = 0
    fields: int = 0  # those that it reads, and then those that it writes
    fields_per_step: int = 0  # likewise, of a loop


class Field(NamedTuple):
    """This is one plane of a field, as a kernel sees it.

    A negative step among the arguments says that the pixels are in Makhoul's order. Which fields
    are depends on the passes before and after, so one kernel has to serve either order.
    """

    start: str
    step: str | None = None  # from one pixel to the next, unless that is one
    reordered: str | None = None  # whether it is in Makhoul's order, if it can be

    def at(self, place: str) -> str:
        return f"{self.start} + {place}" + (f" * {self.step}" if self.step else "")


class Operands(NamedTuple):
    iteration: str
    numbers: list[str]
    uniforms: list[str]  # their values
    # Each finds its field within a block. Found early, an address would take up two registers.
    fields: Sequence[Callable[[Scope], Field]]
    of_step: Callable[[Scope, str], list[Field]]


def statuses_of(status: int = ANY_STATUS, beyond: int = ANY_COUNT) -> tuple[int, int]:
    """Return the least and the greatest status of the planes that need a `Pass`.

    A routine has either exits or counts. With the latter, a plane's status is its count.
    """
    if status != ANY_STATUS:
        return status, status
    return ANY_STATUS if beyond == ANY_COUNT else beyond + 1, 2**31 - 1


def is_needed(block: Scope, least: str, most: str) -> str:
    """Return whether the plane's status is within the `statuses_of` a pass.

    A pass for all planes does not read the status, which may be unwritten.
    """
    status = block.variable(f"tl.load(statuses + plane, {least} >= 0, {least})")
    return block.let(f"({least} <= {status}) & ({status} <= {most})")


def from_arguments(source: Source, signature: Signature, time_steps: int = 0) -> Operands:
    """Add the parameters `statuses, least, most, iteration`, the operands, and those of time steps.

    The programs of a plane that does not need the pass return at once. A time step's fields are
    contiguous.
    """
    source.pointer("statuses", "i32")
    body, wanted = source.body, is_needed(source.body, *map(source.integer, ("least", "most")))
    body.lines += [f"if not {wanted}:", "    return"]
    iteration = source.integer("iteration")
    numbers = [source.integer() for _ in range(signature.numbers)]
    uniforms = [in_plane(body, *uniform_parameters(source)) for _ in range(signature.uniforms)]
    fields = [partial(field_of, field_parameters(source)) for _ in range(signature.fields)]
    rows = [[source.pointer() for _ in range(signature.fields_per_step)] for _ in range(time_steps)]

    def of_step(block: Scope, time_step: str) -> list[Field]:
        starts = (block.chosen(time_step, column) for column in zip(*rows, strict=True))
        return [Field(block.let(f"{x} + {body.let('plane * pixels')}")) for x in starts]

    return Operands(
        iteration, numbers, [body.let(f"tl.load({x})") for x in uniforms], fields, of_step
    )


def uniform_parameters(source: Source) -> list[str]:
    return [source.pointer(), *(source.integer(kind="i64") for _ in range(2))]


def field_parameters(source: Source) -> list[str]:
    return [*uniform_parameters(source), source.integer()]


def in_plane(block: Scope, tensor: str, per_sample: str, per_channel: str) -> str:
    return block.let(f"{tensor} + (sample * {per_sample} + channel * {per_channel})")


def field_of(parameters: Sequence[str], block: Scope) -> Field:
    start, step, variant = in_plane(block, *parameters[:3]), parameters[3], block.source.variant
    if variant.reorders:
        return Field(start, block.let(f"tl.abs({step})"), block.let(f"{step} < 0"))
    return Field(start, step if variant.width == 1 else None)


def as_uniform(x: Tensor) -> tuple[Tensor, int, int]:
    """Return the arguments for a tensor whose first two axes broadcast to the planes."""
    sizes, strides = x.shape, x.stride()
    return x, strides[0] * (sizes[0] > 1), strides[1] * (sizes[1] > 1)


def as_field(x: Tensor, spatial: Sequence[int], width: int = 1) -> tuple[Tensor, int, int, int]:
    """Return the arguments for a field. It is copied unless its pixels are evenly spaced.

    For vectors of some `width` they must also be adjacent, and start at a multiple of that.
    """
    if x.shape[2:] != spatial:
        x = x.expand(*x.shape[:2], *spatial)
    step = _step_of(x)
    if step is None or (width > 1 and (step != 1 or _is_misaligned(x, width))):
        return *as_uniform(x.clone(memory_format=torch.contiguous_format)), 1
    return *as_uniform(x), step


def _is_misaligned(x: Tensor, width: int) -> bool:
    """Tell whether some plane does not start at a multiple of `width` values."""
    first = x.data_ptr() // x.itemsize
    return any(n % width for n in (first, *as_uniform(x)[1:]))


def _step_of(x: Tensor) -> int | None:
    """Return the distance from each pixel to the next, if that is always the same and short."""
    if x.is_contiguous():
        return 1
    axes = [axis for axis in zip(x.shape[2:], x.stride()[2:], strict=True) if axis[0] > 1]
    step = expected = axes[-1][1] if axes else 1
    for size, stride in reversed(axes):
        if stride != expected or step > LONGEST_STEP:
            return None
        expected *= size
    return step
