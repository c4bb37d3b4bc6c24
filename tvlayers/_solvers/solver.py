"""A method with its budget, which is all that a custom operator needs beside its tensors."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from .._backends import PROVEN_CPU
from .._ir.expr import Name
from .._support import torch_private
from .._support.tensors import Tensors
from . import driver
from .driver import Budget, Outcome
from .executor import Executor
from .method import AGE, Method
from .multilevel.levels import Level, climb, levels_for
from .steps.cascades import Cascade, count_for

_known: dict[str, "Solver"] = {}


@dataclass(frozen=True)
class Solver:
    """It takes the tensors `input_keys`, and gives `output_keys` and the counts of iterations."""

    method: Method
    executor: Executor
    budget: Budget
    adjoint: Budget | None  # of an implicit gradient; a limit of zero means as many as forward
    keep_state: bool
    by_default: bool  # whether the count is ours, and so ours to warn about

    @cached_property
    def key(self) -> str:
        """The name by which custom operators, which take no objects, find the solver."""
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

    @cached_property
    def input_keys(self) -> list[Name]:
        method = self.method
        return [*method.problem.keys, *([AGE, *method.state_keys] if method.warm else [])]

    @cached_property
    def output_keys(self) -> list[Name]:
        return [*self.method.finish.outputs, *(self.method.state_keys if self.keep_state else [])]

    @cached_property
    def coarse_to_fine(self) -> bool:
        return isinstance(self.method.schedule, Cascade) and not self.method.warm

    def sized(self, shape: Sequence[int]) -> "Solver":
        """Put in the default count for a shape. A tracer must not know it, as sizes may change."""
        schedule = self.method.schedule
        if not (self.by_default and isinstance(schedule, Cascade)):
            return self
        return replace(self, budget=Budget(count_for(schedule, math.prod(shape[2:]))))

    def levels(self, shape: Sequence[int]) -> list[Level]:
        count = self.method.schedule.count if self.budget.tol else self.budget.limit
        fused = self.executor.backend == "cpu" and PROVEN_CPU
        return levels_for(self.method, count, shape[2:], fused)

    def solve(self, tensors: Tensors, executor: Executor | None = None) -> Outcome:
        method, executor = self.method, executor or self.executor
        origin = tensors[method.problem.origin_key]
        sized = self.sized(origin.shape)
        if self.coarse_to_fine:
            levels = sized.levels(origin.shape)

            def solve_level(level: Level, given: Tensors) -> Tensors:
                return driver.solve(executor, level.method, given, Budget(level.iterations)).tensors

            method, tensors = levels[0].method, climb(levels, tensors, solve_level)[0]
        watch = self.by_default and origin.is_cpu and torch_private.has_values(tensors.values())
        return driver.solve(executor, method, tensors, sized.budget, self.keep_state, watch)
