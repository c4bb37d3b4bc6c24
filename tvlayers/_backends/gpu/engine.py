"""Runs a routine as kernel launches.

Which launches there are depends on the routine and the shape alone, all memory comes from torch's
allocator, and nothing is read back. So a CUDA graph can capture a run.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from ..._ir.expr import Name, symbol
from ..._ir.routine import Routine
from ..._ir.transforms import TRANSFORMS, CosineBasis
from ..._support.torch_private import is_lazy
from ..slots import Pass, Program, lower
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
    """With neighbouring cosine transforms of one kind joined in pairs."""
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
    return Program(passes, program.slots)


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
    state = _Run(variant, tensors, like, first)
    results = {}
    # Triton launches on the current device, wherever its arguments are.
    with torch.cuda.device(state.like.device) if state.like.is_cuda else nullcontext():
        passes = program_for(routine).passes
        for each, following in zip(passes, [*passes[1:], passes[-1]], strict=True):
            if isinstance(each.what, Stage):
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
            elif each.kind == "sum":
                results[each.what] = state.plain(each.reads[0]).flatten(2).sum(2)
            else:
                results[each.what] = state.export(each.reads[0])
    return results


class _Run:
    """The buffers of one run. An input is read where it lies, and never written."""

    def __init__(
        self, variant: Variant, tensors: Mapping[Name, Tensor], like: Tensor, first: int
    ) -> None:
        self.variant, self.tensors, self.shape, self.first = (
            variant,
            tensors,
            tuple(like.shape),
            first,
        )
        self.like, self.pixels = like, like.numel()
        self.buffers: dict[int, Tensor] = {}
        self.owned: set[int] = set()  # the slots whose buffers nobody else holds
        # Slots in Makhoul's order: the real or complex tensor that holds each, and its part of it.
        self.reordered: dict[int, tuple[Tensor, int]] = {}
        self.uniforms: dict[Name, Tensor] = {}

    def dense(self, name: Name, shape: Sequence[int]) -> Tensor:
        """An input as the kernels read it. They trust addresses, so this is the last check."""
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

    def export(self, slot: int) -> Tensor:
        field = self.plain(slot)
        if slot not in self.owned:
            return field.clone()
        self.owned.remove(slot)
        return field

    def sweep(self, stage: Stage, step: Pass, reorder: Sequence[int]) -> None:
        """The slots in `reorder` are written as a cosine transform will want them."""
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
        for name in stage.uniforms:
            if name not in self.uniforms:
                self.uniforms[name] = self.dense(name, self.shape[:2] + (1,) * len(stage.reach))
            arguments.append(self.uniforms[name])
        kernel = kernel_for(stage, self.variant, tuple(layouts))
        self._launch(kernel, *arguments, self.first + step.iteration)

    def _empty(self, paired: bool = False) -> Tensor:
        return self.like.new_empty(
            self.shape, dtype=self.like.dtype.to_complex() if paired else None
        )

    def _launch(self, kernel: Kernel, *arguments: Tensor | int) -> None:
        launch = kernel.interpret if self.like.is_cpu else kernel.launch
        launch(-(-self.pixels // BLOCK), *arguments, self.pixels, *self.shape[2:])

    @cached_property
    def twiddles(self) -> list[Tensor]:
        """Not kept between runs: another stream or a CUDA graph could outlive or outrun them."""
        basis = CosineBasis(self.like.expand(self.shape), len(self.shape) - 2)
        return [torch.view_as_real(twiddle) for *_, twiddle in basis.tables.values()]

    def _fourier(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(x, dim=tuple(range(2, x.ndim))).contiguous()

    def _mix(self, spectrum: Tensor, fields: Sequence[Tensor], inverse: bool) -> None:
        kernel = mix_kernel(len(self.shape) - 2, inverse, len(fields), self.variant)
        self._launch(kernel, torch.view_as_real(spectrum), *fields, *self.twiddles)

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
