"""Finds the loops in a routine: calls of one graph in a row, each of which feeds the next.

This looks only at how the values flow. So it finds the iterations of a solve, those of a backward
pass and the terms of an adjoint series alike.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

from ..._ir.expr import REDUCTIONS, Expr, Graph, Name
from ..._ir.routine import Call, Routine, Value
from ..slots import Pass, Repeat

# The operations that hand on their argument.
MARKS = "materialise", "materialise_cotangent", "project"


@dataclass(frozen=True, eq=False)
class Loop:
    """A loop calls a graph once per time step. The fields not named here stay the same."""

    graph: Graph
    carried: dict[Name, Name]  # for some inputs, the output of the last time step that they are
    streamed: tuple[Name, ...]  # the inputs that are new in each time step, as from a tape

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
    def edges(self) -> list[tuple[str, int, int]]:
        """Each operation, axis and index at which a drop zeroes, or a shift wraps round."""
        nodes = self.graph.nodes
        drops = {("drop", x.attr[0], x.attr[1]) for x in nodes if x.op == "drop"}
        shifts = {("shift", x.attr[0], -(x.attr[1] > 0)) for x in nodes if x.op == "shift"}
        return sorted(drops | shifts)

    def links(self, call: Call, following: Call) -> bool:
        """Tell whether two calls can be time steps in a row."""
        return call.graph is following.graph and all(
            value == (call.results[self.carried[x]] if x in self.carried else call.arguments[x])
            for x, value in following.arguments.items()
            if x not in self.streamed
        )


class Tiling(NamedTuple):
    """This is a loop with the tile that runs it, which is all that its code depends on."""

    loop: Loop
    lanes: int  # the most pixels that a tile holds
    most_steps: int | None  # in one pass, unless the tile holds the whole plane
    taped: bool = False  # whether the results of every time step are stored, or only of the last


class TimeSteps(NamedTuple):
    """These are some time steps of a loop that make one pass."""

    tiling: Tiling
    length: int
    stride: int  # by which the iteration changes in a time step


def loops_in(routine: Routine) -> list[Loop]:
    """Return a loop for each graph of stencils that follows itself somewhere."""
    found: dict[Graph, Loop] = {}
    for call, following in pairwise(routine.calls):
        graph = call.graph
        if graph is following.graph and graph not in found and _is_local(graph):
            outputs = {value: name for name, value in call.results.items()}
            new = {x: v for x, v in following.arguments.items() if v != call.arguments[x]}
            carried = tuple((x, outputs[v]) for x, v in new.items() if v in outputs)
            streamed = (x for x, v in new.items() if not (v in outputs or graph.inputs[x].uniform))
            if carried:
                found[graph] = _loop(graph, carried, tuple(streamed))
    return list(found.values())


@lru_cache(maxsize=512)
def _loop(graph: Graph, carried: tuple[tuple[Name, Name], ...], streamed: tuple[Name, ...]) -> Loop:
    return Loop(graph, dict(carried), streamed)


@lru_cache(maxsize=1024)
def _is_local(graph: Graph) -> bool:
    return not any(item.op in ("transform", "scalar", *REDUCTIONS) for item in graph.nodes)


class Joiner:
    """Joins the calls of a routine's loops, as many at a time as their tiles allow."""

    def __init__(self, routine: Routine, tilings: Mapping[Graph, Tiling]) -> None:
        self.tilings, self.uses = tilings, Counter[Value](routine.sums.values())
        for calls, _, exit_calls, outputs in routine.sections:
            self.uses.update(outputs.values())
            self.uses.update(v for call in (*calls, *exit_calls) for v in call.arguments.values())

    def __call__(self, calls: list[Call]) -> list[Call | Repeat]:
        runs: list[list[Call]] = []
        for call in calls:
            if runs and self._continues(runs[-1], call):
                runs[-1].append(call)
            else:
                runs.append([call])
        joined: list[Call | Repeat] = []
        for run in runs:
            joined += self._repeats(run) if run[0].graph in self.tilings else run
        return joined

    def _continues(self, run: list[Call], call: Call) -> bool:
        tiling = self.tilings.get(call.graph)
        if tiling is None or not tiling.loop.links(run[-1], call):
            return False
        return len(run) == 1 or (
            call.iteration - run[-1].iteration == run[1].iteration - run[0].iteration
            and self._is_kept(run[-1]) == self._is_kept(run[0])
        )

    def _is_kept(self, call: Call) -> bool:
        """Tell whether anything but the next time step needs a time step's results."""
        carried = self.tilings[call.graph].loop.carried
        return sum(self.uses[value] for value in call.results.values()) > len(carried)

    def _repeats(self, run: list[Call]) -> list[Repeat]:
        """Cut a run into even parts, as a shorter part has a narrower halo."""
        taped = len(run) > 1 and self._is_kept(run[0])
        tiling = self.tilings[run[0].graph]._replace(taped=taped)
        parts = -(-len(run) // (tiling.most_steps or len(run)))
        ends = (len(run) * part // parts for part in range(parts + 1))
        return [_repeat(tiling, run[start:stop]) for start, stop in pairwise(ends)]


def _repeat(tiling: Tiling, run: list[Call]) -> Repeat:
    loop, first = tiling.loop, run[0]
    stride = run[1].iteration - first.iteration if run[1:] else 0
    reads = [first.arguments[name] for name in loop.loaded]
    reads += [call.arguments[name] for call in run for name in loop.streamed]
    writes = [v for call in (run if tiling.taped else run[-1:]) for v in call.results.values()]
    uniforms = [first.arguments[name] for name in loop.uniforms]
    return Repeat(TimeSteps(tiling, len(run), stride), reads, writes, uniforms, first.iteration)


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
