"""The graphs that watch a solve: they find its error, adapt its steps, and stop each plane.

The relative error is ‖u - u*‖ / ‖f - u*‖, for the minimiser u*. `stopping` has its formulas. All of
it runs inside the kernels, on a few sums per plane, which here are called its control.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from .._ir.expr import (
    ITERATION,
    Expr,
    FieldsLike,
    Graph,
    floor,
    less,
    maximum,
    minimum,
    where,
)
from .._problem.fields import symbols
from .._problem.keys import ERROR_GAIN, Key
from .._problem.problem import Problem
from .algorithms.algorithm import Algorithm
from .certificate import gap
from .goals import AGE, STOP, Goal, Role, Start
from .graphs import graph_of, length, number, scalar_graph, summed
from .state import DATA_DUAL, DUAL, Step, dual_variables
from .steps.adaptive import (
    CENTRE,
    RINGING,
    ROUND_END,
    ROUND_START,
    AdaptiveSteps,
    Increments,
    can_centre,
)
from .steps.sizes import Variables
from .stopping import bound, estimate, proof, tolerance
from .stopping.change import CHANGE, PROMISE, ROUNDING, Change
from .stopping.scales import Scales
from .stopping.tolerance import CRITERION

LIMIT, TOL = Key("limit"), Key("tol")  # inputs
STOPPED = Key("stopped")
ERROR = Key("relative error")  # proven or estimated, with its ROUNDING, as a share of CHANGE
RESTART = Key("restart")  # whether a plane has stopped to start again from coarser grids
AT_REST = Key("at rest")  # whether a plane has stopped early, with u = f but for rounding
SNAPSHOT = Key("snapshot")  # the image less its origin, at the last check
DRIFT, _INCREMENT, _TERM_INCREMENT = Key("drift²"), Key("increment²"), Key("K increment²")

USUAL = 64  # an easy solve takes about so many iterations
SHORTEST_ROUND = 6  # two steps to damp the oscillation, and enough others to amortise the check
PIECE = 256  # the length of a longer round is a multiple of this, so that routines recur
# If the estimate k ‖Δu‖ exceeds FAR ‖u - f‖ at k = PROBE, a plane restarts from coarser grids. ADMM
# converges faster on large structures, so its threshold is FAR / 2.
PROBE, FAR = 18, 0.15
# A coarse grid stops at this share of PROMISE, as its error is smooth and slow to decay later.
COARSE_SHARE = 1 / 2


def round_lengths(problem: Problem, limit: int) -> Iterator[int]:
    """Yield round lengths, each a fixed share of the count so far. That share bounds the overshoot.

    The lengths do not depend on the data, so neither does a plane's result on its batch.
    """
    done = 0
    while done < limit:
        length = max(SHORTEST_ROUND, 2 * (done // (2 * _rounds_per_count(problem))))
        length = min(length // PIECE * PIECE or length, limit - done)
        yield length
        done += length


def next_round_end(problem: Problem, done: Expr | int) -> Expr:
    """Follow `round_lengths`, in a kernel."""
    length = maximum(2 * floor((done + 0.5) / (2 * _rounds_per_count(problem))), SHORTEST_ROUND)
    length = where(less(length, PIECE), length, floor(length / PIECE) * PIECE)
    return minimum(done + length, number(LIMIT))


def _rounds_per_count(problem: Problem) -> int:
    """Return count / round length. A slope such as TGV's needs more updates of its steps.

    With an operator or coefficients, fixed counts have these rounds too, so the value is frozen.
    """
    return 6 if any(j.order for j in problem.unknowns) and not problem.indirect else 3


@dataclass(frozen=True, eq=False)
class Monitor:
    """Each of its lists of graphs runs in turn."""

    algorithm: Algorithm
    step: Step
    goal: Goal
    start: Start
    role: Role

    @property
    def problem(self) -> Problem:
        return self.algorithm.problem

    @cached_property
    def adaptive(self) -> AdaptiveSteps | None:
        if self.algorithm.schedule:
            return None
        variables = Variables(self.problem, self.step.state)
        return AdaptiveSteps(self.problem, variables, self.algorithm.spectral)

    @property
    def age(self) -> Expr | int:
        """The iterations credited to a warm start, which converges as slowly as a late iterate."""
        return 0 if self.start is Start.ZERO else number(AGE) + USUAL * (self.start is Start.STATE)

    @cached_property
    def first(self) -> list[Graph]:
        """The graphs that give the first control."""
        problem, scales = self.problem, self._change.scales
        control: dict[Key, FieldsLike] = {STOP: number(LIMIT), ERROR: math.inf}
        control |= self._change.first_control()
        control |= {ROUND_START: 0, ROUND_END: next_round_end(problem, 0)}
        control |= self.adaptive.first(scales.lengths) | {RINGING: 0} if self.adaptive else {}
        control |= {CENTRE: scales.centre} if scales.centres else {}
        control |= proof.first_control(scales) if self._proves else {}
        control |= tolerance.first_control() if self.goal is Goal.TOL else {}
        control |= {} if self.goal is Goal.COUNT else {AT_REST: 0}
        control |= {RESTART: 0} if self.role is Role.PROBE else {}
        return [*scales.graphs, scalar_graph(control)]

    @cached_property
    def keys(self) -> list[Key]:
        """The keys of the control."""
        return list(self.first[-1].outputs)

    @cached_property
    def snapshot(self) -> Graph:
        return graph_of({SNAPSHOT: self.step.displacement})

    @cached_property
    def check(self) -> list[Graph]:
        """The graphs that update the control and the snapshot at the end of a round."""
        return [self._measure, self._control(certified=False)]

    @cached_property
    def certified_check(self) -> list[Graph]:
        """The graphs of `check` and of the duality gap. Only these can meet a tolerance."""
        certificate = gap.graphs(self.problem, self.step)
        return [self._measure, *certificate, self._control(certified=True)]

    @cached_property
    def _change(self) -> Change:
        centres = self.adaptive is not None and can_centre(self.problem)
        return Change(self.problem, Scales(self.problem, centres))

    @property
    def _proves(self) -> bool:
        wanted = self.goal is Goal.DEFAULT and self.role is not Role.COARSE
        return wanted and bound.applies(self.problem)

    @property
    def _tests_residual(self) -> bool:
        plain = self.problem.denoises and self.problem.quadratic
        return not (plain and self.start is Start.COARSER_GRID)

    @cached_property
    def _measure(self) -> Graph:
        problem, step, adaptive, change = self.problem, self.step, self.adaptive, self._change
        moved = step.displacement
        u = problem.origin - change.scales.centre + moved
        sums: dict[Key, FieldsLike] = {**change.densities(moved, u)}
        sums[DRIFT] = change.squared(moved - symbols(SNAPSHOT, len(u)))
        if self._proves:
            # A round ends without relaxation, which leaves the state's own duals in their balls.
            duals = dual_variables(problem) if adaptive else step.duals
            sums |= bound.densities(problem, step, u, duals, bool(adaptive and adaptive.admm))
        if not adaptive:
            return graph_of({k: summed(problem, x) for k, x in sums.items()} | {SNAPSHOT: moved})
        tests = self._tests_residual
        return self._with_increments(
            sums, estimate.scalars(problem, step, adaptive, u, change.noise) if tests else {}
        )

    def _with_increments(
        self, densities: Mapping[Key, FieldsLike], scalars: Mapping[Key, Expr]
    ) -> Graph:
        """Return the graph that sums some densities and the next step, and takes a snapshot."""
        problem, step, sums = self.problem, self.step, dict(densities)
        assert self.adaptive is not None
        index = self.adaptive.variables.index
        for key, x in step.increments.keyed(problem).items():
            x = x * {DATA_DUAL: problem.row_bound, DUAL: problem.term_bound}.get(key.family, 1.0)
            sums[_INCREMENT.at(index(key))] = sums.get(_INCREMENT.at(index(key)), 0) + (x * x).sum()
        sums |= {_TERM_INCREMENT.at(k): x for k, x in enumerate(step.term_increments)}
        outputs = {key: summed(problem, x) for key, x in sums.items()}
        return graph_of({**outputs, SNAPSHOT: step.displacement, **scalars})

    @property
    def _increments(self) -> Increments:
        assert self.adaptive is not None
        return Increments(
            [length(_INCREMENT.at(n)) for n in range(len(self.adaptive.keys))],
            [length(_TERM_INCREMENT.at(k)) for k in range(len(self.step.term_increments))],
        )

    def _next_steps(self, noise: Expr) -> dict[Key, Expr]:
        """Return the control of the next round."""
        steps = {ROUND_END: next_round_end(self.problem, ITERATION)}
        if not self.adaptive:
            return steps
        # A steady drift covers nearly twice this path, as its steps are relaxed.
        path = self._increments.of_variables[0] * (ITERATION - number(ROUND_START))
        # Early oscillation comes from steps that are not yet adapted. Damping it would keep u
        # near a poor iterate.
        late = where(less(ITERATION, USUAL), 0, 1)
        steps[RINGING] = where(less(length(DRIFT), path), late, 0)
        return steps | self.adaptive.adapted(self._increments, noise)

    def _control(self, certified: bool) -> Graph:
        problem, adaptive, noise = self.problem, self.adaptive, self._change.noise
        done, count, span = ITERATION, ITERATION + self.age, ITERATION - number(ROUND_START)
        control = self._change.control() | {ROUND_START: done}
        change = control[CHANGE]
        drift = length(DRIFT) / span * count
        if adaptive:
            increments = self._increments
            error = estimate.of_adaptive_steps(adaptive, increments, drift, count, noise)
            if self._tests_residual:
                error = maximum(error, estimate.of_residual(self._change))
            if self._proves and problem.unknowns[1:]:
                coupling = bound.coupling(problem, count)
                error = maximum(error, estimate.of_coupling(coupling, adaptive, count, noise))
            error = error / change
        else:
            error = estimate.of_scheduled(drift) / change

        stop, gain = number(STOP), problem.scalar_or_one(ERROR_GAIN)
        floored = less(self._change.actual, change)
        if self.goal is not Goal.COUNT:
            control[AT_REST] = where(floored, where(less(done, USUAL), 1, 0), 0)
        if self.goal is Goal.DEFAULT:
            # Once rounding takes up most of the promise, more iterations gain little.
            target = maximum((PROMISE - control[ROUNDING]) / gain, control[ROUNDING] / 4)
            target = target * COARSE_SHARE if self.role is Role.COARSE else target
            if self._proves:
                error, records = proof.error(problem, error, target, count, change, floored)
                control |= records
            stop = where(less(target, error), stop, done)  # a NaN stops too
        elif certified:
            speed = maximum(drift / count, noise / 4) / change  # per iteration, floored by rounding
            control |= tolerance.control(error, speed)
            stop = where(less(number(TOL), control[CRITERION]), stop, done)
            stop = where(less(0, tolerance.has_stalled(control)), done, stop)
        elif self.goal is Goal.TOL:  # no gap is needed if nothing moves at all, or at a NaN
            moving = less(0, sum(increments.of_variables)) if adaptive else less(-1, error)
            control[CRITERION] = where(moving, number(CRITERION), error)
            stop = where(moving, stop, done)
        control[ERROR] = gain * error + control[ROUNDING]
        if adaptive and self.role is Role.PROBE:
            far = where(less(FAR / (1 + adaptive.admm), drift / change), _is(done, PROBE), 0)
            control[RESTART] = where(less(done, stop), far, 0)
            stop = where(less(0, control[RESTART]), done, stop)

        return ended(control, self._next_steps(noise), stop)


def ended(control: Mapping[Key, FieldsLike], steps: Mapping[Key, Expr], stop: Expr) -> Graph:
    """Return the graph of a check. A stopped plane keeps its control, and its last steps."""
    running, stop = less(ITERATION - 0.5, number(STOP)), minimum(stop, number(STOP))
    found = {key: where(running, x, number(key)) for key, x in control.items()}
    found |= {key: where(less(ITERATION, stop), x, number(key)) for key, x in steps.items()}
    return scalar_graph(found | {STOP: stop, STOPPED: less(stop, ITERATION + 0.5)})


def _is(count: Expr, value: int) -> Expr:
    return where(less((count - value) * (count - value), 0.5), 1, 0)
