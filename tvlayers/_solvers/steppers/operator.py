"""The stepper that calls a user's operator between its kernels, and so runs each graph at once.

backprojection = Aᵀy;    the image's graph, which gives ū;    the data's graph, from A ū
"""

from collections.abc import Iterable
from functools import lru_cache

import torch
from torch import Tensor

from ..._backends import Runner
from ..._ir.derivative import cotangent_name, pullback
from ..._ir.expr import REDUCTIONS, Graph, Name
from ..._ir.routine import Recorder, Routine
from ..._linops.measurement import Measurement
from ..._problem.fields import in_a_row, join_fields, split_fields
from ..._problem.grid.terms import Grid
from ..._problem.keys import BACKPROJECTION, MEASURED, OBSERVED, START, F, Key
from ..._support.tensors import Tensors
from ..graphs import Split
from ..method import Method
from ..state import DATA_DUAL
from .stepper import Stepper, Values


class AroundOperator(Stepper):
    """Its values are tensors, like START on the image and like F on the measurement."""

    def __init__(
        self, method: Method, run: Runner, operator: Measurement, tensors: Tensors, first: int
    ) -> None:
        super().__init__(method)
        self.run, self.operator, self.tensors, self.first = run, operator, tensors, first
        self.parameters = {name: tensors[name] for name in operator.tensors}
        on_image, on_data = len(method.problem.origin), len(method.problem.f)
        self.keys = {key: key.channels(on_image) for key in (OBSERVED, BACKPROJECTION)}
        self.keys |= {key: key.channels(on_data) for key in (MEASURED, DATA_DUAL)}

    def read(self, names: Iterable[Name]) -> Values:
        return {name: self.tensors[name] for name in names}

    def zeros(self, names: Iterable[Name]) -> Values:
        like = dict.fromkeys(self.keys[DATA_DUAL], self.tensors[F]) | self.tensors
        return {name: torch.zeros_like(like.get(name, like[START])) for name in names}

    def call(self, graph: Graph, given: Values, k: int = 0) -> Values:
        return self._call(graph, given, k)[0]

    def record(self, state: Values, k: int, wanted: tuple[Name, ...]) -> tuple[Values, Values]:
        return self._call(self.method.step, state, k, not self.parameters.keys().isdisjoint(wanted))

    def pull_back(
        self, graph: Graph, saved: Values, cotangents: Values, totals: Values, k: int = 0
    ) -> tuple[Values, Values]:
        saved, totals = self._with_backprojection(saved), dict(totals)
        wanted = [name for name in totals if name in self.parameters]
        duals = self.keys[DATA_DUAL]

        def through_kernel(graph: Graph, fresh: list[Key], like: Key) -> Values:
            inputs = tuple(name for name in totals if name in graph.inputs)
            given = saved | {cotangent_name(name): x for name, x in cotangents.items()}
            routine = _routine_back(graph, self.method.problem.grid, tuple(fresh), inputs)
            found = self.run(routine, given, saved[like], self.first + k)
            for name in inputs:
                part, total = found.pop(name), totals[name]
                part = part[(..., *[None] * (total.ndim - part.ndim))]
                totals[name] = total + part.sum_to_size(total.shape)
            return found

        def through_operator(source: Key, target: Key, to_target: Values) -> Values:
            x = self._joined(source, saved) if wanted else None
            cotangent = self._joined(target, to_target)
            adjoint = source == DATA_DUAL
            to_x, found = self.operator.pull_back(x, cotangent, adjoint, self.parameters, wanted)
            totals.update({name: totals[name] + part for name, part in found.items()})
            return self._split(source, to_x)

        to_data: Values = {}
        if isinstance(graph, Split):
            to_data = through_kernel(graph.rest, duals + self.keys[MEASURED], F)
            cotangents = cotangents | through_operator(OBSERVED, MEASURED, to_data)
        on_image = self.method.state_keys[: -len(duals)]
        to_image = through_kernel(graph, on_image + self.keys[BACKPROJECTION], START)
        to_state = {key: to_image[key] for key in on_image}
        for key, part in through_operator(DATA_DUAL, BACKPROJECTION, to_image).items():
            to_state[key] = to_data[key].add_(part) if to_data else part
        return to_state, totals

    def results(self, outputs: Values, sums: Values | None = None) -> Tensors:
        return outputs | (sums or {})  # `pull_back` has summed those already

    def _call(
        self, graph: Graph, given: Values, k: int, keep_image: bool = False
    ) -> tuple[Values, Values]:
        """Return a graph's outputs, and all that it read."""
        needs_adjoint = BACKPROJECTION in graph.inputs
        values = self._with_backprojection(given) if needs_adjoint else self.tensors | given
        found = self._kernel(graph, values, values[START], k)
        if isinstance(graph, Split):
            image = {key: found.pop(key) for key in self.keys[OBSERVED]}
            seen = self.operator.apply(self._joined(OBSERVED, image), False, self.parameters)
            values |= self._split(MEASURED, seen) | (image if keep_image else {})
            found |= self._kernel(graph.rest, values, values[F], k)
        return found, values

    def _kernel(self, graph: Graph, values: Values, like: Tensor, k: int) -> Values:
        """Run one graph. The operator ties a sample's channels together, so they share scalars."""
        if _has_only_scalars(graph):
            like = like[:, *[slice(1)] * (like.ndim - 1)]
        found = self.run(_routine(graph, self.method.problem.grid), values, like, self.first + k)
        for name, item in graph.outputs.items():
            if item.op == "scalar" and like.shape[1] > 1:
                found[name] = found[name].sum(1, keepdim=True)
        return found

    def _with_backprojection(self, given: Values) -> Values:
        values = self.tensors | given
        if BACKPROJECTION in values:
            return values
        image = self.operator.apply(self._joined(DATA_DUAL, values), True, self.parameters)
        return values | self._split(BACKPROJECTION, image)

    def _joined(self, key: Key, values: Values) -> Tensor:
        """Put some fields together as the operator takes them."""
        fields, side = [values[each] for each in self.keys[key]], self.operator.data
        if key in (OBSERVED, BACKPROJECTION):
            return join_fields(fields, self.method.problem.complex)
        y = join_fields(fields, paired=len(fields) == 2)
        if side.working_dtype.is_complex and not y.is_complex():
            y = torch.view_as_complex(y.reshape(len(y), -1, 2))
        return y.reshape(side.working_shape)

    def _split(self, key: Key, x: Tensor) -> Values:
        problem, keys = self.method.problem, self.keys[key]
        if key in (MEASURED, DATA_DUAL):
            x = in_a_row(x, paired=len(keys) == 2)
        fields = split_fields(x, problem.splits_channels, problem.complex)
        return dict(zip(keys, fields, strict=True))


@lru_cache(maxsize=256)
def _has_only_scalars(graph: Graph) -> bool:
    return all(item.uniform and item.op not in REDUCTIONS for item in graph.nodes)


@lru_cache(maxsize=256)
def _routine(graph: Graph, grid: Grid) -> Routine:
    recorder = Recorder(len(grid.axes), grid.periodic)
    return recorder.finish(recorder.call(graph, {}))


@lru_cache(maxsize=256)
def _routine_back(
    graph: Graph, grid: Grid, fresh: tuple[Key, ...], inputs: tuple[Name, ...]
) -> Routine:
    recorder = Recorder(len(grid.axes), grid.periodic)
    found = recorder.call(pullback(graph, (*fresh, *inputs), ()), {})
    sums = {name: found.pop(name) for name in inputs if graph.inputs[name].uniform}
    return recorder.finish(found, sums)
