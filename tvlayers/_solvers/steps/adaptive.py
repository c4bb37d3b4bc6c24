"""Steps that adapt to the solve, written as expressions so that the kernels can find them.

Each variable has a primal weight, as in PDLP (Applegate et al. 2021): the distance that it still
has to go, over the image's. The weights give safe steps by Schur's test. After each round they move
toward ‖Δv‖ / ‖Δu‖, for the next increments of the variable v and of the image u. In ADMM each
penalty moves toward ‖Δp‖ / ‖KΔx‖, which is residual balancing (He, Yang and Wang 2000).

The weights are powers of √2. So they are constant near almost every input, and the unrolled
gradient is exact although it does not follow them.

The norm of a user's transform is only estimated, from below. If it is too small, the increments
come to oscillate along the vectors that K amplifies most. So each check raises the estimate to
‖KΔu‖ / ‖Δu‖ if that ratio is larger, which is backtracking (Goldstein, Li and Yuan 2015).

A fixed count takes these steps too if it has coefficients, a preconditioner or a transform. Such
calls must keep their iterates, which `tests/stored` checks.
"""

import math
from typing import NamedTuple, overload

from ..._ir.expr import (
    ITERATION,
    TINY,
    ZERO,
    Expr,
    Field,
    Fields,
    FieldsLike,
    exp,
    floor,
    less,
    log,
    maximum,
    minimum,
    sqrt,
    symbol,
    where,
)
from ..._problem.fields import symbols
from ..._problem.grid.terms import IMAGE, order_of
from ..._problem.keys import Key
from ..._problem.problem import Problem
from ..state import DATA_DUAL, State
from .sizes import Steps, Variables, curvature_of, dot, given_steps

ROUND_START, ROUND_END = Key("round start"), Key("round end")
RINGING = Key("ringing")  # whether the last round of n steps moved u by less than n ‖Δu‖
LOG_WEIGHT = Key("log primal weight")  # per variable, to the base √2; in ADMM, of the penalty
LOWEST = Key("lowest")  # per dual, the least LOG_WEIGHT
CENTRE = Key("centre")  # per channel, the offset of the data
REACH = Key("reach")  # the most that an auxiliary unknown's primal weight may be
LOG_EXCESS = Key("log excess")  # to the base √2, of the norm of a transform over its estimate

NORM_MARGIN = 1.001  # on the bounds on the norms, which a periodic grid attains
RELAXATION = 1.9  # nearly twice as fast as 1, and short of 2, where the iterates no longer settle
# In powers of √2. The steps may change by a factor of 4 while the first guess is being corrected.
# After that they change slowly, as a longer step makes its own variable move further. A round is
# a share of the count, so the steps can still follow k, and ADMM's penalties k².
MOST_CHANGE, EARLY = 4, 18
PULL = 3.0  # over a whole round, which leaves a twentieth of the energy of the ringing
WIDEST = 40  # keeps the squares of the steps within float32
# The first weights need only be right to a factor of ten or so, which two rounds correct.
LEAST_GUESS = 2.0**-10  # a weight of zero needs a finite step too
AUXILIARY_GUESS = 1 / 8  # of the data's roughness, as such unknowns are smoother than the data
# Of the data's roughness. It is part of the frozen iterates with an operator or coefficients.
AUXILIARY_REACH = 4.0
SPLIT_GUESS = 0.3  # of the bound on Kᵀp, which a split-off dual balances
ADMM_GUESS = 6.0  # Kx moves far less than its norm allows
LEAST_PENALTY = -20  # of the data term: its dual then takes a thousand iterations to follow
RESTING = 64.0  # far more than the weights are ever off, so this acts only on an image at rest


class Lengths(NamedTuple):
    """Lengths that describe a plane before its first step."""

    roughness: Expr  # of the differences of the start; for white noise, of the noise
    spread: Expr  # of the start less its mean
    weights: list[Expr]  # of each term's weight, over the data term's curvature
    far: Expr  # of the change that the image is likely to make
    pixels: Expr  # their count


class Increments(NamedTuple):
    """The lengths of the next step of a plane."""

    of_variables: list[Expr]
    of_terms: list[Expr]  # of K times the unknowns' step, for ADMM or a user's transform


