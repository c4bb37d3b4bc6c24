"""Turns graphs into statements, with calls of a user's operator A between them where they need it.

One iteration is then:  Aᵀy;  the image's graph, which gives ū;  A ū;  the data term's graph.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._ir.expr import REDUCTIONS, Graph, Name
from .._ir.program import Block, Call, Extern, Statement
from .._linops.measurement import Measurement
from .._problem.fields import in_a_row, join_fields, split_fields
from .._problem.keys import BACKPROJECTION, MEASURED, OBSERVED, START, F, Key
from .._problem.problem import Problem
from .._support.tensors import Tensors
from .state import DATA_DUAL

# An input with one pixel per sample. An operator ties the channels together, so they share scalars.
SAMPLE = Key("sample")


def grid_of(problem: Problem) -> Key:
    """Name the input that has the pixels of the image."""
    return START if problem.has_operator else F


def calls(problem: Problem, graphs: Iterable[Graph]) -> Block:
    """Return the statements that call some graphs in turn."""
    if not problem.has_operator:
        return tuple(Call(graph, F) for graph in graphs)
    found: list[Statement] = []
    for graph in graphs:
        if MEASURED in graph.inputs:
            found += Apply(problem, adjoint=False), Call(graph, F)
        elif all(item.uniform and item.op not in REDUCTIONS for item in graph.nodes):
            found.append(Call(graph, SAMPLE))
        else:
            found += [Apply(problem, adjoint=True)] if BACKPROJECTION in graph.inputs else []
            sums = tuple(name for name, item in graph.outputs.items() if item.op == "scalar")
            found += [Call(graph, START), *([SumChannels(sums)] if sums else [])]
    return tuple(found)


@dataclass(frozen=True)
class SumChannels(Extern):
    """Turns sums over each plane into sums over each sample. With an operator none is a `peak`."""

    names: tuple[Name, ...]

    @property
    def reads(self) -> Collection[Name]:
        return self.names

    @property
    def writes(self) -> Collection[Name]:
        return self.names

    def __call__(self, tensors: Tensors, context: Any) -> Tensors:
        if tensors[self.names[0]].shape[1] == 1:
            return {name: tensors[name] for name in self.names}
        return {name: tensors[name].sum(1, keepdim=True) for name in self.names}


@dataclass(frozen=True)
class Apply(Extern):
    """Takes OBSERVED to MEASURED, or as the `adjoint` the data term's dual to BACKPROJECTION."""

    problem: Problem
    adjoint: bool

    @cached_property
    def _source(self) -> list[Key]:
        problem = self.problem
        key, like = (DATA_DUAL, problem.f) if self.adjoint else (OBSERVED, problem.origin)
        return key.channels(len(like))

    @cached_property
    def writes(self) -> list[Key]:
        problem = self.problem
        key, like = (BACKPROJECTION, problem.origin) if self.adjoint else (MEASURED, problem.f)
        return key.channels(len(like))

    @property
    def reads(self) -> Collection[Name]:
        return [*self._source, *self.problem.parameters]

    def __call__(self, tensors: Tensors, context: Measurement) -> Tensors:
        x = self._joined([tensors[key] for key in self._source], self.adjoint, context)
        found = context(x, self.adjoint, self._parameters(tensors))
        return self._split(self.writes, found, not self.adjoint)

    def needed_back(self, wanted: Collection[Name]) -> Collection[Name]:
        """As A is linear, only the cotangents of its parameters depend on its argument."""
        parameters = self.problem.parameters
        return parameters if set(parameters).isdisjoint(wanted) else self.reads

    def pull_back(
        self,
        tensors: Tensors,
        cotangents: Iterable[tuple[Name, Tensor]],
        wanted: Collection[Name],
        context: Measurement,
    ) -> Tensors:
        learned, x = [name for name in self.problem.parameters if name in wanted], None
        if learned:
            x = self._joined([tensors[key] for key in self._source], self.adjoint, context)
        cotangent = self._joined([each for _, each in cotangents], not self.adjoint, context)
        parameters = self._parameters(tensors)
        to_x, found = context.pull_back(x, cotangent, self.adjoint, parameters, learned)
        return self._split(self._source, to_x, self.adjoint) | found

    def _parameters(self, tensors: Tensors) -> dict[str, Tensor]:
        return {name: tensors[name] for name in self.problem.parameters}

    def _joined(self, fields: list[Tensor], measured: bool, operator: Measurement) -> Tensor:
        """Put the fields of an image or a measurement together, as the operator takes them."""
        if not measured:
            return join_fields(fields, self.problem.complex)
        y, side = join_fields(fields, paired=len(fields) == 2), operator.data
        if side.working_dtype.is_complex and not y.is_complex():
            y = torch.view_as_complex(y.reshape(len(y), -1, 2))
        return y.reshape(side.working_shape)

    def _split(self, keys: list[Key], x: Tensor, measured: bool) -> Tensors:
        x = in_a_row(x, paired=len(keys) == 2) if measured else x
        fields = split_fields(x, self.problem.splits_channels, self.problem.complex)
        return dict(zip(keys, fields, strict=True))
