"""The monitor of a linearised problem, which adapts its steps as any other does."""

import math
from functools import cached_property

from .._ir.expr import (
    ITERATION,
    ONE,
    TINY,
    Expr,
    FieldsLike,
    Graph,
    exp,
    less,
    log,
    maximum,
    minimum,
    sqrt,
    where,
)
from .._problem.fields import symbols
from .._problem.grid.terms import IMAGE, order_of
from .._problem.keys import Key
from .algorithms.linearised import POINT, SUBGRADIENT, renamed
from .certificate.gap import EPSILON
from .goals import AGE, STOP, Goal
from .graphs import graph_of, length, number, scalar_graph, summed
from .monitor import DRIFT, LIMIT, SNAPSHOT, TOL, Monitor, ended, next_round_end
from .state import dual_variables
from .steps.adaptive import CENTRE, LOG_EXCESS, RINGING, ROUND_END, ROUND_START, Lengths
from .steps.sizes import curvature_of, dot
from .stopping import estimate
from .stopping.tolerance import CRITERION

SPREAD = 16.0  # by which a primal weight may fall below its guess
LEAST_SHARE = 0.1  # of ‖Kᵀq‖, below which ‖v‖ does not make the relative error any larger
# A tolerance bounds the relative change over the last eighth of the iterations. If the error falls
# like 1/k, that change is an eighth of it.
LAST_SHARE = 1 / 8

_LEAST_COUNT = Key("least count")  # with which the constraints' residual enters the estimate
_STIFF = Key("stiff pixels")
_SIZE, _FORCE, _RESIDUAL, _PIXELS = Key("size²"), Key("force²"), Key("residual²"), Key("pixels")


class LinearMonitor(Monitor):
    """Measures errors against the solution v, where a solve measures them against u - f."""

    @cached_property
    def first(self) -> list[Graph]:
        problem, adaptive = self.problem, self.adaptive
        assert adaptive is not None
        point, subgradients = (renamed(self.algorithm.state(), x) for x in (POINT, SUBGRADIENT))
        force, curvature = problem.adjoint(point.p)[IMAGE], curvature_of(problem)
        sums: dict[Key, FieldsLike] = {_PIXELS: 1.0, _FORCE: force * force}
        for k, (p, slope) in enumerate(zip(point.p, subgradients.p, strict=True)):
            # A term's Hessian is weight / |Kx|. This share goes from 0 to 1 as that grows.
            p, slope = p * problem.term_bound, slope / problem.term_bound
            stiff = sum(adaptive.norms[k]) * problem.weights[k] * problem.term_bound / curvature
            sums[_STIFF.at(k)] = (stiff * stiff / (stiff * stiff + (slope * slope).sum() + TINY))[0]
            sums[_SIZE.at(k)] = p * p

        # Where the terms are stiff, q / v is about the width of the flat regions, and so is
        # 2 ‖p‖ / ‖Kᵀp‖. Where Kᵀp is zero, all the plane may be flat. No other length matters.
        is_flat, pixels = less(number(_FORCE), TINY), number(_PIXELS)
        # Across a width D, a term of the order r acts like one of the first across Dʳ.
        orders = [order_of(term) for term in problem.terms]
        order = max(orders) if problem.unknowns[1:] else min(orders)
        side, duals = exp(log(pixels) * (order / len(problem.grid.axes))), []
        for k in range(len(problem.terms)):
            width = where(is_flat, side, 2 * length(_SIZE.at(k)) / (length(_FORCE) + TINY))
            duals.append(width * sqrt(number(_STIFF.at(k)) / pixels))
        lengths = Lengths(roughness=ONE, spread=ONE * SPREAD, weights=duals, far=ONE, pixels=pixels)
        control: dict[Key, FieldsLike] = {STOP: number(LIMIT), CRITERION: math.inf, RINGING: 0}
        control |= {ROUND_START: 0, ROUND_END: next_round_end(problem, 0)}
        # Flattening a region takes the first solve about four iterations per pixel of its width.
        control[_LEAST_COUNT] = where(is_flat, 4 * side, minimum(number(AGE), 4 * side))
        control |= {CENTRE: 0 * problem.origin} | adaptive.first(lengths, number(LOG_EXCESS))
        return [
            graph_of({key: summed(problem, x) for key, x in sums.items()}),
            scalar_graph(control),
        ]

    @cached_property
    def check(self) -> list[Graph]:
        problem, v, residual = self.problem, self.step.displacement, self.step.residuals.x[IMAGE]
        force = problem.adjoint(dual_variables(problem))[IMAGE]
        drift = v - symbols(SNAPSHOT, len(v))
        sums = {_SIZE: v * v, DRIFT: drift * drift, _FORCE: force * force}
        return [self._with_increments(sums | {_RESIDUAL: residual * residual}, {}), self._decision]

    @cached_property
    def certified_check(self) -> list[Graph]:
        return self.check

    @property
    def _decision(self) -> Graph:
        assert self.adaptive is not None
        curvature, stop = curvature_of(self.problem), number(STOP)
        force, size = length(_FORCE) / curvature, length(_SIZE)
        noise = number(EPSILON) * (size + force) + TINY
        drift = maximum(length(DRIFT) - estimate.DUAL_NOISE * noise, 0)
        drift = drift * ITERATION / (ITERATION - number(ROUND_START))
        # A residual r of Kv = 0 over a region of width D means an error of about D r / π, however
        # little v moves. The two solves' counts stand in for D.
        residual = self._constraints_residual / curvature - estimate.DUAL_NOISE * noise
        error = maximum(
            drift, estimate.DUAL_SHARE * maximum(ITERATION, number(_LEAST_COUNT)) * residual
        )
        # Where v is nearly zero, as for a cotangent that flat regions average out, g is the scale.
        error = error / (maximum(size, LEAST_SHARE * force) + TINY)
        error = maximum(error, length(_RESIDUAL) / curvature / (size + force + TINY))
        control: dict[Key, Expr] = {CRITERION: LAST_SHARE * error, ROUND_START: ITERATION}
        if self.goal is Goal.TOL:
            stop = where(less(number(TOL), control[CRITERION]), stop, ITERATION)  # a NaN stops too
        return ended(control, self._next_steps(noise), stop)

    @property
    def _constraints_residual(self) -> Expr:
        """The length of Δq / σ over the norm of its K, for all the duals together."""
        adaptive = self.adaptive
        assert adaptive is not None
        moves, steps = self._increments.of_variables, adaptive.sizes
        duals = zip(
            *(x[adaptive.primal_count :] for x in (moves, steps)), adaptive.norms, strict=True
        )
        shares = [move / step / sum(norms) for move, step, norms in duals]
        return sqrt(dot(shares, shares))
