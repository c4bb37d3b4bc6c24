"""The primal-dual iteration with an operator, which runs between two fused steps.

    force = Aᵀy;    the image's step, which gives a leading image ū;    y's step, from A ū

The tensors of a solve are one dict: the image's fields under their own names, those of the
measurement's size after DATA, and the operator's after OPERATOR.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._backends import runner
from .._ir.expr import Graph, lift
from .._ir.routine import Recorder, Routine
from .._linops.operator import Measurement
from .._problem.grid.terms import Grid
from .._problem.problem import Problem, field_names, join_fields, split_fields
from .._support import progress
from .._support.tensors import length
from .algorithms.primal_dual import dual_move
from .algorithms.step import DATA_DUAL, FORCE, LEADING, state
from .certificate.quality import estimated_miss
from .driver import Settled, Tensors
from .method import Method, method_for
from .steps.balancing import LAST_CHANGE, Balance, block_length, rebalanced

DATA, OPERATOR, SEEN = "data:", "operator:", "seen"


@dataclass(frozen=True)
class Kernel:
    """One graph as a function of tensors, among which "f.0" gives the shape."""

    graph: Graph
    grid: Grid
    backend: str
    summed: frozenset[str] = frozenset()  # outputs

    def __call__(self, tensors: Mapping[str, Tensor]) -> Tensors:
        return runner(self.backend)(_routine(self), tensors, tensors["f.0"], 0)


@lru_cache(maxsize=256)
def _routine(kernel: Kernel) -> Routine:
    recorder = Recorder(len(kernel.grid.axes), kernel.grid.periodic)
    results = recorder.call(kernel.graph, {})
    sums = {name: results.pop(name) for name in sorted(kernel.summed)}
    return recorder.finish(results, sums)


class Calls(Protocol):
    """Runs the two kinds of work, so that a solver need not know of autograd."""

    def kernel(self, kernel: Kernel, tensors: Tensors) -> Tensors: ...

    def operator(self, of: Measurement, x: Tensor, adjoint: bool, held: Tensors) -> Tensor: ...


@lru_cache(maxsize=256)
def _data_graphs(data: Problem, relaxation: float) -> tuple[Graph, Graph]:
    """The step of the data term's dual, and that term's value."""
    y, residual = state(data, DATA_DUAL), data.given.attenuation * state(data, SEEN) - data.f
    following = y + relaxation * dual_move(data.loss, residual, y, data.given.steps[0])
    step = dict(zip(field_names(DATA_DUAL, len(y)), following, strict=True))
    return Graph(step), Graph({"energy": lift(data.loss.value(residual).sum())})


def flat_fields(y: Tensor, paired: bool) -> list[Tensor]:
    """A measurement as real fields. Only `paired` parts need a copy, to be told apart."""
    if y.is_complex() and not paired:
        y = torch.view_as_real(y.resolve_conj())
    return list(split_fields(y.reshape(len(y), 1, -1), False, paired))


@dataclass(frozen=True, eq=False)
class Interleaved:
    method: Method  # on the image
    data: Problem  # the data term alone, whose f is the measurement in a row
    measurement: Measurement
    backend: str
    calls: Calls

    def unrelaxed(self) -> "Interleaved":
        method = self.method
        plain = method_for(method.problem, method.name, replace(method.schedule, relaxation=1.0))
        return replace(self, method=plain)

    @cached_property
    def dual_names(self) -> list[str]:
        return [DATA + name for name in field_names(DATA_DUAL, len(self.data.f))]

    @cached_property
    def state_names(self) -> list[str]:
        return self.method.state_names + self.dual_names

    def advance(self, tensors: Tensors, count: int) -> Tensors:
        """The state after `count` iterations."""
        image, data, held = _sides(tensors)
        step = Kernel(self.method.step_to_operator, self.method.problem.grid, self.backend)
        data_step = self._data_kernels[0]
        for _ in range(count):
            image |= self.calls.kernel(step, image | self._force(data, held))
            data |= self.calls.kernel(data_step, data | self._seen(image, LEADING, held))
        found = image | {DATA + name: x for name, x in data.items()}
        return {name: found[name] for name in self.state_names}

    def finish(self, tensors: Tensors) -> Tensors:
        """The unknowns."""
        image, data, held = _sides(tensors)
        kernel = Kernel(self.method.finish, self.method.problem.grid, self.backend)
        return self.calls.kernel(kernel, image | self._force(data, held))

    @torch.no_grad()
    def energy(self, tensors: Tensors, unknowns: Tensors) -> Tensor:
        image, data, held = _sides({name: x.detach() for name, x in tensors.items()})
        image |= self._force(data, held)
        prior = runner(self.backend)(self.method.densities, image, image["f.0"], 0)
        misfit = self._data_kernels[1](data | self._seen(dict(unknowns), "u", held))
        return prior["energy"].sum(1) + misfit["energy"].sum(1)

    @cached_property
    def _data_kernels(self) -> tuple[Kernel, Kernel]:
        step, value = _data_graphs(self.data, self.method.schedule.relaxation)
        grid, summed = self.data.grid, frozenset(value.outputs)
        return Kernel(step, grid, self.backend), Kernel(value, grid, self.backend, summed)

    def _dual_of(self, data: Mapping[str, Tensor]) -> Tensor:
        """The data term's dual, shaped as the measurement."""
        names, side = field_names(DATA_DUAL, len(self.data.f)), self.measurement.data
        y = join_fields([data[name] for name in names], self.data.data.complex)
        if side.working_dtype.is_complex and not y.is_complex():
            y = torch.view_as_complex(y.reshape(len(y), -1, 2))
        return y.reshape(side.working_shape)

    def _force(self, data: Tensors, held: Tensors) -> Tensors:
        problem = self.method.problem
        force = self.calls.operator(self.measurement, self._dual_of(data), True, held)
        fields = split_fields(force, problem.norm.splits_channels, problem.data.complex)
        return dict(zip(field_names(FORCE, len(fields)), fields, strict=True))

    def _seen(self, image: Tensors, name: str, held: Tensors) -> Tensors:
        """Takes the named image out of `image`, and measures it."""
        problem = self.method.problem
        parts = [image.pop(each) for each in field_names(name, len(problem.f))]
        u = join_fields(parts, problem.data.complex)
        fields = flat_fields(
            self.calls.operator(self.measurement, u, False, held), self.data.data.complex
        )
        return dict(zip(field_names(SEEN, len(fields)), fields, strict=True))

    def with_steps(self, tensors: Tensors, steps: list[Tensor]) -> Tensors:
        problem, point = self.method.problem, [1] * (tensors["f.0"].ndim - 1)
        found = {f"steps:{index}.0": x.reshape(-1, *point) for index, x in enumerate(steps)}
        of_data = steps[len(problem.unknowns) + len(problem.terms)].reshape(-1, 1, 1)
        return tensors | found | {f"{DATA}steps:0.0": of_data}


