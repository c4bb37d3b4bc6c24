"""Lowers a routine to passes over numbered buffers, reusing each as soon as it is free.

Updates in place, double buffering and the backward pass's checkpoints all come out of that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from .._ir.expr import Expr, Graph, Name
from .._ir.routine import Routine
from .stages import Stage, in_memory, split


class Pass(NamedTuple):
    """One pass over the pixels.

    `kind` is "sweep" (`what` is a Stage), "transform" (its name), or "import", "export" or
    "sum" (the name of a tensor). No sweep writes a slot whose neighbours it reads.
    """

    kind: str
    what: Stage | Name
    reads: Sequence[int]
    writes: Sequence[int]
    iteration: int = 0


@dataclass(frozen=True, eq=False)
class Program:
    passes: list[Pass]
    slots: int


def lower(
    routine: Routine,
    depth: int | Callable[[Graph], int],
    rewrite: Callable[[list[Pass]], list[Pass]] = list,
) -> Program:
    """`depth` is how many levels of stencils share a sweep: in all graphs, or in each.

    `rewrite` sees the passes while each buffer is still written only once.
    """
    depth_of = depth if callable(depth) else lambda graph: depth
    return _allocate(rewrite(_prune(_passes(routine, depth_of))))


def _passes(routine: Routine, depth_of: Callable[[Graph], int]) -> list[Pass]:
    """Passes in which every buffer is written once."""
    names = {value: name for name, value in routine.inputs.items()}
    new = count()
    buffers: dict[int, int] = {}
    passes: list[Pass] = []

    def buffer(value: int) -> int:
        if value not in buffers:
            buffers[value] = next(new)
            passes.append(Pass("import", names[value], (), (buffers[value],)))
        return buffers[value]

    for graph, arguments, results, iteration in routine.calls:
        local: dict[Expr, int] = {
            item: buffer(arguments[name]) for name, item in graph.inputs.items() if in_memory(item)
        }
        for part in split(graph, routine.dims, depth_of(graph)):
            if isinstance(part, Stage):
                reads = [local[item] for item in part.reads]
                local.update((item, next(new)) for item in part.writes)
                writes = [local[item] for item in part.writes]
                passes.append(Pass("sweep", part, reads, writes, iteration))
            else:
                local[part] = next(new)
                passes.append(Pass("transform", part.attr, [local[part.args[0]]], [local[part]]))
        buffers.update((results[name], local[item]) for name, item in graph.outputs.items())
    exports = [Pass("export", name, [buffer(v)], ()) for name, v in routine.outputs.items()]
    sums = [Pass("sum", name, [buffer(v)], ()) for name, v in routine.sums.items()]
    return passes + exports + sums


def _prune(passes: list[Pass]) -> list[Pass]:
    needed: set[int] = set()
    kept = []
    for each in reversed(passes):
        if each.kind in ("export", "sum") or needed.intersection(each.writes):
            needed.update(each.reads)
            kept.append(each)
    return kept[::-1]


def _allocate(passes: list[Pass]) -> Program:
    last_read = {buffer: index for index, each in enumerate(passes) for buffer in each.reads}
    slot: dict[int, int] = {}
    free: list[int] = []  # a stack: the buffer freed last is the likeliest to be in the cache
    size = 0
    placed = []
    for index, each in enumerate(passes):
        shifted = each.what.shifted if isinstance(each.what, Stage) else frozenset()
        guarded = {each.reads[position] for position in shifted}
        dying = [buffer for buffer in dict.fromkeys(each.reads) if last_read[buffer] == index]
        free.extend(slot[buffer] for buffer in reversed(dying) if buffer not in guarded)
        for buffer in each.writes:
            if not free:
                free.append(size)
                size += 1
            slot[buffer] = free.pop()
        free.extend(slot[buffer] for buffer in dying if buffer in guarded)
        free.extend(slot[buffer] for buffer in each.writes if buffer not in last_read)
        reads, writes = [slot[b] for b in each.reads], [slot[b] for b in each.writes]
        placed.append(Pass(each.kind, each.what, reads, writes, each.iteration))
    return Program(placed, size)
