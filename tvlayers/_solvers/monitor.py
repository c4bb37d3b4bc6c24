"""The graphs that watch a solve: they find its error, rebalance its steps, and stop each plane.

The relative error is ‖u - u*‖ / ‖f - u*‖, for the minimiser u*. `stopping` has its formulas. All of
it runs inside the kernels, on a few sums per plane, which here are called its control.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from .._ir.expr import ITERATION, Expr, Fields, Graph, floor, less, maximum, minimum, scalar, where
from .._problem.fields import symbols
from .._problem.keys import ERROR_GAIN, Key
from .._problem.problem import Problem
from .certificate import gap
from .graphs import graph_of, length, number, scalar_graph, split_graph, summed
from .state import DATA_DUAL, Step, dual_variables
from .steps.adaptive import (
    BLOCK_END,
    BLOCK_START,
    CENTRE,
    RINGING,
    Balance,
    Increments,
    can_centre,
)
from .stopping import bound, estimate, proof, tolerance
from .stopping.change import CHANGE, PROMISE, ROUNDING, Change
from .stopping.scales import Scales
from .stopping.tolerance import CRITERION

LIMIT, TOL = Key("limit"), Key("tol")  # inputs
STOP = Key("stop")  # the count at which a plane has stopped, or until then the limit
STOPPED = Key("stopped")
ERROR = Key("relative error")  # proven or estimated, with its ROUNDING, as a share of CHANGE
RESTART = Key("restart")  # whether a plane has stopped to start again from coarser grids
SNAPSHOT = Key("snapshot")  # the image less its origin, at the last check
_DRIFT, _INCREMENT, _TERM_INCREMENT = Key("drift²"), Key("increment²"), Key("K increment²")

USUAL = 64  # an easy solve takes about so many iterations
SHORTEST_BLOCK = 6  # two steps to take the swing out, and enough others to pay for the check
PIECE = 256  # longer blocks are whole pieces of this length, which share their routines
# A plane that still moves by this share of its change, so early, has structures that are too large
# for its grid. ADMM's steps reach further, so it should be twice as close.
PROBE, FAR = 18, 0.15
COARSE_SHARE = 1 / 2  # of the promise: what a coarse grid leaves wrong, finer ones are slow to show


class Goal(Enum):
    """What ends a solve before its limit."""

    COUNT = auto()  # nothing
    DEFAULT = auto()  # a relative error within PROMISE
    TOL = auto()  # the user's tolerance


def block_lengths(problem: Problem, limit: int) -> Iterator[int]:
    """Yield blocks that are a share of the count so far, which is the most that a solve overshoots.

    They do not depend on the data, so neither does a plane's result on its batch.
    """
    done = 0
    while done < limit:
        length = max(SHORTEST_BLOCK, 2 * (done // (2 * _blocks_per_count(problem))))
        length = min(length // PIECE * PIECE or length, limit - done)
        yield length
        done += length


def _next_block_end(problem: Problem, done: Fields) -> Expr:
    """Follow `block_lengths`, in a kernel."""
    length = maximum(2 * floor((done + 0.5) / (2 * _blocks_per_count(problem))), SHORTEST_BLOCK)
    length = where(less(length, PIECE), length, floor(length / PIECE) * PIECE)
    return minimum(done + length, number(LIMIT))


def _blocks_per_count(problem: Problem) -> int:
    """The steps change once in a block, and those of a slope such as TGV's have further to go.

    With an operator or coefficients, fixed counts have these blocks too, so they cannot change.
    """
    return 6 if any(j.order for j in problem.unknowns) and not problem.indirect else 3


@dataclass(frozen=True, eq=False)
class Monitor:
    """Each of its lists of graphs runs in turn."""

    problem: Problem
    step: Step
    balance: Balance | None
    goal: Goal
    probes: bool
    age: Fields  # what the start counts for, in iterations
    guessed: bool  # whether that start comes from a coarser grid
    coarse: bool  # whether the result only starts a finer grid, and so needs no proof

    @cached_property
    def start(self) -> list[Graph]:
        """The graphs that give the first control."""
        problem, scales = self.problem, self._change.scales
        control = {STOP: number(LIMIT), ERROR: math.inf, **self._change.first_control()}
        control |= {BLOCK_START: 0, BLOCK_END: _next_block_end(problem, 0)}
        control |= self.balance.first(scales.start) | {RINGING: 0} if self.balance else {}
        control |= {CENTRE: scales.centre} if scales.centres else {}
        control |= proof.first_control(scales) if self._proves else {}
        control |= tolerance.first_control() if self.goal is Goal.TOL else {}
        control |= {RESTART: 0} if self.probes else {}
        return [*scales.graphs, scalar_graph(control)]

    @cached_property
    def keys(self) -> list[Key]:
        """The keys of the control."""
        return list(self.start[-1].outputs)

    @cached_property
    def resume(self) -> Graph:
        """The graph that reads the control which an earlier stretch has left."""
        # Not `scalar_graph`, as these keys name their channels already.
        return Graph({key: scalar(number(key)) for key in self.keys})

    @cached_property
    def snapshot(self) -> Graph:
        return graph_of({SNAPSHOT: self.step.displacement})

    @cached_property
    def check(self) -> list[Graph]:
        """The graphs that update the control and the snapshot at the end of a block."""
        return [self._measure, self._control(certified=False)]

    @cached_property
    def certified_check(self) -> list[Graph]:
        """The same with the duality gap, at which alone a tolerance can be met."""
        return [self._measure, *gap.graphs(self.problem, self.step), self._control(certified=True)]

    @cached_property
    def _change(self) -> Change:
        centres = self.balance is not None and can_centre(self.problem)
        return Change(self.problem, Scales(self.problem, centres))

    @property
    def _proves(self) -> bool:
        return self.goal is Goal.DEFAULT and not self.coarse and bound.applies(self.problem)

    @property
    def _tests_residual(self) -> bool:
        return not (self.guessed and self.problem.denoises and self.problem.quadratic)

    @cached_property
    def _measure(self) -> Graph:
        problem, step, balance, change = self.problem, self.step, self.balance, self._change
        moved = step.displacement
        u = problem.origin - change.scales.centre + moved
        sums = change.densities(moved, u)
        sums[_DRIFT] = change.squared(moved - symbols(SNAPSHOT, len(u)))
        if self._proves:
            # A block ends without relaxation, which leaves the state's own duals in their balls.
            duals = dual_variables(problem) if balance else step.duals
            sums |= bound.densities(problem, step, u, duals, bool(balance and balance.admm))
        if not balance:
            return graph_of(
                {key: summed(problem, x) for key, x in sums.items()} | {SNAPSHOT: moved}
            )
        for key, x in step.increments.items():
            x = x * problem.row_bound if key == DATA_DUAL else x
            move = _INCREMENT.at(balance.variables.index(key))
            sums[move] = sums.get(move, 0) + np.sum(x * x)
        sums |= {_TERM_INCREMENT.at(k): x for k, x in enumerate(step.term_increments)}
        outputs = {key: summed(problem, x) for key, x in sums.items()} | {SNAPSHOT: moved}
        if self._tests_residual:
            outputs |= estimate.scalars(problem, step, balance, u, change.noise)
        measured = (
            [_INCREMENT.at(balance.variables.index(DATA_DUAL))] if problem.has_operator else []
        )
        return split_graph(problem, outputs, measured, step.extrapolated)

    def _control(self, certified: bool) -> Graph:
        problem, balance, noise = self.problem, self.balance, self._change.noise
        done, count, block = ITERATION, ITERATION + self.age, ITERATION - number(BLOCK_START)
        control = self._change.control() | {BLOCK_START: done}
        steps, change = {BLOCK_END: _next_block_end(problem, done)}, control[CHANGE]
        drift = length(_DRIFT) / block * count
        if balance:
            increments = Increments(
                [length(_INCREMENT.at(n)) for n in range(len(balance.keys))],
                [length(_TERM_INCREMENT.at(k)) for k in range(len(self.step.term_increments))],
            )
            error = estimate.of_balanced(balance, increments, drift, count, self._change)
            if self._tests_residual:
                error = maximum(error, estimate.of_residual(self._change))
            if self._proves and problem.unknowns[1:]:
                coupling = bound.coupling(problem, count)
                error = maximum(error, estimate.of_coupling(coupling, balance, count, noise))
            error = error / change
            # A steady drift covers nearly twice this path, as its steps are relaxed.
            path = increments.of_variables[0] * block
            # Early swings come from steps that are not yet balanced, and a pull would hold the
            # image where those left it.
            late = where(less(done, USUAL), 0, 1)
            steps[RINGING] = where(less(length(_DRIFT), path), late, 0)
            steps |= balance.rebalanced(increments, noise)
        else:
            error = estimate.of_scheduled(drift) / change

        stop, gain = number(STOP), problem.symbols.get(ERROR_GAIN, [1.0])[0]
        if self.goal is Goal.DEFAULT:
            # Once rounding takes up most of the promise, more iterations gain little.
            target = maximum((PROMISE - control[ROUNDING]) / gain, control[ROUNDING] / 4)
            target = target * COARSE_SHARE if self.coarse else target
            if self._proves:
                floored = less(self._change.actual, change)
                error, records = proof.error(problem, error, target, count, change, floored)
                control |= records
            stop = where(less(target, error), stop, done)  # a NaN stops too
        elif certified:
            speed = maximum(drift / count, noise / 4) / change  # as far as it shows
            control |= tolerance.control(error, speed)
            stop = where(less(number(TOL), control[CRITERION]), stop, done)
            stop = where(less(0, tolerance.has_stalled(control)), done, stop)
        elif self.goal is Goal.TOL:  # no gap is needed if nothing moves at all, or at a NaN
            moving = less(0, sum(increments.of_variables)) if balance else less(-1, error)
            control[CRITERION] = where(moving, number(CRITERION), error)
            stop = where(moving, stop, done)
        control[ERROR] = gain * error + control[ROUNDING]
        if balance and self.probes:
            far = where(less(FAR / (1 + balance.admm), drift / change), _is(done, PROBE), 0)
            control[RESTART] = where(less(done, stop), far, 0)
            stop = where(less(0, control[RESTART]), done, stop)

        # A plane that has stopped keeps its control, and the steps with which it got there.
        running, stop = less(done - 0.5, number(STOP)), minimum(stop, number(STOP))
        control = {key: where(running, x, number(key)) for key, x in control.items()}
        control |= {key: where(less(done, stop), x, number(key)) for key, x in steps.items()}
        return scalar_graph(control | {STOP: stop, STOPPED: less(stop, done + 0.5)})


def _is(count: Fields, value: int) -> Expr:
    return where(less((count - value) * (count - value), 0.5), 1, 0)
