"""Turns graphs into statements, with calls of users' linear maps between them where they need it.

A kernel runs on one grid. So a graph is cut where it reads the result of such a map, into one
graph for each grid. With an operator A, an iteration becomes:

    Aᵀy;  the image's graph, which gives ū;  A ū;  the data term's graph

A transform K likewise adds Kᵀp, K ū and the graph of its term.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ir.expr import REDUCTIONS, Expr, Graph, Name, postorder
from .._ir.program import Block, Call, Extern, Statement, zeros
from .._linops.linear_map import LinearMap, LinearMaps
from .._problem.fields import in_a_row, join_fields, split_fields
from .._problem.keys import START, F, Key
from .._problem.problem import Problem
from .._problem.spaces import Applied, Parameter, Space
from .._support.tensors import Tensors
from .graphs import shared_graph

# Inputs of which only the shape counts. Users' maps tie the channels together, so that those share
# their scalars, which lie on one pixel per sample.
SAMPLE, SITES = Key("sample"), Key("sites")


def grid_of(problem: Problem, space: Space = Space.IMAGE) -> Key:
    """Name the input that has the pixels of a space."""
    if space is Space.IMAGE:
        return START if problem.has_operator else F
    return F if space is Space.MEASUREMENTS else SITES


def zero_fields(problem: Problem, keys: Collection[Key]) -> Block:
    """Return the statements that set some fields to zero, each on its own grid."""
    groups = {space: [key for key in keys if problem.space_of(key) is space] for space in Space}
    return sum((zeros(names, grid_of(problem, space)) for space, names in groups.items()), ())


def calls(problem: Problem, graphs: Iterable[Graph]) -> Block:
    """Return the statements that call some graphs in turn."""
    if not problem.calls_python:
        return tuple(Call(graph, F) for graph in graphs)
    return sum((_cut(problem, graph) for graph in graphs), ())


@lru_cache(maxsize=2048)
def _cut(problem: Problem, graph: Graph) -> Block:
    """Return the statements of one graph.

    A map's *level* is the length of the longest chain of maps that ends with it. At each level the
    maps run first, and then the graphs that give the arguments of the next. A space's outputs come
    last of all its work, as they may overwrite what that reads.
    """
    outputs = graph.outputs
    if all(x.op == "scalar" for x in outputs.values()) and not any(
        x.op in REDUCTIONS for x in graph.nodes
    ):
        return (Call(graph, SAMPLE),)

    levels: dict[Applied, int] = {}

    def level_of(items: Iterable[Expr]) -> int:
        return max((levels[each] for each in _maps_in(items)), default=0)

    work: dict[tuple[int, Space], dict[Name, Expr]] = {}
    for each in postorder(_maps_in(outputs.values()), lambda x: _maps_in(x.arguments)):
        levels[each] = level_of(each.arguments) + 1
        named = zip(_argument_names(each), each.arguments, strict=True)
        if computed := {name: x for name, x in named if x.op != "input"}:
            work.setdefault((levels[each] - 1, each.source), {}).update(computed)
    for space in Space:
        if own := {name: x for name, x in outputs.items() if _space_of(problem, name, x) is space}:
            readers = (levels[each] - 1 for each in levels if each.source is space)
            level = max([level_of(own.values()), *readers])
            work[level, space] = own | work.get((level, space), {})

    found: list[Statement] = []
    for level in range(max(levels.values(), default=0) + 1):
        for space in Space:
            if part := work.pop((level, space), None):
                found += _reduced(Call(shared_graph(part), grid_of(problem, space)))
        found += (Apply(problem, each) for each in levels if levels[each] == level + 1)
    return tuple(found)


def _maps_in(items: Iterable[Expr]) -> list[Applied]:
    """List the applications of maps whose results some expressions read."""
    names = Graph(dict(enumerate(items))).inputs
    return list(dict.fromkeys(x._replace(channel=0) for x in names if isinstance(x, Applied)))


def _space_of(problem: Problem, name: Name, item: Expr) -> Space:
    """Return the space of an output. What belongs to no other space counts as the image's."""
    spaces = {problem.space_of(each) for each in (name, *Graph({name: item}).inputs)}
    (space,) = spaces - {Space.IMAGE} or {Space.IMAGE}
    return space


