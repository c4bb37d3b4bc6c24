"""A routine is a straight line of graph calls, which each plane may leave early.

It is what a backend runs at once. `unrolling` makes one from the statements of a program.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from .._ir.expr import ITERATION, Graph, Name, less, scalar, symbol, where

Value = int  # each is assigned once
ANY_COUNT = -1  # as a threshold, which every plane's count exceeds


class Loop(NamedTuple):
    """This is a loop of the program whose body is one graph, and so one call per pass."""

    number: int  # which tells it from the other loops of its routine
    carried: tuple[Name, ...]  # the inputs that are the last pass's outputs of the same name
    streamed: tuple[Name, ...]  # those that come from a tape; the others stay the same
    stride: int  # by which the iteration changes from pass to pass
    taped: bool  # whether the results of all passes are needed, and not only of the last


class Operation(NamedTuple):
    """This is one call of a graph.

    Only the planes whose count exceeds `beyond` need it. A backend may skip the others, and leave
    any garbage as their results. A later call replaces those.
    """

    graph: Graph
    arguments: dict[Name, Value]
    results: dict[Name, Value]
    iteration: int
    loop: Loop | None = None
    beyond: int = ANY_COUNT


class Exit(NamedTuple):
    """After `position` calls, the planes whose `flag` is above zero leave with `outputs`."""

    position: int
    flag: Value
    outputs: dict[Name, Value]


class Section(NamedTuple):
    """These are the calls up to an exit, or up to the end, where `flag` is None."""

    calls: list[Operation]
    flag: Value | None
    exit_calls: list[Operation]  # nothing but `outputs` needs these
    outputs: dict[Name, Value]


@dataclass(frozen=True, eq=False)
class Routine:
    dims: int
    periodic: bool
    inputs: dict[Name, Value]
    calls: list[Operation]
    exits: list[Exit]
    outputs: dict[Name, Value]  # of the planes that take no exit
    field_names: tuple[Name, ...]  # of the outputs of all exits and of the end
    scalar_names: tuple[Name, ...]  # likewise
    counts: Name | None = None  # the input with each plane's count, if some call has a threshold

    @cached_property
    def graphs(self) -> list[Graph]:
        """The graphs that it calls, each once."""
        return list(dict.fromkeys(call.graph for call in self.calls))

    @cached_property
    def sections(self) -> list[Section]:
        """Cut the calls at the exits, and put off each call that only one exit needs until then."""
        found = [Section([], each.flag, [], each.outputs) for each in self.exits]
        found.append(Section([], None, [], self.outputs))
        end = len(self.exits)
        wanted_by = {value: {end} for value in self.outputs.values()}
        for number, each in enumerate(self.exits):
            wanted_by.setdefault(each.flag, set()).add(end)
            for value in each.outputs.values():
                wanted_by.setdefault(value, set()).add(number)
        for index, call in reversed(list(enumerate(self.calls))):
            users = {n for value in call.results.values() for n in wanted_by.get(value, ())}
            for value in call.arguments.values():
                wanted_by.setdefault(value, set()).update(users)
            if len(users) == 1 and end not in users:
                found[users.pop()].exit_calls.insert(0, call)
            elif users:
                found[sum(each.position <= index for each in self.exits)].calls.insert(0, call)
        return found


class Recorder:
    """Records calls. A symbol that no call is given is read from the tensor of that name.

    A uniform symbol takes a scalar, any other a field. What is `read` may serve as either.
    """

    def __init__(self, dims: int, periodic: bool) -> None:
        self._dims, self._periodic = dims, periodic
        self.inputs: dict[Name, Value] = {}
        self._calls: list[Operation] = []
        self._exits: list[Exit] = []
        self._is_scalar: list[bool | None] = []  # by value; None for an input
        self._counts: Name | None = None
        self._beyond = ANY_COUNT

    def _new(self, is_scalar: bool | None) -> Value:
        self._is_scalar.append(is_scalar)
        return len(self._is_scalar) - 1

    def _require(self, name: Name, value: Value, is_scalar: bool) -> None:
        if self._is_scalar[value] not in (None, is_scalar):
            wanted, given = ("scalar", "field") if is_scalar else ("field", "scalar")
            raise ValueError(f"{name!r} must be a {wanted}, but is given a {given}")

    def read(self, name: Name) -> Value:
        if name not in self.inputs:
            self.inputs[name] = self._new(None)
        return self.inputs[name]

    def call(
        self,
        graph: Graph,
        given: Mapping[Name, Value],
        iteration: int = 0,
        loop: Loop | None = None,
    ) -> dict[Name, Value]:
        arguments = {}
        for name, item in graph.inputs.items():
            arguments[name] = value = given[name] if name in given else self.read(name)
            self._require(name, value, item.uniform)
        results = {name: self._new(item.op == "scalar") for name, item in graph.outputs.items()}
        self._calls.append(Operation(graph, arguments, results, iteration, loop, self._beyond))
        return dict(results)

    @contextmanager
    def beyond(self, counts: Name, threshold: int) -> Iterator[None]:
        """Mark the calls within as needed only by the planes whose count exceeds a threshold."""
        if self._counts not in (None, counts):
            raise ValueError(f"a routine cannot go by both {self._counts!r} and {counts!r}")
        self._counts, outer = counts, self._beyond
        self._beyond = max(outer, threshold)
        yield
        self._beyond = outer

    def select(
        self, threshold: int, new: Mapping[Name, Value], old: Mapping[Name, Value]
    ) -> dict[Name, Value]:
        """Return the `new` values where the count exceeds a threshold, and elsewhere the `old`.

        The threshold is the iteration of the call, so the routine must start at iteration zero.
        """
        is_scalar = {x: bool(self._is_scalar[new[x]] or self._is_scalar[old[x]]) for x in new}
        names = sorted(new, key=is_scalar.__getitem__)
        given: dict[Name, Value] = {_COUNT: self.read(self._counts)}
        for n, name in enumerate(names):
            given |= {("new", n): new[name], ("old", n): old[name]}
        found = self.call(_selection(len(names), sum(is_scalar.values())), given, threshold)
        return dict(zip(names, found.values(), strict=True))

    def leave_if(self, flag: Value, outputs: Mapping[Name, Value]) -> None:
        """Let the remaining planes whose `flag` is above zero stop here, with these results.

        Of the routine's other outputs, their scalars are zero and their fields are unspecified.
        If the routine sums across channels, the channels of a sample must have equal flags.
        """
        self._require("flag", flag, True)
        self._exits.append(Exit(len(self._calls), flag, dict(outputs)))

    def finish(self, outputs: Mapping[Name, Value]) -> Routine:
        """Return the routine, in which the planes that take no exit have these results."""
        if self._exits and self._counts is not None:
            raise NotImplementedError("a routine cannot have both exits and thresholds")
        outputs = dict(outputs)
        named = [*outputs.items(), *(pair for each in self._exits for pair in each.outputs.items())]
        scalars = dict.fromkeys(name for name, value in named if self._is_scalar[value])
        for name, value in named:
            self._require(name, value, name in scalars)
        return Routine(
            self._dims,
            self._periodic,
            dict(self.inputs),
            list(self._calls),
            list(self._exits),
            outputs,
            field_names=tuple(dict.fromkeys(name for name, _ in named if name not in scalars)),
            scalar_names=tuple(scalars),
            counts=self._counts,
        )


_COUNT = "count"


@lru_cache(maxsize=64)
def _selection(values: int, scalars: int) -> Graph:
    """Return the graph of `select`, with the scalars last. All programs share its kernels."""
    ran, outputs = less(ITERATION, symbol(_COUNT, uniform=True)), {}
    for n in range(values):
        uniform = n >= values - scalars
        chosen = where(ran, symbol(("new", n), uniform), symbol(("old", n), uniform))
        outputs["selected", n] = scalar(chosen) if uniform else chosen
    return Graph(outputs)
