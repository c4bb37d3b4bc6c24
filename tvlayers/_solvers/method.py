"""An algorithm applied to a problem: the graphs that a solve is made of."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._ir.expr import ITERATION, Fields, Graph, less, minimum, symbol, where
from .._problem.grid.spectra import to_spectrum
from .._problem.keys import OBSERVED, Key
from .._problem.problem import Problem
from .._problem.units import at_any_spacing
from .algorithms.dual import chambolle, fista
from .algorithms.primal_dual import admm, pdhg
from .certificate import gap
from .graphs import Split, graph_of, number, split_graph
from .monitor import STOP, USUAL, Goal, Monitor
from .state import (
    BOX_DUAL,
    DATA_DUAL,
    PRIMAL,
    RESULT,
    Step,
    guess_name,
    keyed_duals,
    keyed_primal,
    variable,
)
from .steps import adaptive
from .steps.frozen.schedules import Schedule
from .steps.sizes import StepRule, Variables

ALGORITHMS: dict[str, Callable[[Problem, StepRule, Fields], Step]] = {
    "chambolle": chambolle,
    "fista": fista,
    "pdhg": pdhg,
    "admm": admm,
}
AGE = Key("age")  # what a warm start or a guess counts for; a schedule goes on from there


@dataclass(frozen=True, eq=False)
class Method:
    """Build one with `method_for`, which gives equal arguments the same object."""

    problem: Problem
    algorithm: str
    schedule: Schedule | None  # None for steps that balance themselves
    goal: Goal | None = None  # None for a solve that needs no monitor
    warm: bool = False  # whether it resumes an earlier state, at the iteration AGE
    masks_updates: bool = False  # whether a plane keeps its state from its STOP on
    probes: bool = False  # whether a plane may stop early, to start again from coarser grids
    guessed: bool = False  # whether it starts from a coarser grid's result
    coarse: bool = False  # whether its own result is for a finer grid

    def variant(self, **changes: Any) -> "Method":
        return _method(*(changes.get(x.name, getattr(self, x.name)) for x in fields(self)))

    @cached_property
    def generic(self) -> "Method":
        """The method at any spacing. Its graphs are this one's too, and take formulas as inputs."""
        problem = at_any_spacing(self.problem)
        return self if problem == self.problem else self.variant(problem=problem)

    @cached_property
    def _traced(self) -> Step:
        if self.generic is not self:
            return self.generic._traced
        if self.goal or self.probes or self.guessed or self.coarse:  # none changes the step
            return self.variant(goal=None, probes=False, guessed=False, coarse=False)._traced
        problem, rule = self.problem, self.schedule.steps if self.schedule else adaptive.steps
        k = minimum(ITERATION, number(STOP)) if self.masks_updates else ITERATION
        k = k + number(AGE) if self.warm and self.schedule else k
        step = ALGORITHMS[self.algorithm](problem, rule, k)
        if (problem.data.masked or problem.mixes_channels) and not (
            self.schedule or problem.has_operator
        ):
            step = adaptive.damped(problem, step, k)
        if not self.masks_updates:
            return step
        going = less(ITERATION, number(STOP))
        held = {key: where(going, x, variable(problem, key)) for key, x in step.state.items()}
        return step._replace(state=held)

    @cached_property
    def step(self) -> Graph:
        """The graph from one state to the next."""
        return split_graph(self.problem, self._traced.state, [DATA_DUAL], self._traced.extrapolated)

    @cached_property
    def state_keys(self) -> list[Key]:
        own = [key for key in self.step.outputs if key.family != OBSERVED]
        return own + list(self.step.rest.outputs) if isinstance(self.step, Split) else own

    @cached_property
    def lasting_keys(self) -> list[Key]:
        """The fields that a start needs, in the order in which a `Solution` stores them."""
        return [key for key in self.state_keys if key.family != adaptive.ANCHOR]

    @cached_property
    def variables(self) -> Variables:
        return Variables(
            self.problem, [x for x in (DATA_DUAL, BOX_DUAL) if x in self._traced.state]
        )

    @cached_property
    def monitor(self) -> Monitor | None:
        if self.goal is None:
            return None
        if self.generic is not self:
            return self.generic.monitor
        admm = self.algorithm == "admm"
        balance = None if self.schedule else adaptive.Balance(self.problem, self.variables, admm)
        # A start near the solution is as slow to improve as an iterate that has come a long way.
        age = number(AGE) + USUAL * self.warm if self.warm or self.guessed else 0
        return Monitor(
            self.problem,
            self._traced,
            balance,
            self.goal,
            self.probes,
            age,
            self.guessed,
            self.coarse,
        )

    @cached_property
    def certificate(self) -> list[Graph]:
        return gap.graphs(self.problem, self._traced)

    @cached_property
    def finish(self) -> Graph:
        """The graph from a state to the unknowns, or to all that a finer grid starts from."""
        problem, step = self.problem, self._traced
        if not self.coarse:
            return graph_of(keyed_primal(problem, step.x, RESULT))
        y = {key: variable(problem, key) for key in (DATA_DUAL, BOX_DUAL) if key in step.state}
        outputs = graph_of(keyed_primal(problem, step.x) | y | keyed_duals(step.duals)).outputs
        return Graph({guess_name(key): item for key, item in outputs.items()})

    @cached_property
    def enter(self) -> Graph:
        """The graph from a guess, which a coarser grid's `finish` gave, to the state."""
        problem, state = self.problem, {}
        for key in self._traced.state:
            x = np.array([symbol(guess_name(each)) for each in key.channels(len(problem.f))])
            x = x - problem.f if key == PRIMAL else 0 * x if key == adaptive.ANCHOR else x
            spectral = key.family == PRIMAL and self.algorithm == "admm"
            state[key] = to_spectrum(problem.grid, x) if spectral else x
        return graph_of(state)


_method = lru_cache(maxsize=2048)(Method)


def method_for(problem: Problem, algorithm: str, schedule: Schedule | None, **rest: Any) -> Method:
    plain = _method(problem, algorithm, schedule, None, False, False, False, False, False)
    return plain.variant(**rest)
