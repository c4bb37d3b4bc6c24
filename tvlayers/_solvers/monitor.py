"""The graphs that watch a solve: they estimate its miss, rebalance its steps, and stop each plane.

The miss is ‖u - u*‖ / ‖f - u*‖. Errors fall like a power of the count, so what is left is about the
image's speed times the count. On a plateau the image rests while the duals move, so the push that
those are building up is a second witness.

All of it runs inside the kernels, on a few sums per plane, which here are called its control.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from .._ir.expr import (
    ITERATION,
    TINY,
    Expr,
    Fields,
    Graph,
    exp,
    floor,
    less,
    log,
    maximum,
    minimum,
    sqrt,
    where,
)
from .._ir.formula import spectral_norm
from .._problem.fields import symbols
from .._problem.grid import stencils
from .._problem.grid.terms import IMAGE
from .._problem.keys import MASK, Key
from .._problem.problem import Problem
from .certificate import gap
from .certificate.gap import EPSILON, GAP, NOISE, RESIDUAL
from .graphs import graph_of, number, scalar_graph, split_graph, summed
from .state import DATA_DUAL, Step
from .steps.adaptive import BLOCK_END, BLOCK_START, RINGING, Balance, Moves, Start, clipped
from .steps.sizes import curvature_of, dot

LIMIT, TOL = Key("limit"), Key("tol")  # inputs; for a default call, TOL bounds the estimated miss
STOP = Key("stop")  # the count at which a plane has stopped, or until then the limit
STOPPED = Key("stopped")
MISS, CHANGE = Key("miss"), Key("change")  # the estimate, and the length that it is a share of
CRITERION = Key("criterion")  # what a tolerance bounds: the residual, and the squared miss
RESTART = Key("restart")  # whether a plane has stopped to start again from coarser grids
SNAPSHOT = Key("snapshot")  # the image at the last check
_LEAST_CHANGE, _SUM = Key("least change"), Key("sum")
_ROUNDING, _TIME = Key("rounding"), Key("time")
_RECORD, _RECORD_AT, _BEST = Key("record"), Key("record at"), Key("best criterion")
_HOLES, _RIM, _SLOPE, _LEVER = (Key(x) for x in ("holes", "rim", "slope in holes", "lever"))
# Sums of squares.
_DRIFT, _CHANGE, _MOVE, _TERM_MOVE = (Key(x) for x in ("drift²", "change²", "move²", "K move²"))
_SIZE, _ROUGHNESS, _WEIGHT, _PIXELS = (Key(x) for x in ("size²", "roughness²", "weight²", "pixels"))

PROMISE = 0.01  # the miss of a default call
# An easy solve takes about so many iterations. Its error falls faster than any power, so there the
# estimate is generous. The longer a solve takes, the wider the margin that it has to leave.
USUAL = 64
LEAST_MARGIN = 1.4  # as the estimate can be that far short of the truth
GRADIENT_MARGIN = 2.5  # a gradient is about ten times as far off as the result
SHORTEST_BLOCK = 6  # two steps to take the swing out, and enough others to pay for the check
PIECE = 256  # longer blocks are whole pieces of this length, which share their routines
# A plane that still moves by this share of its change, so early, has structures that are too large
# for its grid. ADMM's steps reach further, so it should be twice as close.
PROBE, FAR = 18, 0.15


class Goal(Enum):
    """What ends a solve before its limit."""

    COUNT = auto()  # nothing
    MISS = auto()
    TOL = auto()


def block_lengths(limit: int) -> Iterator[int]:
    """Yield blocks of a third of the count so far, which is the most that a solve can overshoot.

    They do not depend on the data, so neither does a plane's result on its batch.
    """
    done = 0
    while done < limit:
        length = max(SHORTEST_BLOCK, 2 * (done // 6))
        length = min(length // PIECE * PIECE or length, limit - done)
        yield length
        done += length


def _next_block_end(done: Fields) -> Expr:
    """Follow `block_lengths`, in a kernel."""
    length = maximum(2 * floor((done + 0.5) / 6), SHORTEST_BLOCK)
    length = where(less(length, PIECE), length, floor(length / PIECE) * PIECE)
    return minimum(done + length, number(LIMIT))


@dataclass(frozen=True, eq=False)
class Monitor:
    """Each of its lists of graphs runs in turn."""

    problem: Problem
    step: Step
    balance: Balance | None
    goal: Goal
    age: Fields  # what the start counts for, in iterations
    guessed: bool  # whether that start comes from a coarser grid
    probes: bool

    @cached_property
    def start(self) -> list[Graph]:
        """The graphs that give the first control."""
        problem, origin, terms = self.problem, self.problem.origin, range(len(self.problem.terms))
        sums = {_SIZE: origin * origin, _PIXELS: 1.0}
        sums[_ROUGHNESS] = _squared_slope(problem, origin) / (2 * len(problem.grid.axes))
        sums |= {_SUM.at(n): x for n, x in enumerate(origin)}
        share, balls = problem.norms[0].share, len(origin) if problem.norm.by_channel else 1
        for k, w in enumerate(problem.weights):
            sums[_WEIGHT.at(k)] = share * np.resize(w * w, balls)
        if self._has_holes:
            hole = where(less(0, problem.symbols[MASK]), 0 * origin, 1)
            sums |= {_HOLES: hole, _RIM: _squared_slope(problem, hole)}

        rounding = number(EPSILON) * _length(_SIZE) + TINY
        roughness = far = _length(_ROUGHNESS) + rounding
        weights = [_length(_WEIGHT.at(k)) / curvature_of(problem) for k in terms]
        if problem.denoises:  # the image moves as far as it is rough, if the weights can push it so
            norms = [spectral_norm(problem.norm_bounds(term)[:, 0]) for term in problem.terms]
            far = clipped(dot(weights, norms) / 2, roughness / 4096, roughness)
        # Where the minimiser is f or nearly so, the miss is a share of this instead.
        least_change = 100 * rounding + PROMISE * far
        control = {
            STOP: number(LIMIT),
            BLOCK_START: 0,
            BLOCK_END: _next_block_end(0),
            MISS: math.inf,
        }
        control |= {_ROUNDING: rounding, _LEAST_CHANGE: least_change, CHANGE: least_change}
        if self.balance:
            means = [number(_SUM.at(n)) for n in range(len(origin))]
            spread = sqrt(maximum(number(_SIZE) - dot(means, means) / number(_PIXELS) * share, 0))
            control |= self.balance.first(Start(roughness, spread, weights, far, number(_PIXELS)))
            control |= {_TIME: 0, RINGING: 0}
        if self.goal is Goal.TOL:
            control |= dict.fromkeys((CRITERION, _RECORD, _RECORD_AT, _BEST), math.inf)
        if self._has_holes:
            # Their volume over their surface is their depth in a signal, and its square among
            # scattered pixels of an image.
            volume, surface = (maximum(number(key), 1) for key in (_HOLES, _RIM))
            control[_LEVER] = exp(log(volume / surface) / len(problem.grid.axes)) / 2 / sqrt(volume)
        control |= {RESTART: 0} if self.probes else {}
        return [graph_of({k: summed(problem, x) for k, x in sums.items()}), scalar_graph(control)]

    @cached_property
    def keys(self) -> list[Key]:
        """The keys of the control."""
        return list(self.start[-1].outputs)

    @cached_property
    def resume(self) -> Graph:
        """The graph that reads the control which an earlier stretch has left."""
        return scalar_graph({key: number(key) for key in self.keys})

    @cached_property
    def snapshot(self) -> Graph:
        return graph_of({SNAPSHOT: self.step.x[IMAGE]})

    @cached_property
    def check(self) -> list[Graph]:
        """The graphs that update the control and the snapshot at the end of a block."""
        return [self._measure, self._control(certified=False)]

    @cached_property
    def certified_check(self) -> list[Graph]:
        """The same with the duality gap, at which alone a tolerance can be met."""
        return [self._measure, *gap.graphs(self.problem, self.step), self._control(certified=True)]

    @cached_property
    def _measure(self) -> Graph:
        problem, step = self.problem, self.step
        u = step.x[IMAGE]
        drift, change = u - symbols(SNAPSHOT, len(u)), u - problem.origin
        sums = {_DRIFT: drift * drift, _CHANGE: change * change}
        if problem.potential:
            sums = {
                _DRIFT: _squared_slope(problem, drift),
                _CHANGE: _squared_slope(problem, change),
            }
        elif self._has_holes:
            # In a hole f is arbitrary, so there u is compared with its neighbours.
            known = less(0, problem.symbols[MASK])
            slope = where(known, 0, _squared_slope(problem, u))
            sums[_CHANGE] = where(known, sums[_CHANGE], slope)
            sums[_SLOPE] = sqrt(slope)
        if not self.balance:
            return graph_of({key: summed(problem, x) for key, x in sums.items()} | {SNAPSHOT: u})
        variables = self.balance.variables
        for key, x in step.increments.items():
            x = x * problem.row_bound if key == DATA_DUAL else x
            move = _MOVE.at(variables.index(key))
            sums[move] = sums.get(move, 0) + np.sum(x * x)
        sums |= {_TERM_MOVE.at(k): x for k, x in enumerate(step.term_moves)}
        outputs = {key: summed(problem, x) for key, x in sums.items()} | {SNAPSHOT: u}
        measured = [_MOVE.at(variables.index(DATA_DUAL))] if problem.measured else []
        return split_graph(problem, outputs, measured, step.extrapolated)

    @property
    def _has_holes(self) -> bool:
        return self.problem.data.masked and not self.problem.indirect

    def _margin(self, count: Fields) -> Fields:
        """Return the factor by which the estimate has to stay below the miss that is asked for."""
        problem = self.problem
        margin: Fields = 1.0
        if self.balance:
            # Without curvature at every pixel, errors fall like 1/k and not like 1/k². With none
            # at all they fall by fits and starts.
            curved = problem.denoises and problem.quadratic
            flatness = 1 if curved else 2 if problem.data.smooth else 6
            margin = LEAST_MARGIN * flatness * sqrt(clipped(count / USUAL, 1, 16))
            if problem.unknowns[1:]:  # late on, they trade places with the image unseen
                margin = margin * clipped(count / (5 * USUAL), 1, 2)
            if self.goal is Goal.MISS:
                margin = maximum(margin, GRADIENT_MARGIN)
        # A signal has no second way round a slow stretch, so its plateaus are flatter.
        return margin * (3 if self.goal is Goal.MISS and len(problem.grid.axes) == 1 else 1)

    def _control(self, certified: bool) -> Graph:
        done, count, balance = ITERATION, ITERATION + self.age, self.balance
        change = maximum(_length(_CHANGE), number(_LEAST_CHANGE))
        if self._has_holes:  # deep in a hole, u is its slope times that depth from what is known
            change = maximum(change, number(_SLOPE) * number(_LEVER))
        drift = _length(_DRIFT) / (done - number(BLOCK_START)) * count / change
        # The steps of a schedule shrink, so there the drift can show half the true miss.
        control: dict[Key, Fields] = {BLOCK_START: done, CHANGE: change, MISS: 2 * drift}
        steps, margin = {BLOCK_END: _next_block_end(done)}, self._margin(count)
        if balance:
            moves = Moves(
                [_length(_MOVE.at(n)) for n in range(len(balance.keys))],
                [_length(_TERM_MOVE.at(k)) for k in range(len(self.step.term_moves))],
            )
            rounding = number(_ROUNDING) + number(EPSILON) * change  # u may far exceed f
            control |= _estimate(balance, moves, drift, change, count, rounding)
            # A steady drift covers nearly twice this path, as its steps are relaxed.
            path = moves.of_variables[0] * (done - number(BLOCK_START))
            # Early swings come from steps that are not yet balanced, and a pull would hold the
            # image where those left it.
            late = where(less(done, USUAL), 0, 1)
            steps[RINGING] = where(less(_length(_DRIFT), path), late, 0)
            steps |= balance.rebalanced(moves, rounding)

        stop = number(STOP)
        if self.goal is Goal.MISS:  # a NaN stops too
            stop = where(less(number(TOL), control[MISS] * margin), stop, done)
        elif certified:
            speed = maximum(drift / count, number(_ROUNDING) / 4 / change)  # as far as it shows
            control |= _against_tolerance(control[MISS] * margin, speed)
            stop = where(less(number(TOL), control[CRITERION]), stop, done)
            stop = where(less(0, _has_stalled(control)), done, stop)
        elif self.goal is Goal.TOL:  # no gap is needed if nothing moves at all, or at a NaN
            moving = less(0, sum(moves.of_variables)) if balance else less(-1, control[MISS])
            control[CRITERION] = where(moving, number(CRITERION), control[MISS])
            stop = where(moving, stop, done)
        if balance and self.guessed:  # interpolated duals take a while to show what they lack
            stop = where(less(done, USUAL / 2 / (1 + balance.admm)), number(STOP), stop)
        if balance and self.probes:
            far = where(less(FAR / (1 + balance.admm), drift), _is(done, PROBE), 0)
            control[RESTART] = where(less(done, stop), far, 0)
            stop = where(less(0, control[RESTART]), done, stop)

        # A plane that has stopped keeps its control, and the steps with which it got there.
        running, stop = less(done - 0.5, number(STOP)), minimum(stop, number(STOP))
        control = {key: where(running, x, number(key)) for key, x in control.items()}
        control |= {key: where(less(done, stop), x, number(key)) for key, x in steps.items()}
        return scalar_graph(control | {STOP: stop, STOPPED: less(stop, done + 0.5)})


def _estimate(
    balance: Balance, moves: Moves, drift: Expr, change: Expr, count: Fields, rounding: Expr
) -> dict[Key, Fields]:
    """Estimate the miss of a solve whose steps balance themselves.

    Half the drift is what remains of an error that falls like 1/k². The duals' push overstates the
    miss about fourfold. The two roots are empirical, and `tests/solvers/test_hard_cases.py` checks
    the estimate against the truth.
    """
    push = maximum(balance.residual(moves) - 8 * rounding, 0) * count / change
    # A step that has shrunk hides some of the way that the image has left to go.
    size = balance.sizes(balance.exponents)[0]
    time = number(_TIME) + size * (ITERATION - number(BLOCK_START))
    slowing = sqrt(sqrt(maximum(time / (size * ITERATION), 1)))
    early = sqrt(clipped(count / USUAL, 0.5, 1))
    return {MISS: maximum(drift, push / 4) / 2 * slowing * early, _TIME: time}


def _against_tolerance(miss: Expr, speed: Expr) -> dict[Key, Fields]:
    """Return the criterion, and the records by which a stall shows."""
    criterion = maximum(number(RESIDUAL), miss * miss)
    residual = maximum(number(RESIDUAL), speed * speed)
    gained = less(residual, 0.5 * number(_RECORD))
    return {
        CRITERION: criterion,
        _BEST: minimum(criterion, number(_BEST)),
        _RECORD: where(gained, residual, number(_RECORD)),
        _RECORD_AT: where(gained, ITERATION, number(_RECORD_AT)),
    }


def _has_stalled(control: dict[Key, Fields]) -> Expr:
    """Tell whether rounding has kept the residual from halving for two thirds of a solve.

    Half is enough where rounding alone could account for most of the gap.
    """
    size, noise = number(GAP), number(NOISE)
    tiny = where(less(control[_BEST], 2000 * number(EPSILON)), 1, 0)
    near_rounding = tiny + where(less(size, 16 * noise), 1, 0)
    patience = where(less(size, 2 * noise), 2, 3)
    return where(less(ITERATION, patience * control[_RECORD_AT]), 0, near_rounding)


def _squared_slope(problem: Problem, u: Fields) -> Fields:
    grid = problem.grid
    slopes = [stencils.apply(grid, row, {IMAGE: u}) for row in grid.gradient(grid.u)]
    return sum(slope * slope for slope in slopes)


def _length(key: Key) -> Expr:
    return sqrt(maximum(number(key), 0))


def _is(count: Fields, value: int) -> Expr:
    return where(less((count - value) * (count - value), 0.5), 1, 0)
