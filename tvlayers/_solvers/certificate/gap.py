"""The energy, the duality gap and what stands in for it, as densities to sum over the pixels.

The gap is written as a sum of Fenchel-Young terms, none of them negative, so that it does not
drown in the rounding of two nearly equal energies.
"""

import math

import numpy as np

from ..._ir.expr import Expr, Fields, less, lift, maximum, ratio, symbol, where
from ..._problem.functionals.squared import Squared
from ..._problem.grid.terms import IMAGE
from ..._problem.keys import OFFSET, Key, Unit
from ..._problem.problem import Problem
from ..state import Step, dual_variables
from .feasibility import FEASIBLE, LEAST_ROOM, is_repairable, polish_count, room

ENERGY = Key("energy", Unit.ENERGY)  # of all but the data term
MISFIT = Key("misfit", Unit.ENERGY)  # of the data term
GAP = Key("gap", Unit.ENERGY)
MOVEMENT = Key("movement", Unit.ENERGY)
FLOOR = Key("floor", Unit.ENERGY)  # times the machine epsilon, the energy that rounding u can cause
DUAL_SCALE = Key("dual scale")  # the factor that takes a repaired dual point into its bounds


def has_gap(problem: Problem) -> bool:
    if problem.blurred or problem.measured or (problem.bounds and not problem.quadratic):
        return False
    return is_repairable(problem)


def needs_repair(problem: Problem) -> bool:
    """Tell whether the solver's own duals can be infeasible."""
    return has_gap(problem) and (len(problem.unknowns) > 1 or not problem.quadratic)


def has_residual(problem: Problem) -> bool:
    """Tell whether the gap can be of no use, so that a residual must stand in for it."""
    return not has_gap(problem) or needs_repair(problem) or problem.data.masked


def check_cost(problem: Problem) -> int:
    """Estimate how many iterations' time it takes to assess an iterate."""
    return 6 + (polish_count(problem) if needs_repair(problem) else 0)


def densities(problem: Problem, step: Step) -> dict[Key, Expr]:
    """Return the densities. If the problem `needs_repair`, they read the FEASIBLE duals."""
    loss, u, share = problem.loss, step.x[IMAGE], problem.norms[0].share
    residual, slopes = problem.residual(u), problem.apply(step.x)
    terms = list(zip(problem.weights, problem.norms, slopes, strict=True))
    priors = [_total(share * weight * norm.value(q)) for weight, norm, q in terms]
    found = {
        MISFIT: _total(loss.energy(residual)),
        ENERGY: _total(problem.symbols.get(OFFSET, 0.0)) + sum(priors),
        FLOOR: _total(maximum(u, -u) * sum(problem.weights) + 1e-5 * u * u),
    }
    if has_residual(problem) and not problem.measured:
        found[MOVEMENT] = _total(step.movement)
    if not has_gap(problem):
        return found | {GAP: lift(math.inf)}

    duals = step.duals
    if needs_repair(problem):
        duals = [symbol(DUAL_SCALE, uniform=True) * p for p in dual_variables(problem, FEASIBLE)]
    y = -problem.adjoint(duals)[IMAGE]
    if problem.box and isinstance(loss, Squared):
        gap = _total(loss.gap_within(problem.box - problem.f, residual, y))
    else:
        gap = _total(loss.gap(residual, y))
    for (weight, norm, q), p in zip(terms, duals, strict=True):
        gap = gap + _total(
            share * (weight * norm.value(q) + norm.conjugate(p, weight) - norm.inner(q, p))
        )
    return found | {GAP: gap}


def infeasibility(problem: Problem, duals: list[Fields]) -> Expr:
    """Return the factor by which a dual point oversteps its bounds at a pixel."""
    bounded = [(problem.norm.length(p), w) for p, w in zip(duals, problem.weights, strict=True)]
    if (gauge := problem.loss.dual_gauge(-problem.adjoint(duals)[IMAGE])) is not None:
        bounded.append((gauge, problem.loss.mask))
    worst = lift(0)
    if problem.directed and len(problem.unknowns) > 1:
        worst = _total(where(less(room(problem), LEAST_ROOM), math.inf, 0))
    for size, bound in bounded:
        for each in ratio(size, bound, otherwise=where(less(0, size), math.inf, 0)).flat:
            worst = maximum(each, worst)
    return worst


def _total(density: Fields) -> Expr:
    return lift(np.sum(density))
