"""The estimate of the relative error, for a solve that has no bound or whose bound comes late.

    max(k ‖u_k - u_j‖ / (k - j), k ‖Δ_p u‖ / 4) / ‖u_k - f‖,    or if larger    ‖∇G + Kᵀp‖ / ‖Kᵀp‖

Here k is the count, j the count at the last check, and G the data term. The first part is the error
if that falls like 1/k. The image can stand still while the duals move, so the second has the change
Δ_p u that their next step brings about. Both are small if the steps are far too short. The third,
the relative residual of the optimality condition, does not depend on the steps.

With auxiliary unknowns the first part counts twice, and `of_coupling` is a fourth.

Plain denoising that starts from coarser grids leaves the third part to the coarsest of them. Short
steps fail to move the long waves, which those grids have settled, and under very strong weights the
duals take thousands of iterations longer than the image.
"""

from functools import reduce

import numpy as np

from ..._ir.expr import TINY, Expr, Field, Fields, maximum, minimum, scalar, sqrt
from ..._problem.grid.terms import IMAGE
from ..._problem.keys import Key
from ..._problem.problem import Problem
from ..certificate.gap import EPSILON
from ..graphs import length, number, sum_of
from ..state import Step, dual_variables
from ..steps.adaptive import AdaptiveSteps, Increments
from ..steps.sizes import curvature_of
from .change import LEAST_CHANGE, PROMISE, Change

DUAL_SHARE = 1 / 4  # Δ_p u comes from the norm of K, which few dual steps attain
AUXILIARY_GAIN = 2  # on the first part, as u can stall while other unknowns drift
DUAL_NOISE = 8  # times the rounding of one iteration, as that adds up in the duals

_RESIDUAL = Key("relative residual²")


def scalars(
    problem: Problem, step: Step, adaptive: AdaptiveSteps, u: Fields, noise: Expr
) -> dict[Key, Expr]:
    """Return the squared relative residual, summed over the channels that a linear map may weigh.

    Kᵀp has two floors, so that the rounding of u counts as 1% at most: one for its effect on
    the duals through their step, and one for its effect on the data term's gradient.
    """
    residual = step.residuals.x[IMAGE]
    force, curvature = problem.adjoint(dual_variables(problem))[IMAGE], curvature_of(problem)
    least = DUAL_NOISE / PROMISE * number(EPSILON) * curvature / adaptive.image_step * u
    floor = LEAST_CHANGE * curvature * noise
    channels = len(u) // (1 + problem.complex) if problem.indirect else 1
    tops, bottoms = (
        np.split(x, channels) for x in (residual * residual, force * force + least * least)
    )
    shares = (
        sum_of(problem, top) / (sum_of(problem, bottom) + floor * floor + TINY)
        for top, bottom in zip(tops, bottoms, strict=True)
    )
    return {_RESIDUAL: scalar(sum(shares))}


def of_adaptive_steps(
    adaptive: AdaptiveSteps, increments: Increments, drift: Expr, count: Expr, noise: Expr
) -> Expr:
    """Return the first two parts times ‖u - f‖. `drift` is the first."""
    dual_residual = maximum(adaptive.dual_residual(increments) - DUAL_NOISE * noise, 0)
    # However long the step, a residual r moves u by at most r, as G has curvature one.
    dual_residual = DUAL_SHARE * count * dual_residual / maximum(adaptive.image_step, 1)
    return maximum(drift * (AUXILIARY_GAIN if adaptive.primal_count > 1 else 1), dual_residual)


def of_residual(change: Change) -> Expr:
    """Return the third part times ‖u - f‖, from the `scalars`."""
    return length(_RESIDUAL) * change.actual


def of_coupling(coupling: Field, adaptive: AdaptiveSteps, count: Expr, noise: Expr) -> Expr:
    """Return the bound's part for the auxiliary unknowns, less what rounding can put there.

    Those unknowns can drift for many iterations before u changes, so u alone cannot show it.
    """
    shortest = reduce(minimum, adaptive.sizes[: adaptive.primal_count])
    jitter = DUAL_NOISE * noise
    return sqrt(maximum(coupling - count * jitter * jitter / shortest, 0))


def of_scheduled(drift: Expr) -> Expr:
    """Return the estimate for a schedule, under whose shrinking steps an error falls like 1/√k."""
    return 2 * drift
