"""An algorithm applied to a problem: the graphs that a solve is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._ir.expr import ITERATION, Fields, Graph, less, lift, minimum, symbol, where
from .._problem.fields import symbols
from .._problem.grid.spectra import to_spectrum
from .._problem.grid.terms import IMAGE
from .._problem.keys import OBSERVED, Key
from .._problem.problem import Problem
from .algorithms.dual import chambolle, fista
from .algorithms.primal_dual import admm, pdhg
from .certificate import feasibility, gap
from .certificate.feasibility import FEASIBLE
from .state import (
    BOX_DUAL,
    DATA_DUAL,
    PRIMAL,
    RESULT,
    Step,
    dual_variables,
    guess_name,
    keyed_duals,
    keyed_primal,
    variable,
)
from .steps.balancing import Balance
from .steps.cascades import BLEND
from .steps.schedules import AnySchedule

ALGORITHMS: dict[str, Callable[[Problem, AnySchedule, Fields], Step]] = {
    "chambolle": chambolle,
    "fista": fista,
    "pdhg": pdhg,
    "admm": admm,
}
AGE = Key("age")  # the iteration at which a warm start takes up the schedule
STOP = Key("stop")  # the iteration from which on a sample's state stays as it is
SNAPSHOT = Key("snapshot")  # the image some iterations ago
DRIFT, CHANGE = Key("drift"), Key("change")  # squared distances from that, and from the origin
INFEASIBILITY = Key("infeasibility")


@dataclass(frozen=True, eq=False)
class Split(Graph):
    """A graph on the image, whose OBSERVED output goes through the operator into a second graph."""

    rest: Graph


@dataclass(frozen=True, eq=False)
class Method:
    """Build one with `method_for`, which gives equal arguments the same graphs and kernels."""

    problem: Problem
    algorithm: str
    schedule: AnySchedule
    warm: bool = False  # whether it resumes an earlier state, at the iteration AGE
    guessed: bool = False  # whether it starts from a coarser grid's result
    coarse: bool = False  # whether its own result is for a finer grid
    stops: bool = False  # whether each sample has a STOP

    def variant(self, **changes: Any) -> "Method":
        return _method(*(changes.get(x.name, getattr(self, x.name)) for x in fields(self)))

    @cached_property
    def _traced(self) -> Step:
        if self.guessed or self.coarse:
            return self.variant(guessed=False, coarse=False)._traced
        problem, stop = self.problem, symbols(STOP, uniform=True)
        k = minimum(ITERATION, stop) if self.stops else ITERATION
        k = k + symbols(AGE, uniform=True) if self.warm else k
        step = ALGORITHMS[self.algorithm](problem, self.schedule, k)
        if not self.stops:
            return step
        going = less(ITERATION, stop)
        held = {key: where(going, x, variable(problem, key)) for key, x in step.state.items()}
        return step._replace(state=held)

    def _graph(self, outputs: Mapping[Key, Fields], measured: Key, observed: Fields) -> Graph:
        """Build a graph whose output `measured` depends on what the operator makes of an image."""
        if not self.problem.measured:
            return _graph(outputs)
        on_image = {key: x for key, x in outputs.items() if key != measured} | {OBSERVED: observed}
        return Split(_graph(on_image).outputs, _graph({measured: outputs[measured]}))

    @cached_property
    def step(self) -> Graph:
        """The graph from one state to the next."""
        if self.guessed or self.coarse:  # so that all levels share their kernels
            return self.variant(guessed=False, coarse=False).step
        return self._graph(self._traced.state, DATA_DUAL, self._traced.extrapolated)

    @cached_property
    def state_keys(self) -> list[Key]:
        """The fields of a state, in the order in which a `Solution` stores them."""
        own = [key for key in self.step.outputs if key.family != OBSERVED]
        return own + list(self.step.rest.outputs) if isinstance(self.step, Split) else own

    @cached_property
    def balance(self) -> Balance | None:
        """The rule that finds the steps as the solve goes, where no schedule can give them."""
        return Balance(self.problem, self.algorithm) if self.problem.measured else None

    @cached_property
    def finish(self) -> Graph:
        """The graph from a state to the unknowns, or to all that a finer grid starts from."""
        problem, step = self.problem, self._traced
        if not self.coarse:
            return _graph(keyed_primal(problem, step.x, RESULT))
        # Where the weight is small, f is a better guess than a coarse image: only u - f goes up.
        x = step.x | {IMAGE: step.x[IMAGE] - problem.f + problem.symbols[BLEND] * problem.f}
        y = {key: variable(problem, key) for key in (DATA_DUAL, BOX_DUAL) if key in step.state}
        outputs = _graph(keyed_primal(problem, x) | y | keyed_duals(step.duals)).outputs
        return Graph({guess_name(key): item for key, item in outputs.items()})

    @cached_property
    def enter(self) -> Graph:
        """The graph from a guess, which a coarser grid's `finish` gave, to the state."""
        problem, state = self.problem, {}
        for key in self._traced.state:
            x = np.array([symbol(guess_name(each)) for each in key.channels(len(problem.f))])
            x = x - problem.symbols[BLEND] * problem.f if key == PRIMAL else x
            spectral = key.family == PRIMAL and self.algorithm == "admm"
            state[key] = to_spectrum(problem.grid, x) if spectral else x
        return _graph(state)

    @cached_property
    def snapshot(self) -> Graph:
        return _graph({SNAPSHOT: self._traced.x[IMAGE]})

    @cached_property
    def progress(self) -> Graph:
        u = self._traced.x[IMAGE]
        drift, change = u - symbols(SNAPSHOT, len(u)), u - self.problem.origin
        return _graph({DRIFT: (drift * drift).sum(), CHANGE: (change * change).sum()})

    @cached_property
    def densities(self) -> Graph:
        step = self._traced
        return self._graph(gap.densities(self.problem, step), gap.MISFIT, step.x[IMAGE])

    @cached_property
    def repair(self) -> list[Graph]:
        """The graphs that lead in turn from a state to FEASIBLE duals and their INFEASIBILITY."""
        problem, duals = self.problem, dual_variables(self.problem, FEASIBLE)
        if not gap.needs_repair(problem):
            return []
        count, first = feasibility.polish_count(problem), keyed_duals(self._traced.duals, FEASIBLE)
        polish = feasibility.polish(problem) if count else {}
        return [
            _graph({key: 0 * x for key, x in polish.items()} | first),
            *[_graph(polish)] * count,
            _graph(keyed_duals(feasibility.equilibrated(problem, duals), FEASIBLE)),
            _graph({INFEASIBILITY: gap.infeasibility(problem, duals)}),
        ]


def _graph(outputs: Mapping[Key, Fields]) -> Graph:
    arrays = {key: np.atleast_1d(field) for key, field in outputs.items()}
    return Graph(
        {
            each: lift(item)
            for key, field in arrays.items()
            for each, item in zip(key.channels(len(field)), field, strict=True)
        }
    )


_method = lru_cache(maxsize=1024)(Method)


def method_for(
    problem: Problem, algorithm: str, schedule: AnySchedule, warm: bool = False
) -> Method:
    return _method(problem, algorithm, schedule, warm, False, False, False)
