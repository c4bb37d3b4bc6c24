"""How good an iterate is, as per-pixel densities: energy, duality gap, and what stands in for it.

The gap is written as a sum of Fenchel-Young terms, none of them negative, so that it does not
drown in the rounding of two nearly equal energies.
"""

import math

import numpy as np

from ..._ir.expr import Expr, Fields, Graph, less, lift, maximum, ratio, symbol, where
from ..._problem.data import Absolute, Poisson, Squared
from ..._problem.grid.terms import IMAGE
from ..._problem.problem import Problem, field_names, symbols
from ..algorithms.step import Step, dual_state
from .feasibility import LEAST_ROOM, is_repairable, polish_count, room

SHRINK = "shrink"  # the uniform factor that makes the dual point feasible
EARLIER = "earlier"


def has_gap(problem: Problem) -> bool:
    if problem.box and problem.data.fidelity != "l2":
        return False
    return not (problem.blur or problem.data.measured) and is_repairable(problem)


def needs_repair(problem: Problem) -> bool:
    """Whether the solver's own duals can be infeasible."""
    return has_gap(problem) and (len(problem.unknowns) > 1 or problem.data.fidelity != "l2")


def check_cost(problem: Problem) -> int:
    """About how many iterations' time it takes to assess an iterate."""
    return 6 + (polish_count(problem) if needs_repair(problem) else 0)


def densities(problem: Problem, step: Step) -> Graph:
    """If the problem `needs_repair`, the duals are the fields "q" times SHRINK."""
    loss, u = problem.loss, step.x[IMAGE]
    residual, slopes = problem.observe(u), problem.apply(step.x)
    terms = list(zip(problem.weights, problem.norms, slopes, strict=True))
    share = problem.given.channel_share if problem.norm.looped else 1.0
    priors = [_total(share * weight * norm.value(q)) for weight, norm, q in terms]
    offset = 0.0 if problem.given.offset is None else problem.given.offset
    misfit = 0.0 if problem.data.measured else loss.value(residual)  # else it is added outside
    found = {
        "energy": _total(misfit) + _total(offset) + sum(priors),
        # Times the machine epsilon, the energy that rounding u alone can cause.
        "floor": _total(maximum(u, -u) * sum(problem.weights) + 1e-5 * u * u),
    }
    if has_residual(problem) and not problem.data.measured:
        found["movement"] = _total(step.movement)
    if not has_gap(problem):
        return Graph(found | {"gap": lift(math.inf)})

    duals = step.duals
    if needs_repair(problem):
        duals = [symbol(SHRINK, uniform=True) * dual for dual in dual_state(problem, "q")]
    force = problem.adjoint(duals)[IMAGE]
    if problem.box and isinstance(loss, Squared):
        gap = _total(loss.gap_within(problem.box - problem.f, residual, force))
    else:
        gap = _total(loss.gap(residual, force))
    for (weight, norm, q), p in zip(terms, duals, strict=True):
        gap = gap + _total(
            share * (weight * norm.value(q) + norm.conjugate(p, weight) - norm.inner(q, p))
        )
    return Graph(found | {"gap": gap})


def image(problem: Problem, step: Step) -> Graph:
    """What `progress` compares with later."""
    names = field_names(EARLIER, len(problem.f))
    return Graph(dict(zip(names, step.x[IMAGE], strict=True)))


def progress(problem: Problem, step: Step) -> Graph:
    """The squares of how far the image has moved of late, and in all."""
    u = step.x[IMAGE]
    drift, change = u - symbols(EARLIER, len(u)), u - problem.f
    return Graph({"drift": _total(drift * drift), "change": _total(change * change)})


def has_residual(problem: Problem) -> bool:
    """Whether the gap can be of no use, so that a residual must stand in for it."""
    return not has_gap(problem) or needs_repair(problem) or problem.data.masked


def excess(problem: Problem, duals: list[Fields]) -> Expr:
    """By what factor the dual point oversteps its bounds at a pixel."""
    bounded = [(problem.norm.length(p), w) for p, w in zip(duals, problem.weights, strict=True)]
    if isinstance(problem.loss, Absolute | Poisson):
        bounded.append((problem.loss.demand(problem.adjoint(duals)[IMAGE]), problem.loss.mask))
    worst = lift(0)
    if problem.directed and len(problem.unknowns) > 1:
        worst = _total(where(less(room(problem), LEAST_ROOM), math.inf, 0))
    for size, bound in bounded:
        for each in ratio(size, bound, otherwise=where(less(0, size), math.inf, 0)).flat:
            worst = maximum(each, worst)
    return worst


def _total(density: Fields) -> Expr:
    return lift(np.sum(density))