def steps(problem: Problem, admm: bool, split: bool, k: Expr) -> Steps:
    """Return the steps of the current round.

    A round's last iteration is not relaxed, as the check would count oscillation as progress.
    """
    relaxation = where(less(k + 1, symbol(ROUND_END, uniform=True)), RELAXATION, 1.0)
    given = given_steps(problem, split, admm and bool(problem.box), relaxation)
    return given._replace(centre=centre_of(problem)) if can_centre(problem) else given


def can_centre(problem: Problem) -> bool:
    """Tell whether K may see the image less a constant, so that an offset costs it no digits."""
    return problem.ignores_constants and problem.data.ignores_constants and not problem.indirect


def centre_of(problem: Problem) -> Fields:
    return symbols(CENTRE, len(problem.origin), uniform=True)


def damped(old: State, new: State, k: Expr) -> State:
    """Pull the image gently toward where its round began, as a proximal point method does.

    In a hole nothing but the iteration itself damps the image, which can ring for thousands of
    steps. The pull would also halve the speed of a steady drift, so it acts only on ringing.
    """
    assert old.anchor is not None
    start, end, ringing = (symbol(key, uniform=True) for key in (ROUND_START, ROUND_END, RINGING))
    anchor = where(less(k, start + 0.5), old.x[IMAGE], old.anchor)
    rate = ringing * PULL / maximum(end - start, 1)  # a plane that has stopped has no round
    pulled = new.x[IMAGE] - rate * (old.x[IMAGE] - anchor)
    return new._replace(x={**new.x, IMAGE: pulled}, anchor=anchor)


