"""Runs a routine as kernel launches.

All memory comes from torch's allocator, and the programs of planes that have left return at once.
Where a routine takes many launches, the host reads the planes' statuses at each exit and leaves out
what none of them needs. During a capture it reads nothing, and makes every launch.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain, zip_longest
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._ir.expr import Name
from ..._ir.transforms import COSINES, TRANSFORMS
from ..._support.torch_private import is_lazy
from ..routine import Routine
from ..slots import ANY_STATUS, Pass, named_scalars, scalar_table
from ..trials import disagreement
from . import cosine, sequencer, sweeps, tables, tiles
from .jit import Kernel, Launcher, expecting, on_device_of, variant_for
from .loops import slots_of
from .operands import as_field, as_uniform, statuses_of
from .plan import Plan, Recipe, Rows, plan_for, planned
from .residency import windows
from .source import Variant
from .trial_shape import trial_shape


def run(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    return run_plan(plan_for(routine, like), tensors, like, first)


def run_plan(
    plan: Plan,
    tensors: Mapping[Name, Tensor],
    like: Tensor,
    first: int,
    variant: Variant | None = None,
) -> dict[Name, Tensor]:
    variant = variant or variant_of(plan, tensors, like)
    with on_device_of(like), expecting(partial(_kernels_of, [plan], variant)):
        state, present = _Run(plan, tensors, Launcher(like, variant), first), None
        for step, following in zip_longest(plan.steps, plan.steps[1:]):
            if present is None or step.status in present:
                state.do(step, following)
                if isinstance(step, Rows) and step.leaves and following and state.launch.can_look:
                    present = statuses_in(state.statuses)
    routine = plan.routine
    return state.results | (named_scalars(routine, state.scalars) if routine.scalar_names else {})


def variant_of(plan: Plan, tensors: Mapping[Name, Tensor], like: Tensor) -> Variant:
    inputs = (tensors[name] for name in plan.routine.inputs.keys() & tensors.keys())
    return variant_for(like, inputs, plan.recipe.reorders)


def error_of(recipe: Recipe, variant: Variant, like: Tensor) -> float:
    """Return the largest error of a recipe's trials, over its tolerance."""
    errors, plans = [], [planned(trial, recipe) for trial in recipe.trials]
    with expecting(partial(_kernels_of, plans, variant)):
        for plan, piece in zip_longest(plans, recipe.pieces):
            shape = trial_shape(piece, recipe.dims, variant.width)
            run = partial(run_plan, plan, variant=variant)
            errors.append(disagreement(plan.routine, run, like, shape))
    return float(np.max(errors, initial=0.0))  # which keeps a NaN


def _kernels_of(plans: Iterable[Plan], variant: Variant) -> Iterator[Kernel]:
    """Yield the kernels of some plans, except the small ones that copy and transform."""
    for plan in plans:
        for step in plan.steps:
            if isinstance(step, Rows):
                yield sequencer.kernel_for(plan.recipe.repertoire, variant)
            elif step.kind == "sweep":
                yield sweeps.kernel_for(step.what, variant)
            elif step.kind == "repeat":
                yield tiles.kernel_for(step.what.tiling, variant)


def statuses_in(statuses: Tensor) -> list[int]:
    """Wait for the device, and return the statuses that some plane has."""
    return np.unique(statuses.cpu().numpy()).tolist()


class _Buffer(NamedTuple):
    """This is where a slot's field lies."""

    arguments: tuple[Any, ...]  # the tensor and its strides
    owned: bool  # whether it is contiguous, in the usual order, and held by nobody else
    # If it is in Makhoul's order: the real or complex tensor that holds it, and its part of that.
    reordered: tuple[Tensor, int] | None = None


