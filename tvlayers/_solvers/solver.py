"""A method with its budget, which is all that a custom operator needs beside its tensors."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._backends import PROVEN_CPU, Runner, runner
from .._problem.problem import Problem
from .._support import torch_private
from .driver import Tensors, run_fixed, run_to_tolerance
from .method import Method, method_for
from .multilevel.levels import Level, climb, levels_for
from .steps import schedules
from .steps.cascades import Cascade, count_for

Loop = Callable[..., Tensors]  # with the arguments of `Solver.run_fixed`
_known: dict[str, "Solver"] = {}


@dataclass(frozen=True)
class Solver:
    """It takes the tensors `input_names` and gives `output_names`, then the counts of iterations.

    All have the shape of "f.0", (batch, channels, *spatial), or broadcast to it.
    """

    method: Method
    backend: str
    iterations: int
    tol: float | None
    implicit: bool
    backward_iterations: int | None  # None: as many as forward
    backward_tol: float | None
    keep_state: bool
    by_default: bool  # whether the count is ours, and so ours to warn about

    @classmethod
    def of(
        cls,
        problem: Problem,
        name: str,
        backend: str,
        *,
        iterations: int | None,
        tol: float | None,
        implicit: bool,
        backward_iterations: int | None,
        backward_tol: float | None,
        keep_state: bool,
    ) -> "Solver":
        """With the defaults for what is None."""
        schedule = schedules.schedule_for(problem, name)
        backward_iterations, backward_tol = schedules.adjoint_budget(
            tol, backward_iterations, backward_tol
        )
        return cls(
            method=method_for(problem, schedules.iteration_of(problem, name), schedule),
            backend=backend,
            iterations=iterations or (schedules.MOST_ITERATIONS if tol else schedule.count),
            tol=tol,
            implicit=implicit,
            backward_iterations=backward_iterations,
            backward_tol=backward_tol,
            keep_state=keep_state or implicit,
            by_default=not (iterations or tol),
        )

    @cached_property
    def key(self) -> str:
        """Operators take no objects, so they get this name for the solver."""
        key = hashlib.sha256(repr(self).encode()).hexdigest()[:24]
        _known.setdefault(key, self)
        return key

    @staticmethod
    def named(key: str) -> "Solver":
        if key not in _known:
            raise RuntimeError(
                "this program holds a tvlayers solve that was decomposed in another process; "
                "save exported programs before run_decompositions()"
            )
        return _known[key]

    @property
    def run(self) -> Runner:
        run = runner(self.backend)
        return lambda routine, tensors, _, first: run(routine, tensors, tensors["f.0"], first)

    @cached_property
    def input_names(self) -> list[str]:
        return self.method.input_names + (self.method.state_names if self.method.warm else [])

    @cached_property
    def output_names(self) -> list[str]:
        state = self.method.state_names if self.keep_state else []
        return [*self.method.finish.outputs, *state]

    @cached_property
    def coarse_to_fine(self) -> bool:
        return isinstance(self.method.schedule, Cascade) and not self.method.warm

    def sized(self, shape: Sequence[int]) -> "Solver":
        """With the default count for this shape. A tracer must not know it, as sizes may change."""
        schedule = self.method.schedule
        if not (self.by_default and isinstance(schedule, Cascade)):
            return self
        count = count_for(schedule, math.prod(shape[2:]))
        if count not in self._by_count:
            self._by_count[count] = replace(self, iterations=count)
        return self._by_count[count]

    @cached_property
    def _by_count(self) -> dict[int, "Solver"]:
        return {}

    def levels(self, shape: Sequence[int]) -> list[Level]:
        count = self.method.schedule.count if self.tol else self.iterations
        return levels_for(self.method, count, shape[2:], fused=self.backend == "cpu" and PROVEN_CPU)

    def run_fixed(
        self, method: Method, tensors: Tensors, count: int, keep_state: bool, watch: bool
    ) -> Tensors:
        return run_fixed(method, self.run, tensors, tensors["f.0"].shape, count, keep_state, watch)

    def solve(
        self, inputs: Sequence[Tensor], loop: Loop | None = None
    ) -> tuple[list[Tensor], Tensor | int]:
        """The outputs, and the count of iterations: each sample's own if there is a tolerance."""
        tensors, shape = dict(zip(self.input_names, inputs, strict=True)), inputs[0].shape
        method, run, sized = self.method, loop or self.run_fixed, self.sized(shape)
        counts: Tensor | int = sized.iterations
        if self.coarse_to_fine:
            levels = sized.levels(shape)
            coarse = partial(run, keep_state=False, watch=False)
            tensors = climb(levels, tensors, lambda at, x: coarse(at.method, x, at.iterations))[0]
            method = levels[0].method
        if self.tol is None:
            watch = self.by_default and inputs[0].is_cpu and torch_private.has_values(inputs)
            results = run(method, tensors, sized.iterations, self.keep_state, watch=watch)
        else:
            results, counts, _ = run_to_tolerance(
                method, self.run, tensors, shape, self.iterations, self.tol
            )
        return [results[name] for name in self.output_names], counts


def per_sample(counts: Tensor | int, like: Tensor) -> Tensor:
    if isinstance(counts, Tensor):
        return counts
    return like.new_full(like.shape[:1], counts, dtype=torch.int64)
