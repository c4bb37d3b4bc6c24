"""Makes a dual point feasible for models with unknowns beside the image (InfConv, TGV).

Such a point p must lie in the balls, and Kᵀp must be zero for those unknowns. Shrinking a whole
sample's duals into the balls would let the worst pixel set the gap. So a few primal-dual steps on
the feasibility problem alone reduce the violation first. That tightens the gap 10 to 100 times.
"""

import numpy as np

from ..._ir.expr import Fields, add_up, maximum, ratio
from ..._ir.formula import spectral_norm
from ..._problem.grid.spectra import from_spectrum, gram, to_spectrum
from ..._problem.grid.terms import (
    IMAGE,
    Link,
    Term,
    Unknown,
    parts_of,
    starts_with_difference,
    takes_image,
)
from ..._problem.keys import DIRECTION, Key, Unit
from ..._problem.problem import Problem
from ..state import dual_variables, keyed_duals, keyed_primal, primal_variables
from ..steps.sizes import lipschitz

FEASIBLE = Key("feasible p", Unit.WEIGHT)  # the duals under repair
MULTIPLIER = Key("multiplier", Unit.UNKNOWN)  # of the constraint that each further unknown sets
LATER_SHARE = 2.4  # the dual step of the terms that do not take the image
LEAST_ROOM = 1e-3


def is_repairable(problem: Problem) -> bool:
    """Tell whether the image's terms take each other unknown as it is, or through its gradient."""
    gradient = [(Link("D", axis),) for axis in problem.grid.axes]
    rows = _of_image(problem).rows
    if any(sum(part[1] != IMAGE for part in row.parts) > 1 for row in rows):
        return False
    return all(
        set(chains) == {()} or (chains == gradient and _is_spectral(problem))
        for chains in (_first_chains(problem, unknown) for unknown in problem.unknowns[1:])
    )


def polish_count(problem: Problem) -> int:
    if len(problem.unknowns) == 1:
        return 0
    return 8 if _is_spectral(problem) else 24


def polish(problem: Problem) -> dict[Key, Fields]:
    """Take one step on the FEASIBLE duals, for the problem with the image and the data left out."""
    grid, others = problem.grid, problem.unknowns[1:]
    x, duals = primal_variables(problem, MULTIPLIER), dual_variables(problem, FEASIBLE)
    norms = [spectral_norm(problem.norm_bounds(term)[:, 1:]) or 1.0 for term in problem.terms]
    steps = [
        (1 if own else LATER_SHARE) / n**2 for own, n in zip(problem.on_image, norms, strict=True)
    ]
    adjoint = problem.adjoint(duals)
    if _is_spectral(problem):
        (j,), eigenvalues = others, problem.eigenvalues
        terms = zip(steps, problem.terms, strict=True)
        metric = sum(step * gram(grid, term, j, j, eigenvalues) for step, term in terms)
        change = {j: -from_spectrum(grid, ratio(to_spectrum(grid, adjoint[j]), metric))}
    else:
        bound = lipschitz(problem, np.array([0] + [1] * len(others)), np.array(steps))
        change = {j: -adjoint[j] / bound for j in others}
    slopes = problem.apply({IMAGE: 0 * problem.f} | {j: x[j] + 2 * change[j] for j in others})
    following = [
        problem.norm.project(dual + step * slope, weight)
        for dual, step, slope, weight in zip(duals, steps, slopes, problem.weights, strict=True)
    ]
    multipliers = keyed_primal(problem, {j: x[j] + change[j] for j in others}, MULTIPLIER)
    return multipliers | keyed_duals(following, FEASIBLE)


def equilibrated(problem: Problem, duals: list[Fields]) -> list[Fields]:
    """Zero Kᵀp for the further unknowns, by the least change to the duals of the image's terms."""
    grid, first = problem.grid, _of_image(problem)
    adjoint = problem.adjoint(duals)
    correction = {IMAGE: 0 * problem.f}
    for j in problem.unknowns[1:]:
        if set(_first_chains(problem, j)) == {()}:
            correction[j] = adjoint[j] / gram(grid, first, j, j, [0.0] * len(grid.axes))
        else:
            metric = gram(grid, first, j, j, problem.eigenvalues)
            correction[j] = from_spectrum(grid, ratio(to_spectrum(grid, adjoint[j]), metric))
    unsteered = problem.steer(
        problem.differences(correction), 1 / maximum(room(problem), LEAST_ROOM)
    )
    changes = zip(duals, unsteered, problem.on_image, strict=True)
    return [dual - change if on_image else dual for dual, change, on_image in changes]


def room(problem: Problem) -> Fields:
    """Return 1 - |ξ|², the share of a dual along the direction that reaches Kᵀp."""
    return 1 - add_up(xi * xi for xi in problem.all_of(DIRECTION))


def _is_spectral(problem: Problem) -> bool:
    # Every term must ignore the unknown's mean, on which a gradient cannot offset anything.
    chains = (chain for term in problem.terms for chain, _, _ in parts_of(term))
    return problem.has_auxiliary_image and all(map(starts_with_difference, chains))


def _first_chains(problem: Problem, unknown: Unknown) -> list[tuple[Link, ...]]:
    return [chain for chain, j, _ in parts_of(_of_image(problem)) if j == unknown]


def _of_image(problem: Problem) -> Term:
    """Join the rows of all the terms that take the image."""
    return Term("", (row for term in filter(takes_image, problem.terms) for row in term.rows))