class _Argument(NamedTuple):
    of: Applied
    place: int


def _argument_names(applied: Applied) -> list[Name]:
    """Name the variables that a map takes. An argument that is a variable keeps its name."""
    places = enumerate(applied.arguments)
    return [x.attr if x.op == "input" else _Argument(applied, n) for n, x in places]


def _reduced(call: Call) -> Iterator[Statement]:
    yield call
    scalars = {name: x.args[0].op for name, x in call.graph.outputs.items() if x.op == "scalar"}
    if scalars:
        yield ReduceChannels(tuple(scalars), tuple(x for x in scalars if scalars[x] == "peak"))


@dataclass(frozen=True)
class ReduceChannels(Extern):
    """Turns sums over each plane into sums over each sample, and likewise the `peaks`."""

    names: tuple[Name, ...]
    peaks: tuple[Name, ...]

    @property
    def reads(self) -> Collection[Name]:
        return self.names

    @property
    def writes(self) -> Collection[Name]:
        return self.names

    def __call__(self, tensors: Tensors, context: Any) -> Tensors:
        if tensors[self.names[0]].shape[1] == 1:
            return {name: tensors[name] for name in self.names}
        return {
            name: (torch.amax if name in self.peaks else torch.sum)(tensors[name], 1, keepdim=True)
            for name in self.names
        }


@dataclass(frozen=True)
class Apply(Extern):
    """Calls a user's linear map, or its adjoint."""

    problem: Problem
    applied: Applied

    @cached_property
    def _arguments(self) -> list[Name]:
        return _argument_names(self.applied)

    @cached_property
    def _parameters(self) -> list[Parameter]:
        return [x for x in self.problem.parameters if x.target is self.applied.map.target]

    @cached_property
    def writes(self) -> list[Applied]:
        return self.applied.siblings

    @property
    def reads(self) -> Collection[Name]:
        return [*self._arguments, *self._parameters]

    def __call__(self, tensors: Tensors, context: LinearMaps) -> Tensors:
        applied, linear = self.applied, context[self.applied.map.target]
        x = self._joined([tensors[name] for name in self._arguments], applied.source, linear)
        found = linear(x, applied.adjoint, self._held(tensors))
        return self._split(self.writes, found, applied.target)

    def needed_back(self, wanted: Collection[Name]) -> Collection[Name]:
        """As the map is linear, only the cotangents of its parameters depend on its argument."""
        return self._parameters if set(self._parameters).isdisjoint(wanted) else self.reads

    def pull_back(
        self,
        tensors: Tensors,
        cotangents: Iterable[tuple[Name, Tensor]],
        wanted: Collection[Name],
        context: LinearMaps,
    ) -> Tensors:
        applied, linear = self.applied, context[self.applied.map.target]
        learned, x = {each.name: each for each in self._parameters if each in wanted}, None
        if learned:
            x = self._joined([tensors[name] for name in self._arguments], applied.source, linear)
        cotangent = self._joined([each for _, each in cotangents], applied.target, linear)
        to_x, found = linear.pull_back(x, cotangent, applied.adjoint, self._held(tensors), learned)
        to_parameters = {learned[name]: each for name, each in found.items()}
        return self._split(self._arguments, to_x, applied.source) | to_parameters

    def _held(self, tensors: Tensors) -> dict[str, Tensor]:
        return {each.name: tensors[each] for each in self._parameters}

    def _joined(self, fields: list[Tensor], space: Space, linear: LinearMap) -> Tensor:
        """Put the fields of a space together, as the map takes them."""
        if space is Space.IMAGE:
            return join_fields(fields, self.problem.complex)
        y, side = join_fields(fields, paired=len(fields) == 2), linear.codomain
        if side.working_dtype.is_complex and not y.is_complex():
            y = torch.view_as_complex(y.reshape(len(y), -1, 2))
        return y.reshape(side.working_shape)

    def _split(self, names: Collection[Name], x: Tensor, space: Space) -> Tensors:
        x = in_a_row(x, paired=len(names) == 2) if space is Space.MEASUREMENTS else x
        coupled = space is Space.IMAGE and self.problem.splits_channels
        return dict(zip(names, split_fields(x, coupled, self.problem.complex), strict=True))
