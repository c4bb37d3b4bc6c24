"""The relaxed primal-dual hybrid gradient method (Chambolle and Pock 2011), in two metrics.

    x̃ = argmin  G(x') + ⟨Kᵀp, x'⟩ + ½ ‖x' - x‖²_M
    p̃ = Π(p + σ K (2x̃ - x))
    (x, p) += relaxation * (x̃ - x, p̃ - p)

With M = 1/τ this is "pdhg". With M = σ KᵀK it is ADMM, or split Bregman (Goldstein and Osher 2009),
whose linear step is solved in the spectrum.
"""

from collections.abc import Callable
from functools import partial

from ..._ir.expr import Fields
from ..._problem.functionals.box import Box
from ..._problem.functionals.data_term import DataTerm
from ..._problem.functionals.squared import Diagonal
from ..._problem.grid.spectra import basis_of, from_spectrum, gram, to_spectrum
from ..._problem.grid.terms import IMAGE, Unknown
from ..._problem.problem import Problem
from ..state import (
    BOX_DUAL,
    DATA_DUAL,
    PRIMAL,
    Step,
    dual_variables,
    keyed_duals,
    keyed_primal,
    primal_variables,
    variable,
)
from ..steps.sizes import StepRule, Steps, dot
from .data_step import diagonal_loss, proximal_step, solve_small

PerUnknown = dict[Unknown, Fields]
# From x and Kᵀp, it finds x̃ - x, and M times that.
PrimalStep = Callable[[PerUnknown, PerUnknown], tuple[PerUnknown, PerUnknown]]


def pdhg(problem: Problem, rule: StepRule, k: Fields) -> Step:
    """Take a step in the diagonal metric."""
    prox = proximal_step(problem)
    steps = rule(problem, False, prox is None, k)
    primal = dict(zip(problem.unknowns, steps.primal, strict=True))

    def primal_step(x: PerUnknown, adjoint: PerUnknown) -> tuple[PerUnknown, PerUnknown]:
        change = {j: -primal[j] * adjoint[j] for j in x}
        if prox:
            change[IMAGE] = prox(x[IMAGE], adjoint[IMAGE], primal[IMAGE])
        if problem.box:
            change[IMAGE] = (problem.box - problem.origin - x[IMAGE]).project(change[IMAGE])
        return change, {j: change[j] / primal[j] for j in x}

    return _iterate(problem, steps, primal_step, lambda x: x)


def admm(problem: Problem, rule: StepRule, k: Fields) -> Step:
    """Take a step in the metric σKᵀK. The state holds the spectra of the unknowns."""
    grid, unknowns, found = problem.grid, problem.unknowns, diagonal_loss(problem)
    loss, steps = found or Diagonal(basis_of(grid), hessian=0.0), rule(problem, True, not found, k)
    grams = [
        [[gram(grid, term, a, b, problem.eigenvalues) for b in unknowns] for a in unknowns]
        for term in problem.terms
    ]
    places = range(len(unknowns))
    metric = [[dot(steps.dual, [each[i][j] for each in grams]) for j in places] for i in places]
    if steps.data is not None:
        # Where the data term's map is not diagonal in the grid's basis, its bound stands in for it.
        blur, bound = problem.blur, problem.row_bound
        power = blur.power / (bound * bound) if blur and blur.basis == loss.basis else 1.0
        metric[0][0] = metric[0][0] + steps.data * power
    if steps.box is not None:
        metric[0][0] = metric[0][0] + steps.box

    def primal_step(x: PerUnknown, adjoint: PerUnknown) -> tuple[PerUnknown, PerUnknown]:
        right = [-to_spectrum(grid, adjoint[j]) for j in unknowns]
        first = [loss.variance * entry for entry in metric[0]]
        first[0] = first[0] + loss.hessian
        right[0] = loss.variance * right[0] - loss.hessian * x[IMAGE] - loss.linear
        change = solve_small([first, *metric[1:]], right)
        weighted = {j: dot(row, change) for j, row in zip(unknowns, metric, strict=True)}
        return dict(zip(unknowns, change, strict=True)), weighted

    step = _iterate(problem, steps, primal_step, partial(from_spectrum, grid))
    change = [step.increments[PRIMAL.at(place)] for place in places]
    return step._replace(term_increments=[_quadratic_form(each, change) for each in grams])


def _iterate(
    problem: Problem, steps: Steps, primal_step: PrimalStep, to_pixels: Callable[[Fields], Fields]
) -> Step:
    """Write down one iteration. The data term or the bounds are split off if they have a step."""
    x, p = primal_variables(problem), dual_variables(problem)
    y, b = variable(problem, DATA_DUAL), variable(problem, BOX_DUAL)
    adjoint = problem.adjoint(p)
    if steps.data is not None:
        adjoint[IMAGE] = adjoint[IMAGE] + problem.backprojection(y)
    if steps.box is not None:
        adjoint[IMAGE] = adjoint[IMAGE] + b
    change, weighted = primal_step(x, adjoint)
    movement: Fields = sum(change[j] * weighted[j] for j in x)

    def ahead(factor: float) -> PerUnknown:
        return {j: to_pixels(x[j] + factor * change[j]) for j in x}

    beyond, increments = ahead(2.0), keyed_primal(problem, change)
    extrapolated = problem.origin + beyond[IMAGE]
    slopes = problem.apply(beyond | {IMAGE: problem.origin - steps.centre + beyond[IMAGE]})
    duals, shifts = [], []
    for old, slope, weight, norm, step in zip(
        p, slopes, problem.weights, problem.norms, steps.dual, strict=True
    ):
        duals.append(norm.dual_prox(old + step * slope, weight, step))
        shifts.append(duals[-1] - old)
        movement = movement + (shifts[-1] * shifts[-1]).sum(axis=0) / step
    if steps.data is not None:
        residual = beyond[IMAGE] if problem.observes_pixels else problem.residual(extrapolated)
        step = steps.data / (problem.row_bound * problem.row_bound)
        shift = increments[DATA_DUAL] = _dual_increment(problem.loss, residual, y, step)
        if not problem.has_operator:  # or else it lives on other pixels
            movement = movement + (shift * shift / step).sum() / len(movement)
    best = ahead(1.0)
    displacement, best[IMAGE] = best[IMAGE], problem.origin + best[IMAGE]
    if problem.box:
        displacement = (problem.box - problem.origin).project(displacement)
        best[IMAGE] = problem.box.project(best[IMAGE])
        if steps.box is not None:
            shift = _dual_increment(problem.box, extrapolated, b, steps.box)
            increments[BOX_DUAL], movement = shift, movement + shift * shift / steps.box
    increments |= keyed_duals(shifts)
    state = {key: variable(problem, key) + steps.relaxation * d for key, d in increments.items()}
    return Step(
        state, best, displacement, duals, movement, extrapolated, increments, -weighted[IMAGE]
    )


def _quadratic_form(matrix: list[list[Fields]], x: list[Fields]) -> Fields:
    return dot(x, [dot(row, x) for row in matrix])


def _dual_increment(term: DataTerm | Box, argument: Fields, dual: Fields, step: Fields) -> Fields:
    """Return how far a proximal step of the conjugate moves the dual, by Moreau's identity."""
    return -step * term.prox_increment(argument, -dual, 1 / step)
