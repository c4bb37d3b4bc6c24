"""A routine is a straight line of graph calls, which each plane may leave early.

Solves and their gradients are all routines. A plane is one channel of one sample. A value is a
field, with a number per pixel, or a scalar, with a number per plane.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .expr import ZERO, Graph, Name

Value = int  # each is assigned once


class Call(NamedTuple):
    graph: Graph
    arguments: dict[Name, Value]
    results: dict[Name, Value]
    iteration: int


class Exit(NamedTuple):
    """After `position` calls, the planes whose `flag` is above zero leave with `outputs`."""

    position: int
    flag: Value
    outputs: dict[Name, Value]


class Section(NamedTuple):
    """These are the calls up to an exit, or up to the end, where `flag` is None."""

    calls: list[Call]
    flag: Value | None
    exit_calls: list[Call]  # nothing but `outputs` needs these
    outputs: dict[Name, Value]


@dataclass(frozen=True, eq=False)
class Routine:
    dims: int
    periodic: bool
    inputs: dict[Name, Value]
    calls: list[Call]
    exits: list[Exit]
    outputs: dict[Name, Value]  # of the planes that take no exit
    sums: dict[Name, Value]  # outputs that are wanted only as their sum over each plane
    field_names: tuple[Name, ...]  # of the outputs of all exits and of the end
    scalar_names: tuple[Name, ...]  # likewise, and of the sums

    @cached_property
    def sections(self) -> list[Section]:
        """Cut the calls at the exits, and put off each call that only one exit needs until then."""
        found = [Section([], each.flag, [], each.outputs) for each in self.exits]
        found.append(Section([], None, [], self.outputs))
        end = len(self.exits)
        wanted_by = {value: {end} for value in (self.outputs | self.sums).values()}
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


_ZEROS = Graph({"zeros": ZERO})


class Recorder:
    """Records calls. A symbol that no call is given is read from the tensor of that name.

    A uniform symbol takes a scalar, any other a field. What is `read` may serve as either.
    """

    def __init__(self, dims: int, periodic: bool) -> None:
        self._dims, self._periodic = dims, periodic
        self._inputs: dict[Name, Value] = {}
        self._calls: list[Call] = []
        self._exits: list[Exit] = []
        self._is_scalar: list[bool | None] = []  # by value; None for an input

    def _new(self, is_scalar: bool | None) -> Value:
        self._is_scalar.append(is_scalar)
        return len(self._is_scalar) - 1

    def _require(self, name: Name, value: Value, is_scalar: bool) -> None:
        if self._is_scalar[value] not in (None, is_scalar):
            wanted, given = ("scalar", "field") if is_scalar else ("field", "scalar")
            raise ValueError(f"{name!r} must be a {wanted}, but is given a {given}")

    def read(self, name: Name) -> Value:
        if name not in self._inputs:
            self._inputs[name] = self._new(None)
        return self._inputs[name]

    def zeros(self, names: Iterable[Name]) -> dict[Name, Value]:
        return {name: self.call(_ZEROS, {})["zeros"] for name in names}

    def call(
        self, graph: Graph, given: Mapping[Name, Value], iteration: int = 0
    ) -> dict[Name, Value]:
        arguments = {}
        for name, item in graph.inputs.items():
            arguments[name] = value = given[name] if name in given else self.read(name)
            self._require(name, value, item.uniform)
        results = {name: self._new(item.op == "scalar") for name, item in graph.outputs.items()}
        self._calls.append(Call(graph, arguments, results, iteration))
        return dict(results)

    def leave_if(self, flag: Value, outputs: Mapping[Name, Value]) -> None:
        """Let the remaining planes whose `flag` is above zero stop here, with these results.

        Of the routine's other outputs, their scalars are zero and their fields are unspecified.
        If the routine sums across channels, the channels of a sample must have equal flags.
        """
        self._require("flag", flag, True)
        self._exits.append(Exit(len(self._calls), flag, dict(outputs)))

    def finish(
        self, outputs: Mapping[Name, Value], sums: Mapping[Name, Value] | None = None
    ) -> Routine:
        """Return the routine, in which the planes that take no exit have these results."""
        outputs, sums = dict(outputs), dict(sums or {})
        named = [*outputs.items(), *(pair for each in self._exits for pair in each.outputs.items())]
        scalars = dict.fromkeys(name for name, value in named if self._is_scalar[value])
        for name, value in named:
            self._require(name, value, name in scalars)
        for name, value in sums.items():
            self._require(name, value, False)
        return Routine(
            self._dims,
            self._periodic,
            dict(self._inputs),
            list(self._calls),
            list(self._exits),
            outputs,
            sums,
            field_names=tuple(dict.fromkeys(name for name, _ in named if name not in scalars)),
            scalar_names=tuple(scalars | dict.fromkeys(sums)),
        )