class AdaptiveSteps:
    """Finds the primal weights, and the steps from those. The data term's curvature is left out."""

    def __init__(self, problem: Problem, variables: Variables, admm: bool) -> None:
        self.problem, self.variables, self.admm = problem, variables, admm
        self.norms, self.primal_count = variables.norms, variables.primal_count
        self.keys = [LOG_WEIGHT.at(n) for n in range(self.primal_count + len(self.norms))]
        self.log_weights = [symbol(key, uniform=True) for key in self.keys]
        self.log_excess = symbol(LOG_EXCESS, uniform=True)

    @property
    def image_step(self) -> Expr:
        return self.sizes[0]

    def first(self, start: Lengths, log_excess: Expr = ZERO) -> dict[Key, Expr]:
        """Guess the primal weights, and bound how far they may fall.

        A dual ends near its weight, or at what it takes to flatten the longest wave.
        """
        problem, far, roughness = self.problem, start.far, start.roughness
        log_scale = maximum(log(start.pixels) / len(problem.grid.axes) - math.log(2 * math.pi), 0)
        most = [exp(log_scale * order_of(term)) for term in problem.terms]
        dual = [clipped(w / far, LEAST_GUESS, x) for w, x in zip(start.weights, most, strict=True)]
        on_image = [row[0] for row in self.norms[: len(dual)]]
        split = [SPLIT_GUESS * dot(dual, on_image)] * (len(self.norms) - len(dual))
        primal: list[Field] = [1.0, *[AUXILIARY_GUESS * roughness / far] * (self.primal_count - 1)]
        dual = [x * (ADMM_GUESS if self.admm else 1.0) for x in dual] + split
        if self.admm:
            dual = [x / dot(row, primal) for x, row in zip(dual, self.norms, strict=True)]
        # Duals that rest on their balls have Δp = 0, so the primal steps would grow without
        # limit. Bound them by ‖u - u*‖ ≤ the data's spread, which holes can make look smaller.
        fall = maximum(start.spread / roughness, 1) * (4 if problem.data.masked else 1)
        lowest = {LOWEST.at(k): _rounded_log(x / fall) for k, x in enumerate(dual)}
        if self.admm and problem.data.smooth and DATA_DUAL in self.variables.of:
            # This dual is the data term's gradient. A penalty above its curvature only slows
            # u down, and in a wide hole even a small penalty does.
            k = len(problem.terms)
            dual[k] = minimum(dual[k], 1.0)
            lowest[LOWEST.at(k)] = minimum(lowest[LOWEST.at(k)], LEAST_PENALTY)
        log_weights = [_rounded_log(x) for x in (*primal, *dual)]
        reach = {REACH: AUXILIARY_REACH * roughness / far} if problem.indirect else {}
        return self._with_steps(log_weights, log_excess) | lowest | reach

    def adapted(self, increments: Increments, rounding: Expr) -> dict[Key, Expr]:
        """Move the weights toward those of the next step. What `rounding` explains moves none."""
        count = self.primal_count
        image, *others = increments.of_variables[:count]
        # Where the image has come to rest, use the increments of the other unknowns instead.
        for move, log_weight in zip(others, self.log_weights[1:], strict=False):
            image = maximum(image, move / _power(log_weight) / RESTING)
        if self.problem.indirect:
            others = [minimum(x, symbol(REACH, uniform=True) * image) for x in others]
        primal = [image, *others]
        dual = [x / curvature_of(self.problem) for x in increments.of_variables[count:]]
        against = [image] * len(self.log_weights)
        # A potential's long waves have next to no curvature, and a full penalty would stall them.
        caution = 2 if self.problem.potential else 1
        for k, move in enumerate(increments.of_terms if self.admm else ()):
            against[count + k] = caution * minimum(move, dot(self.norms[k], primal))
        most = where(less(EARLY, ITERATION), 1 + self.admm, MOST_CHANGE)
        floors = [-WIDEST] * count + [symbol(LOWEST.at(k), uniform=True) for k in range(len(dual))]
        log_weights = []
        for old, move, per, low in zip(
            self.log_weights, primal + dual, against, floors, strict=True
        ):
            new = _rounded_log((move + _power(old) * rounding) / (per + rounding))
            log_weights.append(clipped(clipped(new, old - most, old + most), low, WIDEST))
        log_excess = self.log_excess
        if self.problem.has_transform:
            excess = increments.of_terms[0] / (NORM_MARGIN * image + rounding) + TINY
            log_excess = maximum(log_excess, _rounded_log(excess, up=True))
        return self._with_steps([self.log_weights[0], *log_weights[1:]], log_excess)

    @property
    def sizes(self) -> list[Expr]:
        """The current step of each variable."""
        return self._sizes(self.log_weights, self.log_excess)

    def _sizes(self, log_weights: list[Expr], log_excess: Expr) -> list[Expr]:
        """Return a step per variable. For ADMM's unknowns it is the shortest step of the metric."""
        weights = [_power(x) for x in log_weights]
        primal, dual = weights[: self.primal_count], weights[self.primal_count :]
        if self.admm:
            columns = zip(*self.norms, strict=True)
            return [1 / dot([n * n for n in column], dual) for column in columns] + dual
        margin = NORM_MARGIN * (_power(log_excess) if self.problem.has_transform else 1)
        return [x / margin for x in self.variables.safe_steps(primal, dual)]

    def dual_residual(self, increments: Increments) -> Expr:
        """Return √(τ Σ ‖Δp‖² / σ), which bounds the move τ KᵀΔp that the duals' step gives u."""
        count, sizes = self.primal_count, self.sizes
        duals = zip(increments.of_variables[count:], sizes[count:], self.norms, strict=True)
        square = sum(move * move / step for move, step, row in duals if row[0])
        return sqrt(sizes[0] * square) / curvature_of(self.problem)

    def _with_steps(self, log_weights: list[Expr], log_excess: Expr) -> dict[Key, Expr]:
        found = dict(zip(self.keys, log_weights, strict=True))
        found |= {LOG_EXCESS: log_excess} if self.problem.has_transform else {}
        return found | self.variables.keyed(self._sizes(log_weights, log_excess))


def _rounded_log(x: Field, up: bool = False) -> Expr:
    exponent = log(x) * (2 / math.log(2))
    return -floor(-exponent) if up else floor(exponent + 0.5)


def _power(log_weight: Expr) -> Expr:
    return exp(log_weight * (math.log(2) / 2))


@overload
def clipped(x: Field, low: Field, high: Field) -> Expr: ...
@overload
def clipped(x: FieldsLike, low: Fields, high: FieldsLike) -> Fields: ...
def clipped(x: FieldsLike, low: FieldsLike, high: FieldsLike) -> Expr | Fields:
    return minimum(maximum(x, low), high)
