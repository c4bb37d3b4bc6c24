"""How good an iterate is, as per-pixel densities: energy, duality gap, and what stands in for it.

The gap is written as a sum of Fenchel-Young terms, none of them negative, so that it does not
drown in the rounding of two nearly equal energies.
"""

import math

import numpy as np

from .._problem.data import Absolute
from .._problem.expr import Expr, Fields, Graph, less, lift, maximum, ratio, symbol, where
from .._problem.operators import IMAGE, Link
from .._problem.problem import Problem, gram
from .step import Step, spectrum_of_differences

SHRINK = "shrink"  # the uniform factor that makes the dual point feasible


def repair(problem: Problem, duals: list[Fields]) -> list[Fields] | None:
    """Duals that put no force on the unknowns beside the image; None if there is no known way.

    The first term's dual is changed by the least amount that does it. That works where the term
    takes each such unknown either as it is (TGV) or through its gradient (inf-convolution).
    """
    grid, first = problem.grid, problem.terms[0]
    force = problem.adjoint(duals)
    correction = {IMAGE: 0 * problem.f}
    for unknown in problem.unknowns[1:]:
        rows = [row for row in first.rows if any(part[1] == unknown for part in row.parts)]
        parts = [part for row in rows for part in row.parts if part[1] != IMAGE]
        chains = [chain for chain, _, _ in parts]
        if len(parts) != len(rows):
            return None
        if set(chains) == {()}:
            correction[unknown] = force[unknown] / sum(size**2 for _, _, size in parts)
        elif chains == [(Link("D", axis),) for axis in grid.axes] and _ignores_mean(problem):
            stiffness = gram(grid, first, unknown, unknown, spectrum_of_differences(problem))
            correction[unknown] = grid.from_spectrum(
                ratio(grid.to_spectrum(force[unknown]), stiffness)
            )
        else:
            return None
    return [duals[0] - problem.apply(correction)[0], *duals[1:]]


def _ignores_mean(problem: Problem) -> bool:
    chains = (chain for term in problem.terms for row in term.rows for chain, _, _ in row.parts)
    return all(chain and chain[0].kind != "drop" and not chain[0].transposed for chain in chains)


def certificate(problem: Problem, step: Step) -> tuple[Graph | None, Graph]:
    """The graph of "excess", if the dual point can be infeasible, and that of the densities.

    SHRINK is one over a sample's largest excess, or one if that is smaller.
    """
    norm, loss, u = problem.norm, problem.loss, step.x[IMAGE]
    residual, slopes = problem.observe(u), problem.apply(step.x)
    priors = [_total(w * norm.value(q)) for w, q in zip(problem.weights, slopes, strict=True)]
    densities = {
        "energy": _total(loss.value(residual) + problem.given.get("offset", 0.0)) + sum(priors),
        # Times the machine epsilon, the energy that rounding u alone can cause.
        "floor": _total(maximum(u, -u) * sum(problem.weights) + 1e-5 * u * u),
    }
    duals = None if problem.blur else repair(problem, step.duals)
    shrinks = len(problem.unknowns) > 1 or isinstance(loss, Absolute)
    if duals is None or shrinks or "mask" in problem.given:
        densities["movement"] = _total(step.movement)
    if duals is None:
        return None, Graph(densities | {"gap": lift(math.inf)})

    excess = None
    if shrinks:
        excess = Graph({"excess": _excess(problem, duals)})
        duals = [symbol(SHRINK, uniform=True) * dual for dual in duals]
    gap = _total(loss.gap(residual, problem.adjoint(duals)[IMAGE]))
    for weight, q, p in zip(problem.weights, slopes, duals, strict=True):
        gap = gap + _total(weight * norm.value(q) + norm.conjugate(p, weight) - norm.inner(q, p))
    return excess, Graph(densities | {"gap": gap})


def _excess(problem: Problem, duals: list[Fields]) -> Expr:
    """By what factor the dual point oversteps its bounds at a pixel."""
    bounded = [(problem.norm.length(p), w) for p, w in zip(duals, problem.weights, strict=True)]
    if isinstance(problem.loss, Absolute):
        force = problem.adjoint(duals)[IMAGE]
        bounded.append((maximum(force, -force), problem.loss.mask))
    worst = lift(0)
    for size, bound in bounded:
        for each in ratio(size, bound, otherwise=where(less(0, size), math.inf, 0)).flat:
            worst = maximum(each, worst)
    return worst


def _total(density: Fields) -> Expr:
    return lift(np.sum(density))
