"""Joins the passes of a routine's loops, so that a tile runs several of them in one launch."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby, pairwise, product
from typing import NamedTuple

from ..._ir.expr import REDUCTIONS, Expr, Graph, Name
from ..routine import Operation, Routine
from ..slots import Joined, Pass
from .patches import Patch, unrolled


@dataclass(frozen=True)
class LoopBody:
    """This is the graph that a `Loop` calls in each time step, and where its inputs come from."""

    graph: Graph
    carried: tuple[Name, ...]
    streamed: tuple[Name, ...]

    @cached_property
    def uniforms(self) -> list[Name]:
        return [name for name, item in self.graph.inputs.items() if item.uniform]

    @cached_property
    def loaded(self) -> list[Name]:
        """The fields that are read once, before the first time step."""
        return [x for x in self.graph.inputs if x not in self.uniforms and x not in self.streamed]

    @lru_cache(maxsize=512)  # noqa: B019 (the bodies themselves are kept by `_body`)
    def varying(self, patch: Patch) -> set[Expr]:
        """Return the nodes of a patch whose value may change from time step to time step."""
        graph = unrolled(self.graph, patch).graph
        changing = product((*self.carried, *self.streamed), patch.pixels)
        found = {graph.inputs[name] for name in changing if name in graph.inputs}
        for item in graph.nodes:
            if item.op == "iteration" or not found.isdisjoint(item.args):
                found.add(item)
        return found


class Tiling(NamedTuple):
    """This is a loop with the tile that runs it, which is all that its code depends on."""

    loop: LoopBody
    patch: Patch
    most_steps: int | None  # in one pass, unless the tile holds the whole plane
    taped: bool = False  # whether the results of every time step are stored, or only of the last


class TimeSteps(NamedTuple):
    """These are some time steps of a loop that make one pass."""

    tiling: Tiling
    length: int
    stride: int  # by which the iteration changes in a time step


def loops_in(routine: Routine) -> list[LoopBody]:
    """Return the bodies of the loops that have several passes, and nothing but stencils in them."""
    passes = Counter((call.graph, call.loop) for call in routine.calls if call.loop)
    found = (_body(graph, x.carried, x.streamed) for (graph, x), n in passes.items() if n > 1)
    return [body for body in dict.fromkeys(found) if body.carried and is_local(body.graph)]


_body = lru_cache(maxsize=512)(LoopBody)  # so that its properties are worked out once


@lru_cache(maxsize=1024)
def is_local(graph: Graph) -> bool:
    """Tell whether each result at a pixel depends only on the pixels near it."""
    return not any(item.op in ("transform", "scalar", *REDUCTIONS) for item in graph.nodes)


def joined(tilings: Mapping[LoopBody, Tiling], calls: list[Operation]) -> list[Operation | Joined]:
    """Cut each loop that has a tile into even parts, as a shorter part has a narrower halo."""
    found: list[Operation | Joined] = []
    for loop, group in groupby(calls, lambda call: call.loop):
        run = list(group)
        if not (loop and (tiling := tilings.get(_body(run[0].graph, loop.carried, loop.streamed)))):
            found += run
            continue
        tiling = tiling._replace(taped=loop.taped and len(run) > 1)
        parts = -(-len(run) // (tiling.most_steps or len(run)))
        ends = (len(run) * part // parts for part in range(parts + 1))
        found += [_time_steps(tiling, run[a:b], loop.stride) for a, b in pairwise(ends)]
    return found


def _time_steps(tiling: Tiling, run: list[Operation], stride: int) -> Joined:
    loop, first = tiling.loop, run[0]
    reads = [first.arguments[name] for name in loop.loaded]
    reads += [call.arguments[name] for call in run for name in loop.streamed]
    writes = [v for call in (run if tiling.taped else run[-1:]) for v in call.results.values()]
    uniforms = [first.arguments[name] for name in loop.uniforms]
    what = TimeSteps(tiling, len(run), stride)
    return Joined(what, reads, writes, uniforms, first.iteration, first.beyond)


def slots_of(repeat: Pass) -> tuple[list[int], list[list[int]]]:
    """Return the slots that a repeat reads and writes once, and those of each time step."""
    (loop, _, _, taped), length, _ = repeat.what
    once, streamed = repeat.reads[: len(loop.loaded)], repeat.reads[len(loop.loaded) :]
    reads, writes = len(loop.streamed), len(loop.graph.outputs) * taped
    time_steps = [
        [*streamed[n * reads : (n + 1) * reads], *repeat.writes[n * writes : (n + 1) * writes]]
        for n in range(length)
    ]
    return [*once, *(() if taped else repeat.writes)], time_steps
