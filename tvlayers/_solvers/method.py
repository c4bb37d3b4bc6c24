"""An iteration applied to a problem: the graphs of its step, and the routines made of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from .._ir.expr import ITERATION, Fields, Graph, less, lift, minimum, where
from .._ir.routine import Recorder, Routine, Value
from .._problem.grid.spectra import to_spectrum
from .._problem.grid.terms import IMAGE
from .._problem.problem import Input, Problem, field_names, symbols
from .algorithms.dual import chambolle, fista
from .algorithms.primal_dual import admm, pdhg
from .algorithms.step import (
    BOX_DUAL,
    DATA_DUAL,
    LEADING,
    Iteration,
    Role,
    Step,
    dual_state,
    name_duals,
    roles,
    state,
    unknown_name,
)
from .certificate import feasibility as repair
from .certificate import gap as certificate
from .steps.schedules import AnySchedule

ITERATIONS: dict[str, Iteration] = {
    "chambolle": chambolle,
    "fista": fista,
    "pdhg": pdhg,
    "admm": admm,
}
GUESS = "guess:"  # before the name of a state's field


@dataclass(frozen=True, eq=False)
class Method:
    """Given an `age`, the solve is warm: its state is an input too, and k starts there."""

    problem: Problem
    name: str
    schedule: AnySchedule
    guessed: bool = False  # whether it starts from a coarser grid's result
    hands_on: bool = False  # whether its own result is for a finer grid

    @property
    def warm(self) -> bool:
        return self.problem.given.age is not None

    @cached_property
    def _plain(self) -> "Method":
        """Its graphs, and so its kernels, serve every level."""
        return method_for(self.problem, self.name, self.schedule)

    @cached_property
    def _traced(self) -> Step:
        if self.guessed or self.hands_on:
            return self._plain._traced
        problem, stop = self.problem, self.problem.given.stop
        k = ITERATION if stop is None else minimum(ITERATION, stop)
        step = ITERATIONS[self.name](
            problem, self.schedule, k + problem.given.age if self.warm else k
        )
        if stop is None:
            return step
        going = less(ITERATION, stop)
        held = {name: where(going, x, state(problem, name)) for name, x in step.state.items()}
        return step._replace(state=held)

    @cached_property
    def stopping(self) -> "Method":
        """The same, with the input "stop"."""
        problem = replace(self.problem, inputs=(*self.problem.inputs, Input("stop", True, 1)))
        return method_for(problem, self.name, self.schedule, self.guessed, self.hands_on)

    def _graph(self, fields: Mapping[str, Fields]) -> Graph:
        channels = len(self.problem.f)
        return Graph(
            {
                each: lift(item)
                for name, field in fields.items()
                for each, item in zip(
                    field_names(name, channels), np.broadcast_to(field, channels), strict=True
                )
            }
        )

    @cached_property
    def step(self) -> Graph:
        return (
            self._plain.step if self.guessed or self.hands_on else self._graph(self._traced.state)
        )

    @cached_property
    def step_to_operator(self) -> Graph:
        """The step, which also gives the image that the operator is to see."""
        return self._graph(self._traced.state | {LEADING: self._traced.leading})

    @cached_property
    def finish(self) -> Graph:
        """From the state to the unknowns, or to all that a finer grid starts from."""
        problem, step = self.problem, self._traced
        if not self.hands_on:
            return self._graph({j.label: x for j, x in step.x.items()})
        # Where the weight is small, f is a better guess than a coarse image: only u - f goes up.
        x = step.x | {IMAGE: step.x[IMAGE] - problem.f + problem.given.blend * problem.f}
        y = {name: state(problem, name) for name in (DATA_DUAL, BOX_DUAL) if name in step.state}
        return self._graph(
            {unknown_name(j): field for j, field in x.items()} | y | name_duals("p", step.duals)
        )

    @cached_property
    def image(self) -> Graph:
        return certificate.image(self.problem, self._traced)

    @cached_property
    def progress(self) -> Graph:
        return certificate.progress(self.problem, self._traced)

    @cached_property
    def enter(self) -> Graph:
        """From a guess, which a coarser grid's `finish` gave, to the state."""
        problem = self.problem
        fields = {name: symbols(GUESS + name, len(problem.f)) for name in self._traced.state}
        for unknown in problem.unknowns:
            name = unknown_name(unknown)
            x = fields[name] - problem.given.blend * problem.f if unknown == IMAGE else fields[name]
            fields[name] = to_spectrum(problem.grid, x) if self.name == "admm" else x
        return self._graph(fields)

    @cached_property
    def state_names(self) -> list[str]:
        return list(self.step.outputs)

    @cached_property
    def roles(self) -> dict[str, tuple[Role, int]]:
        """What each field of the state belongs to, and in a term to which row."""
        known = roles(self.problem)
        return {name: known[name.rpartition(".")[0]] for name in self.state_names}

    @cached_property
    def input_names(self) -> list[str]:
        return self.problem.input_names

    @cached_property
    def guess_names(self) -> tuple[str, ...]:
        return tuple(GUESS + name for name in self.state_names if self.guessed)

    def recorder(self) -> Recorder:
        return Recorder(len(self.problem.grid.spacing), self.problem.grid.periodic)

    def start(self, recorder: Recorder, resume: bool) -> dict[str, Value]:
        if resume:
            return {name: recorder.read(name) for name in self.state_names}
        return recorder.call(self.enter, {}) if self.guessed else recorder.zeros(self.state_names)

    @cached_property
    def repair(self) -> Routine | None:
        """From the state to balanced duals "q" and their "excess", if the gap needs them."""
        problem, recorder = self.problem, self.recorder()
        if not certificate.needs_repair(problem):
            return None
        values = recorder.call(self._graph(name_duals("q", self._traced.duals)), {})
        if count := repair.polish_count(problem):
            polish = self._graph(repair.polish(problem))
            values |= recorder.zeros(name for name in polish.outputs if name not in values)
            for _ in range(count):
                values = recorder.call(polish, values)
        duals = repair.balanced(problem, dual_state(problem, "q"))
        values = recorder.call(self._graph(name_duals("q", duals)), values)
        excess = Graph({"excess": certificate.excess(problem, dual_state(problem, "q"))})
        return recorder.finish(values | recorder.call(excess, values))

    @cached_property
    def density_graph(self) -> Graph:
        return certificate.densities(self.problem, self._traced)

    @cached_property
    def densities(self) -> Routine:
        recorder = self.recorder()
        return recorder.finish({}, recorder.call(self.density_graph, {}))


_method = lru_cache(maxsize=1024)(Method)


def method_for(
    problem: Problem,
    name: str,
    schedule: AnySchedule,
    guessed: bool = False,
    hands_on: bool = False,
) -> Method:
    return _method(problem, name, schedule, guessed, hands_on)


@lru_cache(maxsize=512)
def advance(
    method: Method,
    count: int,
    resume: bool,
    finish: bool,
    keep_state: bool,
    mark: int | None = None,
    progress: bool = False,
    densities: bool = False,
) -> Routine:
    """`count` steps, from a given state if `resume`. Returns the unknowns, the state or both.

    It notes the image before step `mark`, and returns that or else the `progress` since then.
    With `densities` it returns the certificate's sums too.
    """
    recorder, noted = method.recorder(), {}
    state = method.start(recorder, resume)
    for k in range(count):
        if k == mark:
            noted = recorder.call(method.image, state, k)
        state = recorder.call(method.step, state, k)
    found = recorder.call(method.finish, state, count) if finish else {}
    found |= state if keep_state else {}
    if densities:
        return recorder.finish(found, recorder.call(method.density_graph, state, count))
    if progress:
        return recorder.finish(found, recorder.call(method.progress, state | noted, count))
    return recorder.finish(found | noted)
