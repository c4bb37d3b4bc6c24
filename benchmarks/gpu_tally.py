"""Counts what a call would ask of an NVIDIA GPU, without needing one.

The Triton backend runs on CPU tensors, with each launch noted instead of made. Where the counts
depend on values, as in a solve that stops on evidence, the CPU kernels supply those.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import count
from typing import Any
from unittest.mock import patch

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from tvlayers._backends.cpu import engine as cpu_engine
from tvlayers._backends.cpu import gather as cpu_gather
from tvlayers._backends.gpu import engine, gather, jit
from tvlayers._backends.gpu.plan import Plan
from tvlayers._backends.gpu.residency import windows
from tvlayers._backends.routine import Routine
from tvlayers._backends.slots import RUNNING, Pass
from tvlayers._support import constants, torch_private
from tvlayers._torch import ops

_FREE = "empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view"  # beside the views


class Tally(TorchDispatchMode):
    """Counts `launches`, torch's `operations`, and the `bytes` that both move.

    A launch or an operation moves each of its tensors once, and a tile its halo too. The neighbours
    of a sweep are taken to come from the cache. The sequencer's bytes are not counted.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts, self.operations = Counter[str](), Counter[str]()

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = operator.overloadpacket.__name__
        if operator.namespace == "tvlayers":
            with self:
                return ops.by_name(getattr(ops, name), *args)
        results = operator(*args, **kwargs or {})
        if not (operator.is_view or name in _FREE):
            read = {id(x): x for x in tree_leaves(args) if isinstance(x, Tensor)}.values()
            written = [x for x in tree_leaves(results) if isinstance(x, Tensor)]
            self.note(name, sum(map(_bytes_held, [*read, *written])))
        return results

    def note(self, operation: str, moved: int = 0) -> None:
        self.operations[operation] += 1
        self.counts.update(operations=1, bytes=moved)


def _bytes_held(x: Tensor) -> int:
    return x.itemsize * math.prod(n for n, step in zip(x.shape, x.stride(), strict=True) if step)


@contextmanager
def counting(values: bool = True) -> Iterator[Tally]:
    """Count the calls of the Triton backend. Without `values`, their results are garbage."""
    tally, buffer = Tally(), constants._buffer

    def copied(*args: Any) -> Tensor:  # torch makes no copy from the CPU to the CPU
        tally.note("copy from the host")
        return buffer(*args)

    with ExitStack() as stack:
        for owner, name, stand_in in [
            (jit, "interpreting", lambda: True),
            (jit, "compiles_to_ptx", lambda like: True),
            (jit.Kernel, "interpret", lambda *_: tally.counts.update(launches=1)),
            # As on a GPU, and as if this mode were not there.
            (torch_private, "is_readable", lambda tensor: False),
            (torch_private, "_dispatch_modes", lambda: 0),
            (constants, "_buffer", copied),
            *_noting_bytes(tally),
            *(_supplying_values(tally) if values else ()),
        ]:
            stack.enter_context(patch.object(owner, name, stand_in))
        with tally:
            yield tally


@contextmanager
def capturing() -> Iterator[None]:
    """Make the calls within go as in a capture after a warm-up on a side stream."""
    with (
        torch_private.as_if_captured(),
        patch.object(constants, "is_on_side_stream", lambda x: True),
    ):
        yield


def _noting_bytes(tally: Tally) -> list[tuple[Any, str, Any]]:
    def in_sweep(run: Any, step: Pass, reorder: Any) -> float:
        return len(step.reads) + len(step.writes)

    def in_copy(run: Any, pairs: list[Any], *status: int) -> float:
        return 2 * len(pairs)

    def in_mix(run: Any, spectrum: Tensor, slots: list[int], inverse: bool) -> float:
        return 2 + len(slots)

    def in_repeat(run: Any, step: Pass) -> float:
        cover = windows(step.what.tiling, step.what.length, run.spatial)
        patches = math.prod(each.extent * each.tiles for each in cover)
        overlap = patches * len(step.what.tiling.patch.pixels) / run.launch.pixels
        return len(step.reads) * overlap + len(step.writes)

    def noting(name: str, fields: Any) -> tuple[Any, str, Any]:
        method = getattr(engine._Run, name)

        def noted(run: Any, *args: Any, **keywords: Any) -> None:
            moved = fields(run, *args, **keywords) * run.like.numel() * run.like.itemsize
            tally.counts.update(bytes=round(moved))
            method(run, *args, **keywords)

        return engine._Run, name, noted

    return [
        noting("_sweep", in_sweep),
        noting("_copy", in_copy),
        noting("_mix", in_mix),
        noting("_repeat", in_repeat),
    ]


def _supplying_values(tally: Tally) -> list[tuple[Any, str, Any]]:
    run_plan, resample = engine.run_plan, gather.Gather.__call__

    def run(plan: Plan, tensors: Mapping[Any, Tensor], like: Tensor, first: int) -> Any:
        exits, reached = range(1, len(plan.routine.exits) + 1), count(1)
        with _disable_current_modes():
            found = cpu_engine.run(_naming_exits(plan.routine), tensors, like, first)
            taken = sum((n * (found.pop(("exit", n)) > 0) for n in exits), like.new_zeros(()))

        def statuses_in(statuses: Tensor) -> list[int]:
            tally.note("read")
            with _disable_current_modes():
                return taken.where(taken <= next(reached), RUNNING).unique().int().tolist()

        with patch.object(engine, "statuses_in", statuses_in):
            run_plan(plan, tensors, like, first)
        return found

    def gathered(table: gather.Gather, *args: Any) -> Tensor:
        resample(table, *args)
        with _disable_current_modes():
            return cpu_gather.Gather(table.indices, table.weights, table.n)(*args)

    return [(engine, "run_plan", run), (gather.Gather, "__call__", gathered)]


def _naming_exits(routine: Routine) -> Routine:
    """Add a scalar result for each exit, which is above zero in the planes that take it."""
    flags = {("exit", n): each.flag for n, each in enumerate(routine.exits, start=1)}
    exits = [
        each._replace(outputs=each.outputs | {name: each.flag})
        for name, each in zip(flags, routine.exits, strict=True)
    ]
    names = (*routine.scalar_names, *flags)
    return replace(routine, exits=exits, scalar_names=names) if exits else routine
