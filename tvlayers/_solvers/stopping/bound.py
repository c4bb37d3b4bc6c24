"""The bound on the error that stops a solve whose data term is strongly convex.

Take any unknowns x = (u, w), and any duals p within their balls. If the data term G has a curvature
of c at least, the minimiser (u*, w*) obeys

    √c ‖u - u*‖ ≤ √(g / 2) + √(g / 2 + slack + ⟨(Kᵀp)_w, w - w*⟩),

where g is the Fenchel-Young gap of G at u and -(Kᵀp)_u, and slack = Σ weight |Kx| - ⟨Kx, p⟩.
That is because the energy is at least c/2 ‖u - u*‖² above its minimum, and the dual energy at least
c/2 ‖u(p) - u*‖² below it, while c/2 ‖u - u(p)‖² ≤ g for the image u(p) that p determines.

Without auxiliary unknowns w this is a proof. With them, w* - w is estimated by k Δw, for the step
Δw of the iteration k.
"""

from ..._ir.expr import Expr, Field, Fields, maximum, sqrt
from ..._problem.grid.spectra import to_spectrum
from ..._problem.grid.terms import IMAGE
from ..._problem.keys import CONVEXITY, Key
from ..._problem.problem import Problem
from ..certificate.gap import EPSILON, data_gap, slack
from ..graphs import number
from ..state import Step

# Of the weighted norms, as a multiple of the type's epsilon. The kernels' roots and projections
# are that far off, so a smaller slack proves nothing.
ALLOWANCE = 4

_DATA_GAP, _SLACK, _COUPLING = Key("data gap"), Key("slack"), Key("coupling")


def applies(problem: Problem) -> bool:
    return (problem.least_squares and problem.denoises) or CONVEXITY in problem.symbols


def densities(
    problem: Problem, step: Step, u: Fields, duals: list[Fields], spectral: bool
) -> dict[Key, Expr]:
    """Return what the bound needs summed. u may be centred. A `spectral` state holds spectra."""
    x = step.x | {IMAGE: u}
    forces, allowance = problem.adjoint(duals), ALLOWANCE * number(EPSILON)
    found = {
        _DATA_GAP: data_gap(problem, step.displacement, -forces[IMAGE]),
        _SLACK: slack(problem, problem.apply(x), duals, allowance),
    }
    for j in problem.unknowns[1:]:
        force = to_spectrum(problem.grid, forces[j]) if spectral else forces[j]
        coupling = (force * step.increments.x[j]).sum()
        found[_COUPLING] = found.get(_COUPLING, 0) + coupling
    return found


def convexity(problem: Problem) -> Expr | float:
    return problem.scalar_or_one(CONVEXITY)


def distance(problem: Problem, count: Expr, excused: Field = 0.0) -> Expr:
    """Bound √c ‖u - u*‖ from the sums of the `densities`.

    It is no bound if a part of the slack is `excused`.
    """
    half, rest = maximum(number(_DATA_GAP), 0) / 2, number(_SLACK) + coupling(problem, count)
    return sqrt(half) + sqrt(half + maximum(rest - excused, 0))


def coupling(problem: Problem, count: Expr) -> Expr | float:
    """Estimate |⟨(Kᵀp)_w, w - w*⟩|."""
    return count * maximum(number(_COUPLING), -number(_COUPLING)) if problem.unknowns[1:] else 0.0
