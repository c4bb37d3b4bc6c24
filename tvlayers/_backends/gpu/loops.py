"""Joins the passes of a routine's loops, so that a tile runs several of them in one launch."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby, pairwise
from typing import NamedTuple

from ..._ir.expr import REDUCTIONS, Expr, Graph, Name, postorder
from ..routine import Operation, Routine
from ..slots import Joined, Pass

# The operations that hand on their argument.
MARKS = "materialise", "materialise_cotangent", "project"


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

    @cached_property
    def varying(self) -> set[Expr]:
        """The nodes whose value may change from time step to time step."""
        found = {self.graph.inputs[name] for name in (*self.carried, *self.streamed)}
        for item in self.graph.nodes:
            if item.op == "iteration" or not found.isdisjoint(item.args):
                found.add(item)
        return found

    @cached_property
    def order(self) -> list[Expr | list[Expr]]:
        """The nodes, each as late as it can be, with the shifts of each level in a list.

        The shifts of a level depend only on those of earlier levels, so they share an exchange.
        """
        level: dict[Expr, int] = {}
        for item in self.graph.nodes:
            level[item] = max((level[x] for x in item.args), default=0) + (item.op == "shift")
        order: list[Expr | list[Expr]] = []
        done: set[Expr] = set()

        def compute(roots: Iterable[Expr]) -> None:
            new = [x for x in postorder(roots, lambda x: x.args * (x not in done)) if x not in done]
            order.extend(new)
            done.update(new)

        compute(self.graph.inputs.values())
        for number in range(1, max(level.values()) + 1):
            shifts = [x for x in level if x.op == "shift" and level[x] == number]
            compute(x.args[0] for x in shifts)
            order.append(shifts)
            done.update(shifts)
        compute(self.graph.outputs.values())
        return order


class Patch(NamedTuple):
    """These are the few pixels that one thread keeps in its registers."""

    sides: tuple[int, ...]
    ragged: tuple[bool, ...]  # for each axis, whether the plane may end within a patch
    periodic: bool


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
    return [body for body in dict.fromkeys(found) if body.carried and _is_local(body.graph)]


_body = lru_cache(maxsize=512)(LoopBody)  # so that its properties are worked out once


@lru_cache(maxsize=1024)
def _is_local(graph: Graph) -> bool:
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
    return Joined(TimeSteps(tiling, len(run), stride), reads, writes, uniforms, first.iteration)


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
