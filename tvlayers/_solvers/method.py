"""An algorithm with its start and its goal, and the graphs that such a solve is made of."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._ir.expr import ITERATION, Graph, Name, less, minimum, symbol, where
from .._problem.keys import Key
from .._problem.problem import Problem
from .._problem.units import at_any_spacing
from .algorithms.algorithm import Algorithm
from .algorithms.linearised import Linearised
from .goals import AGE, STOP, Goal, Role, Start
from .graphs import graph_of, number
from .linear_monitor import LinearMonitor
from .monitor import Monitor
from .state import ANCHOR, PRIMAL, RESULT, State, Step, guess_name, keyed_primal
from .steps.frozen.schedules import Schedule
from .steps.sizes import Variables


@dataclass(frozen=True, eq=False)
class Method:
    """Build one with `method_for` or `variant`, which give equal arguments the same object."""

    algorithm: Algorithm
    goal: Goal | None  # None for a solve that needs no monitor
    start: Start
    role: Role
    masks_updates: bool  # whether a plane keeps its state from its STOP on

    @property
    def problem(self) -> Problem:
        return self.algorithm.problem

    @property
    def schedule(self) -> Schedule | None:
        return self.algorithm.schedule

    def variant(self, **changes: Any) -> "Method":
        return method_for(**{name: getattr(self, name) for name in self.__match_args__} | changes)

    def on(self, problem: Problem) -> "Method":
        return self.variant(algorithm=replace(self.algorithm, problem=problem))

    @cached_property
    def generic(self) -> "Method":
        """The method at any spacing. Its graphs are this one's too, and take formulas as inputs."""
        return self.on(at_any_spacing(self.problem))

    @cached_property
    def traced(self) -> Step:
        return _traced(self.generic.algorithm, self.start is Start.STATE, self.masks_updates)

    @cached_property
    def step(self) -> Graph:
        """The graph from one state to the next."""
        return graph_of(self.traced.state.keyed(self.problem))

    @cached_property
    def state_keys(self) -> list[Key]:
        """The fields of the state, one space after another."""
        return sorted(self.step.outputs, key=self.problem.space_of)

    @cached_property
    def lasting_keys(self) -> list[Key]:
        """The fields that a start needs, in the order in which a `Solution` stores them."""
        return [key for key in self.state_keys if key.family != ANCHOR]

    @cached_property
    def guess_keys(self) -> list[Name]:
        """The inputs that a coarser grid has given, if any."""
        return [guess_name(key) for key in self.lasting_keys if self.start is Start.COARSER_GRID]

    @cached_property
    def variables(self) -> Variables:
        return Variables(self.problem, self.traced.state)

    @cached_property
    def monitor(self) -> Monitor | None:
        if self.goal is None:
            return None
        if self.generic is not self:
            return self.generic.monitor
        kind = LinearMonitor if isinstance(self.algorithm, Linearised) else Monitor
        return kind(self.algorithm, self.traced, self.goal, self.start, self.role)

    @cached_property
    def finish(self) -> Graph:
        """The graph from a state to the unknowns, or to all that a finer grid starts from."""
        problem, step = self.problem, self.traced
        if self.role is not Role.COARSE:
            return graph_of(keyed_primal(problem, step.x, RESULT))
        old = self.generic.algorithm.state()
        outputs = graph_of(State(step.x, step.duals, old.y, old.b).keyed(problem)).outputs
        return Graph({guess_name(key): item for key, item in outputs.items()})

    @cached_property
    def enter(self) -> Graph:
        """The graph from a guess, which a coarser grid's `finish` gave, to the state."""
        problem, state = self.problem, {}
        for key in self.traced.state.keyed(problem):
            x = np.array([symbol(guess_name(each)) for each in key.channels(len(problem.f))])
            x = x - problem.f if key == PRIMAL else 0 * x if key == ANCHOR else x
            state[key] = self.algorithm.from_pixels(x) if key.family == PRIMAL else x
        return graph_of(state)


_method = lru_cache(maxsize=2048)(Method)


def method_for(
    algorithm: Algorithm,
    goal: Goal | None = None,
    start: Start = Start.ZERO,
    role: Role = Role.FINAL,
    masks_updates: bool = False,
) -> Method:
    return _method(algorithm, goal, start, role, masks_updates)


@lru_cache(maxsize=512)
def _traced(algorithm: Algorithm, resumes: bool, masks_updates: bool) -> Step:
    k = minimum(ITERATION, number(STOP)) if masks_updates else ITERATION
    k = k + number(AGE) if resumes and algorithm.schedule else k
    old = algorithm.state()
    step = algorithm.step(old, k)
    if not masks_updates:
        return step
    going = less(ITERATION, number(STOP))
    return step._replace(state=step.state.combined(old, lambda new, x: where(going, new, x)))