def _sides(tensors: Tensors) -> tuple[Tensors, Tensors, Tensors]:
    image = {n: x for n, x in tensors.items() if not n.startswith((DATA, OPERATOR))}
    data, held = (
        {n.removeprefix(side): x for n, x in tensors.items() if n.startswith(side)}
        for side in (DATA, OPERATOR)
    )
    return image, data, held


class Budget(NamedTuple):
    limit: int
    tol: float | None
    head_start: int  # iterations that a warm start is taken to be worth


def run(
    iteration: Interleaved,
    advance: Callable[[Tensors, int], Tensors],
    tensors: Tensors,
    guess: Tensor,
    distances: Tensor,
    budget: Budget,
) -> tuple[Settled, Tensor]:
    """The tensors with the last state and steps, and the last distances.

    The shortfall is the estimated miss, squared. An operator takes whole batches, so a sample that
    has met `tol` goes along, but keeps its state.
    """
    balance, f = Balance(iteration.method), tensors["f.0"]
    noise = (20 * torch.finfo(f.dtype).eps * length(f.detach()).flatten(1)).square() + 1e-20
    going = torch.ones(len(f), dtype=torch.bool, device=f.device)
    counts, shortfall = going.new_zeros(len(f), dtype=torch.int64), f.new_zeros(len(f))
    done = 0
    while True:
        steps = min(block_length(done), budget.limit - done)
        tensors = iteration.with_steps(tensors, balance.steps(distances))
        new = advance(tensors, steps)
        if budget.tol is not None:
            new = {name: _where(going, x, tensors[name]) for name, x in new.items()}
        motion = balance.lengths((name, x - tensors[name]) for name, x in new.items())
        tensors, done = tensors | new, done + steps
        counts += going * steps
        progress.report(done, budget.limit)
        if budget.tol is not None or done == budget.limit:
            with torch.no_grad():
                sums = {"drift": motion[:, :1], "change": balance.lengths(new.items())[:, :1]}
                miss = estimated_miss(sums, f, (done + budget.head_start) / steps)
            shortfall = torch.where(going, miss.square(), shortfall)
            going = going & (shortfall > (budget.tol or 0.0))
            if done == budget.limit or not going.any():
                return Settled(tensors, counts, shortfall), distances
        if done < LAST_CHANGE:
            distances = _where(going, rebalanced(distances, guess, motion, noise), distances)


def _where(samples: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return torch.where(samples.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)
