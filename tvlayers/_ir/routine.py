"""A routine: a straight line of graph calls. Solves and their gradients are all routines."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .expr import ZERO, Graph, Name

Value = int  # each is assigned once


class Call(NamedTuple):
    graph: Graph
    arguments: dict[Name, Value]
    results: dict[Name, Value]
    iteration: int


@dataclass(frozen=True, eq=False)
class Routine:
    dims: int
    periodic: bool
    inputs: dict[Name, Value]
    calls: list[Call]
    outputs: dict[Name, Value]
    sums: dict[Name, Value]  # outputs that are wanted only as their sum over each plane


_ZEROS = Graph({"zeros": ZERO})


class Recorder:
    """Records calls. A symbol that no call is given is read from the tensor of that name."""

    def __init__(self, dims: int, periodic: bool) -> None:
        self._routine = Routine(dims, periodic, {}, [], {}, {})
        self._count = 0

    def _new(self) -> Value:
        self._count += 1
        return self._count

    def read(self, name: Name) -> Value:
        if name not in self._routine.inputs:
            self._routine.inputs[name] = self._new()
        return self._routine.inputs[name]

    def zeros(self, names: Iterable[Name]) -> dict[Name, Value]:
        return {name: self.call(_ZEROS, {})["zeros"] for name in names}

    def call(
        self, graph: Graph, given: Mapping[Name, Value], iteration: int = 0
    ) -> dict[Name, Value]:
        arguments = {
            name: given[name] if name in given else self.read(name) for name in graph.inputs
        }
        results = {name: self._new() for name in graph.outputs}
        self._routine.calls.append(Call(graph, arguments, results, iteration))
        return dict(results)

    def finish(
        self, outputs: Mapping[Name, Value], sums: Mapping[Name, Value] | None = None
    ) -> Routine:
        self._routine.outputs.update(outputs)
        self._routine.sums.update(sums or {})
        return self._routine