class _Run:
    """Holds the buffers of one run. An input is never written."""

    def __init__(
        self, plan: Plan, tensors: Mapping[Name, Tensor], launch: Launcher, first: int
    ) -> None:
        self.plan, self.tensors, self.launch, self.first = plan, tensors, launch, first
        self.like, self.spatial, routine = launch.like, launch.spatial, plan.routine
        self.statuses = self.like.new_empty(launch.planes, dtype=torch.int32)
        if routine.counts is not None:
            self.statuses.view(self.like.shape[:2]).copy_(self._input(routine.counts).flatten(1))
        self.cells = self.like.new_empty(*self.like.shape[:2], max(plan.cells, 1))
        self.scalars = scalar_table(routine, self.like) if routine.scalar_names else self.cells
        self.partials = self.cells  # a tensor of the right type stands in for one that is not used
        # Without exits, the last buffers of a run of many launches become its results.
        copied = routine.field_names if plan.recipe.whole or routine.exits else ()
        self.results = {name: self._empty() for name in copied}
        self.buffers: dict[int, _Buffer] = {}
        # The scalar inputs are read where they lie, until the sequencer has put them in its cells.
        self.inputs = {cell: as_uniform(self._input(x)) for x, cell in plan.scalar_inputs.items()}
        self.uniforms = self.inputs

    def do(self, step: Pass | Rows, following: Pass | Rows | None) -> None:
        if isinstance(step, Rows):
            self._sequence(step)
        elif step.kind == "sweep":
            wanted: Sequence[int] = ()
            if isinstance(following, Pass) and following[:2] == ("transform", "cosine"):
                wanted = following.reads
            self._sweep(step, wanted if {*wanted} <= {*step.writes} else ())
        elif step.kind == "repeat":
            self._repeat(step)
        elif step.kind == "import":
            self._set(step.writes[0], self._input(step.what), owned=False)
        elif step.kind == "export":
            self._export(step)
        elif step.what in COSINES:
            (self._cosine if step.what == "cosine" else self._uncosine)(step.reads, step.writes)
        else:
            field = TRANSFORMS[step.what](self._dense(step.reads[0]), len(self.spatial))
            self._set(step.writes[0], field, owned=False)

    # Buffers.

    def _input(self, name: Name) -> Tensor:
        """Return an input as the kernels read it. They check no address, so this checks it."""
        x, like = self.tensors[name], self.like
        if x.dtype != like.dtype or x.device != like.device:
            raise RuntimeError(
                f"{name} is {x.dtype} on {x.device}, but f is {like.dtype} on {like.device}"
            )
        if x.ndim != like.ndim or any(x.shape[a] not in (1, like.shape[a]) for a in (0, 1)):
            raise RuntimeError(f"{name} of shape {x.shape} does not fit {like.shape}")
        x = x.detach()
        return like.new_empty(x.shape).copy_(x) if is_lazy(x) else x

    def _empty(self, paired: bool = False) -> Tensor:
        dtype = self.like.dtype.to_complex() if paired else None
        return self.like.new_empty(self.like.shape, dtype=dtype)

    def _field(self, x: Tensor) -> tuple[Any, ...]:
        return as_field(x, self.spatial, self.launch.variant.width)

    def _set(self, slot: int, field: Tensor, owned: bool = True) -> None:
        self.buffers[slot] = _Buffer(self._field(field), owned)

    def _set_reordered(self, slots: Sequence[int], whole: Tensor) -> None:
        for part, (slot, field) in enumerate(zip(slots, _parts(whole), strict=False)):
            *arguments, step = self._field(field)
            self.buffers[slot] = _Buffer((*arguments, -step), False, (whole, part))

    def _writable(self, slot: int) -> _Buffer:
        if slot not in self.buffers or not self.buffers[slot].owned:
            self._set(slot, self._empty())
        return self.buffers[slot]

    def _in_order(self, slot: int) -> _Buffer:
        if self.buffers[slot].reordered:
            self._reorder([slot], for_cosine=False)
        return self.buffers[slot]

    def _adjacent(self, slot: int) -> tuple[Any, ...]:
        """Return the arguments of a field whose pixels follow each other, as a tile needs them."""
        x, *_, step = self._in_order(slot).arguments
        if step != 1:
            self._set(slot, x.contiguous(), owned=False)
        return self.buffers[slot].arguments

    def _dense(self, slot: int) -> Tensor:
        return self._in_order(slot).arguments[0].expand(self.like.shape).contiguous()

    # Launches.

    def _launch(
        self, kernel: Kernel, parts: int, step: Pass, *operands: Any, numbers: Sequence[int] = ()
    ) -> None:
        wanted = statuses_of(step.status, step.beyond)
        head = self.statuses, *wanted, self.first + step.iteration, *numbers
        uniforms = chain(*(self.uniforms[cell] for cell in step.cell_reads))
        self.launch(kernel, parts, *head, *uniforms, *operands)

    def _sweep(self, step: Pass, reorder: Sequence[int]) -> None:
        """Run a stage. The slots in `reorder` are written as a cosine transform will want them."""
        fields = [self.buffers[slot] for slot in step.reads]
        if reorder:
            self._set_reordered(reorder, self._empty(paired=len(reorder) == 2))
        fields += [self.buffers[x] if x in reorder else self._writable(x) for x in step.writes]
        kernel = sweeps.kernel_for(step.what, self.launch.variant)
        parts, operands = self.launch.chunks, [*chain(*(field.arguments for field in fields))]
        if step.what.scalars:
            parts = min(parts, sequencer.MOST_PARTIALS)
            self.partials = self.like.new_empty(len(step.what.scalars), self.launch.planes, parts)
            operands.append(self.partials)
        self._launch(kernel, parts, step, *operands)

    def _copy(self, pairs: Sequence[tuple[_Buffer, _Buffer]], status: int = ANY_STATUS) -> None:
        kernel = sweeps.copy_kernel(len(self.spatial), self.launch.variant)
        step, most = Pass("sweep", None, status=status), sweeps.MOST_COPIES
        for some in (pairs[start : start + most] for start in range(0, len(pairs), most)):
            groups = [source.arguments + target.arguments for source, target in some]
            operands = _padded(groups, most, groups[0])
            self._launch(kernel, self.launch.chunks, step, *operands, numbers=[len(some)])

    def _reorder(self, slots: Sequence[int], for_cosine: bool) -> None:
        """Bring some fields into Makhoul's order or into the usual one, in all planes."""
        sources = [self.buffers[slot] for slot in slots]
        if for_cosine:
            self._set_reordered(slots, self._empty(paired=len(slots) == 2))
        targets = [self.buffers[x] if for_cosine else self._writable(x) for x in slots]
        self._copy([*zip(sources, targets, strict=True)])

    def _repeat(self, step: Pass) -> None:
        (tiling, length, stride), (once, time_steps) = step.what, slots_of(step)
        for slot in step.writes:
            self._writable(slot)
        operands = [*chain(*map(self._adjacent, once))]
        rows = [[self._dense(slot) for slot in time_step] for time_step in time_steps]
        operands += chain(*rows, *[rows[0]] * (tiling.most_steps - length))
        cover = windows(tiling, length, self.spatial)
        kernel = tiles.kernel_for(tiling, self.launch.variant)
        parts = prod(window.tiles for window in cover)
        self._launch(kernel, parts, step, *operands, *chain(*cover), numbers=(length, stride))

    def _export(self, step: Pass) -> None:
        pairs = []
        for name, slot in zip(step.what, step.reads, strict=True):
            buffer = self.buffers[slot]
            if buffer.owned and name not in self.results:
                self.results[name] = buffer.arguments[0]
                self.buffers[slot] = buffer._replace(owned=False)
                continue
            if name not in self.results:
                self.results[name] = self._empty()
            pairs.append((buffer, _Buffer(self._field(self.results[name]), False)))
        if pairs:
            self._copy(pairs, step.status)

    def _sequence(self, rows: Rows) -> None:
        plan, slots, outputs = self.plan, self.cells, []
        if plan.recipe.whole:
            slots = self.like.new_empty(self.launch.planes, max(plan.slots, 1), self.launch.pixels)
            outputs = [(self.results[name],) for name in plan.routine.field_names]
        inputs = [self._field(self._input(name)) for name in plan.field_inputs]
        repertoire = plan.recipe.repertoire
        self.launch(
            sequencer.kernel_for(repertoire, self.launch.variant),
            1,
            *(self._table, self.statuses, self.cells, slots, self.partials, self.scalars),
            *(rows.start, rows.stop, self.first),
            *(self.cells.shape[2], plan.slots, self.partials.shape[2]),
            *_padded([*self.inputs.values()], repertoire.scalar_inputs, (self.cells, 0, 0)),
            *_padded(inputs, repertoire.field_inputs, (self.cells, 0, 0, 0)),
            *_padded(outputs, repertoire.field_outputs, (self.cells,)),
            *(
                n
                for x in repertoire.tilings
                for n in chain(*windows(x, x.most_steps or 1, self.spatial))
            ),
        )
        if self.uniforms is self.inputs and not plan.recipe.whole:
            self.uniforms = dict(enumerate(map(as_uniform, self.cells.unbind(2))))

    @cached_property
    def _table(self) -> Tensor:
        table = self.plan.table
        return tables.on_device(table, self.like, lambda: np.frombuffer(table, np.int32).copy())

    # Cosine transforms.

    @cached_property
    def _twiddles(self) -> list[Tensor]:
        return [cosine.twiddles(n, self.like) for n in self.spatial]

    def _mix(self, spectrum: Tensor, slots: Sequence[int], inverse: bool) -> None:
        fields = [self._in_order(slot).arguments for slot in slots]
        halves = [as_field(part, self.spatial) for part in _parts(spectrum)]
        operands = chain(*fields, *halves) if inverse else chain(*halves, *fields)
        kernel = cosine.mix_kernel(len(self.spatial), inverse, len(slots), self.launch.variant)
        self.launch(
            kernel, self.launch.chunks, self.statuses, *statuses_of(), 0, *operands, *self._twiddles
        )

    def _cosine(self, sources: Sequence[int], targets: Sequence[int]) -> None:
        if (whole := self._holder(sources)) is None:
            self._reorder(sources, for_cosine=True)
            whole = self._holder(sources)
        for slot in targets:
            self._writable(slot)
        self._mix(_fourier(whole), targets, inverse=False)

    def _holder(self, slots: Sequence[int]) -> Tensor | None:
        """Return the tensor whose parts are just these fields in Makhoul's order, if any."""
        places = [self.buffers[slot].reordered or (None, 0) for slot in slots]
        whole = places[0][0]
        together = all(x is whole and part == n for n, (x, part) in enumerate(places))
        return (
            whole if whole is not None and together and len(_parts(whole)) == len(slots) else None
        )

    def _uncosine(self, sources: Sequence[int], targets: Sequence[int]) -> None:
        spectrum = self._empty(paired=True)
        self._mix(spectrum, sources, inverse=True)
        self._set_reordered(targets, _fourier(spectrum))


def _parts(x: Tensor) -> Sequence[Tensor]:
    return torch.view_as_real(x).unbind(-1) if x.is_complex() else [x]


def _fourier(x: Any) -> Tensor:
    return torch.fft.fftn(x, dim=tuple(range(2, x.ndim))).contiguous()


def _padded(groups: Sequence[tuple[Any, ...]], count: int, spare: tuple[Any, ...]) -> list[Any]:
    """Return the arguments for so many tensors, of which a routine may use fewer."""
    return [*chain(*groups, *[spare] * (count - len(groups)))]
