"""Runs a routine as kernel launches.

Which launches there are depends on the routine and the shape alone, all memory comes from torch's
allocator, and nothing is read back. So a CUDA graph can capture a run. An exit is a masked
copy, and the programs of planes that have left return at once.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, lru_cache
from itertools import groupby

import torch
from torch import Tensor

from ..._ir.expr import Name, symbol
from ..._ir.routine import Routine
from ..._ir.transforms import TRANSFORMS, CosineBasis
from ..._support.torch_private import is_lazy
from ..slots import ANY_STATUS, RUNNING, Pass, Program, lower, named_scalars, scalar_table
from ..stages import Stage, flatten
from .cosine import mix_kernel
from .emit import BLOCK, Variant
from .fusion import depth_for
from .jit import Kernel, kernel_for

NARROW_PIXELS = 2**31 - BLOCK  # up to here 32 bits hold every index, and save registers
# A launch takes 2³¹ - 1 programs on NVIDIA's GPUs, and fewer than 2³² threads on AMD's.
MOST_PIXELS = 2**32 - BLOCK if torch.version.hip else (2**31 - 1) * BLOCK


def run(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    return run_as(variant_for(like), routine, tensors, like, first)


def variant_for(like: Tensor) -> Variant:
    pixels = like.numel()
    if pixels > MOST_PIXELS:
        raise ValueError(
            f"f has {pixels} values, but one launch on this kind of GPU takes at most "
            f"{MOST_PIXELS}: split the batch, or use backend='torch'"
        )
    return Variant(8 * like.element_size(), 32 if pixels <= NARROW_PIXELS else 64)


@lru_cache(maxsize=128)
def program_for(routine: Routine) -> Program:
    """Lower a routine, and join neighbouring cosine transforms of one kind in pairs."""
    program, passes = lower(routine, lambda graph: depth_for(graph, routine.dims)), list[Pass]()
    for each in program.passes:
        last = passes[-1] if passes else each._replace(kind="")
        alike = _is_cosine(last) and _is_cosine(each) and last.what == each.what
        if alike and len(last.reads) == 1 and each.reads[0] not in (*last.reads, *last.writes):
            passes[-1] = last._replace(
                reads=[*last.reads, *each.reads], writes=[*last.writes, *each.writes]
            )
        else:
            passes.append(each)
    return Program(passes, program.slots, program.cells)


def _is_cosine(each: Pass) -> bool:
    return each.kind == "transform" and each.what in ("cosine", "uncosine")


@lru_cache(maxsize=16)
def _copy_stage(dims: int, fields: int) -> Stage:
    sources = [symbol(str(n)) for n in range(fields)]
    return flatten(sources, sources, dims)


def run_as(
    variant: Variant,
    routine: Routine,
    tensors: Mapping[Name, Tensor],
    like: Tensor,
    first: int,
) -> dict[Name, Tensor]:
    state = _Run(variant, tensors, like, first, leaves=bool(routine.exits))
    results: dict[Name, Tensor] = {}
    table = scalar_table(routine, like) if routine.scalar_names else like
    # Triton launches on the current device, wherever its arguments are.
    with torch.cuda.device(state.like.device) if state.like.is_cuda else nullcontext():
        passes = program_for(routine).passes
        for each, following in zip(passes, [*passes[1:], passes[-1]], strict=True):
            if each.kind == "scalars":
                state.scalars(each.what, each)
            elif each.kind == "sweep":
                wanted = (
                    following.reads if following.what == "cosine" and _is_cosine(following) else ()
                )
                state.sweep(each.what, each, wanted if {*wanted} <= {*each.writes} else ())
            elif _is_cosine(each):
                (state.cosine if each.what == "cosine" else state.uncosine)(each.reads, each.writes)
            elif each.kind == "transform":
                state.transform(each.what, each.reads[0], each.writes[0])
            elif each.kind == "import":
                state.borrow(each.what, each.writes[0])
            elif each.kind == "import scalar":
                state.cells[each.cell_writes[0]] = state.dense(each.what, state.planes)
            elif each.kind == "leave":
                state.leave(each.cell_reads[0], each.iteration)
            elif each.kind == "export scalars":
                state.export_scalars(each, table)
            elif each.what in results:
                field, result = state.plain(each.reads[0]), results[each.what]
                torch.where(state.having(each.status), field, result, out=result)
            else:  # the planes of later exits are overwritten there
                results[each.what] = state.export(each.reads[0], keep=each.status > RUNNING)
    return results | named_scalars(routine, table) if routine.scalar_names else results


class _Run:
    """Holds the buffers of one run. An input is read where it lies, and never written."""

    def __init__(
        self,
        variant: Variant,
        tensors: Mapping[Name, Tensor],
        like: Tensor,
        first: int,
        leaves: bool,
    ) -> None:
        self.variant, self.tensors, self.first = variant, tensors, first
        self.shape, self.planes = tuple(like.shape), (*like.shape[:2], *[1] * (like.ndim - 2))
        self.statuses = like.new_zeros(self.planes, dtype=torch.int32) if leaves else None
        self.like = like
        self.buffers: dict[int, Tensor] = {}
        self.owned: set[int] = set()  # the slots whose buffers nobody else holds
        # Slots in Makhoul's order: the real or complex tensor that holds each, and its part of it.
        self.reordered: dict[int, tuple[Tensor, int]] = {}
        self.cells: dict[int, Tensor] = {}

    def dense(self, name: Name, shape: Sequence[int]) -> Tensor:
        """Return an input as the kernels read it. They trust addresses, so this checks it last."""
        tensor, like = self.tensors[name], self.like
        if tensor.dtype != like.dtype or tensor.device != like.device:
            raise RuntimeError(
                f"{name} is {tensor.dtype} on {tensor.device}, "
                f"but f is {like.dtype} on {like.device}"
            )
        tensor = tensor.detach().expand(shape)
        if is_lazy(tensor):
            return like.new_empty(shape).copy_(tensor)
        return tensor.contiguous()

    def borrow(self, name: Name, slot: int) -> None:
        self._set(slot, self.dense(name, self.shape), owned=False)

    def _set(self, slot: int, field: Tensor, owned: bool = True) -> None:
        self.buffers[slot] = field
        self.reordered.pop(slot, None)
        (self.owned.add if owned else self.owned.discard)(slot)

    def _set_reordered(self, slots: Sequence[int], whole: Tensor) -> None:
        values = (torch.view_as_real(whole) if whole.is_complex() else whole).view(-1)
        for part, slot in enumerate(slots):
            self._set(slot, values.narrow(0, part, len(values) - part), owned=False)
            self.reordered[slot] = whole, part

    def _layout(self, slot: int) -> int:
        return 1 + self.reordered[slot][0].is_complex() if slot in self.reordered else 0

    def _copy(self, slots: Sequence[int], reorder: bool) -> None:
        stage = _copy_stage(len(self.shape) - 2, len(slots))
        self.sweep(stage, Pass("sweep", stage, slots, slots), slots if reorder else ())

    def plain(self, slot: int) -> Tensor:
        if slot in self.reordered:
            self._copy([slot], reorder=False)
        return self.buffers[slot]

    def having(self, status: int) -> Tensor:
        assert self.statuses is not None
        return self.statuses == status

    def leave(self, flag: int, status: int) -> None:
        assert self.statuses is not None
        self.statuses.masked_fill_(self.having(RUNNING) & (self.cells[flag] > 0), status)

    def export_scalars(self, step: Pass, table: Tensor) -> None:
        """Copy each run of neighbouring rows at once. Indices would have to come from the host."""
        pairs = sorted(zip(step.what, step.cell_reads, strict=True))
        for _, group in groupby(enumerate(pairs), lambda x: x[1][0] - x[0]):
            places, cells = zip(*(pair for _, pair in group), strict=True)
            rows = table[places[0] : places[-1] + 1]
            found = torch.stack([self.cells[cell] for cell in cells])
            rows.copy_(
                found if step.status == ANY_STATUS else found.where(self.having(step.status), rows)
            )

    def export(self, slot: int, keep: bool) -> Tensor:
        field = self.plain(slot)
        if keep or slot not in self.owned:
            return field.clone()
        self.owned.remove(slot)
        return field

    def sweep(self, stage: Stage, step: Pass, reorder: Sequence[int]) -> None:
        """Run a stage. The slots in `reorder` are written as a cosine transform will want them."""
        sources = [item.args[0] for item in stage.scalars]
        if not stage.writes and {*sources} <= {*stage.reads}:  # they are in memory already
            slots = [step.reads[stage.reads.index(item)] for item in sources]
            return self._reduce(stage, step, [self.plain(slot) for slot in slots])
        arguments, layouts = (
            [self.buffers[slot] for slot in step.reads],
            [*map(self._layout, step.reads)],
        )
        if reorder:
            self._set_reordered(reorder, self._empty(paired=len(reorder) == 2))
        for slot in step.writes:
            if slot not in self.owned and slot not in reorder:
                self._set(slot, self._empty())
            arguments.append(self.buffers[slot])
            layouts.append(self._layout(slot))
        reduced = [self._empty() for _ in stage.scalars]
        operands: list[Tensor | int] = [*arguments, *reduced]
        operands += [*(self.cells[cell] for cell in step.cell_reads), self.first + step.iteration]
        variant = self.variant
        if self.statuses is not None and stage.writes != stage.reads:  # a copy serves all planes
            variant = variant._replace(skips=True)
            operands += [self.statuses, max(step.status, RUNNING)]
        self._launch(kernel_for(stage, variant, tuple(layouts)), self.shape, *operands)
        self._reduce(stage, step, reduced)

    def _reduce(self, stage: Stage, step: Pass, fields: Sequence[Tensor]) -> None:
        for item, cell, field in zip(stage.scalars, step.cell_writes, fields, strict=True):
            reduce = field.sum if item.op == "total" else field.amax
            self.cells[cell] = reduce(tuple(range(2, field.ndim)), keepdim=True)

    def scalars(self, stage: Stage, step: Pass) -> None:
        """Run a stage as if each plane had one pixel."""
        found = self.like.new_empty(len(stage.scalars), *self.planes).unbind()
        uniforms = [self.cells[cell] for cell in step.cell_reads]
        kernel = kernel_for(stage, self.variant, ())
        self._launch(kernel, self.planes, *found, *uniforms, self.first + step.iteration)
        self.cells.update(zip(step.cell_writes, found, strict=True))

    def _empty(self, paired: bool = False) -> Tensor:
        return self.like.new_empty(
            self.shape, dtype=self.like.dtype.to_complex() if paired else None
        )

    def _launch(self, kernel: Kernel, shape: Sequence[int], *arguments: Tensor | int) -> None:
        launch = kernel.interpret if self.like.is_cpu else kernel.launch
        pixels = math.prod(shape)
        launch(-(-pixels // BLOCK), *arguments, pixels, *shape[2:])

    @cached_property
    def twiddles(self) -> list[Tensor]:
        """Make the twiddles for this run. Another stream or a CUDA graph could outrun kept ones."""
        basis = CosineBasis(self.like.expand(self.shape), len(self.shape) - 2)
        return [torch.view_as_real(twiddle) for *_, twiddle in basis.tables.values()]

    def _fourier(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(x, dim=tuple(range(2, x.ndim))).contiguous()

    def _mix(self, spectrum: Tensor, fields: Sequence[Tensor], inverse: bool) -> None:
        kernel = mix_kernel(len(self.shape) - 2, inverse, len(fields), self.variant)
        self._launch(kernel, self.shape, torch.view_as_real(spectrum), *fields, *self.twiddles)

    def cosine(self, sources: Sequence[int], targets: Sequence[int]) -> None:
        whole = self.reordered.get(sources[0], (self.like, 0))[0]
        places = (self.reordered.get(slot, (None, 0)) for slot in sources)
        together = all(x is whole and part == n for n, (x, part) in enumerate(places))
        if not together or self._layout(sources[0]) != len(sources):
            self._copy(sources, reorder=True)
        spectrum = self._fourier(self.reordered[sources[0]][0])
        for slot in targets:
            self._set(slot, self._empty())
        self._mix(spectrum, [self.buffers[slot] for slot in targets], inverse=False)

    def uncosine(self, sources: Sequence[int], targets: Sequence[int]) -> None:
        spectrum = self._empty(paired=True)
        self._mix(spectrum, [self.plain(slot) for slot in sources], inverse=True)
        self._set_reordered(targets, self._fourier(spectrum))

    def transform(self, kind: str, source: int, target: int) -> None:
        field = TRANSFORMS[kind](self.plain(source), len(self.shape) - 2)
        self._set(target, field.contiguous())
