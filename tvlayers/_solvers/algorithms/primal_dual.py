"""The relaxed primal-dual hybrid gradient method (Chambolle and Pock 2011), in two metrics.

    x̃ = argmin  G(x') + ⟨Kᵀp, x'⟩ + ½ ‖x' - x‖²_M
    p̃ = Π(p + σ K (2x̃ - x))
    (x, p) += relaxation * (x̃ - x, p̃ - p)

With M = 1/τ this is "pdhg". With M = σ KᵀK it is ADMM, or split Bregman (Goldstein and Osher 2009),
whose linear step is solved in the spectrum.
"""

from collections.abc import Callable
from functools import partial

from ..._ir.expr import Fields, ratio
from ..._problem.convolution import MISFIT_GRADIENT
from ..._problem.functionals.box import Box
from ..._problem.functionals.data_term import DataTerm
from ..._problem.functionals.squared import Diagonal, Squared
from ..._problem.grid.spectra import basis_of, from_spectrum, gram, to_spectrum
from ..._problem.grid.terms import IMAGE, Unknown
from ..._problem.problem import Problem
from ..state import (
    BOX_DUAL,
    DATA_DUAL,
    Step,
    dual_variables,
    keyed_duals,
    keyed_primal,
    primal_variables,
    variable,
)
from ..steps.schedules import AnySchedule
from ..steps.sizes import Steps, admm_steps, pdhg_steps, squared_blur_bound

PerUnknown = dict[Unknown, Fields]
# From x and Kᵀp, it finds x̃ - x and the squared length of that in the metric.
PrimalStep = Callable[[PerUnknown, PerUnknown], tuple[PerUnknown, Fields]]


def pdhg(problem: Problem, schedule: AnySchedule, k: Fields) -> Step:
    """Take a step in the diagonal metric."""
    loss: DataTerm | Diagonal | None = None if problem.measured else problem.loss
    if problem.blur:  # bounds keep a proximal step simple only if that works pixel by pixel
        loss = None if problem.box else _blurred_least_squares(problem)
    steps = pdhg_steps(problem, schedule, k, split=loss is None)
    primal = dict(zip(problem.unknowns, steps.primal, strict=True))

    def primal_step(x: PerUnknown, adjoint: PerUnknown) -> tuple[PerUnknown, Fields]:
        change = {j: -primal[j] * adjoint[j] for j in x}
        if loss:
            change[IMAGE] = loss.prox_increment(x[IMAGE], adjoint[IMAGE], primal[IMAGE])
        if problem.box:
            change[IMAGE] = (problem.box - problem.origin - x[IMAGE]).project(change[IMAGE])
        return change, sum(change[j] * change[j] / primal[j] for j in x)

    return _iterate(problem, steps, schedule.relaxation, primal_step, lambda x: x)


def admm(problem: Problem, schedule: AnySchedule, k: Fields) -> Step:
    """Take a step in the metric σKᵀK. The state holds the spectra of the unknowns."""
    grid, unknowns, found = problem.grid, problem.unknowns, _diagonal_loss(problem)
    loss = found or Diagonal(basis_of(grid), hessian=0.0)
    steps = admm_steps(problem, schedule, k, split=found is None)
    metric = [
        [
            sum(
                step * gram(grid, term, a, b, problem.eigenvalues)
                for step, term in zip(steps.dual, problem.terms, strict=True)
            )
            for b in unknowns
        ]
        for a in unknowns
    ]
    if steps.data is not None:
        # A circular blur is not diagonal in the cosine basis; there its bound stands in for it.
        power = (
            problem.blur.power if problem.blur and grid.periodic else squared_blur_bound(problem)
        )
        metric[0][0] = metric[0][0] + steps.data * power
    if steps.box is not None:
        metric[0][0] = metric[0][0] + steps.box

    def primal_step(x: PerUnknown, adjoint: PerUnknown) -> tuple[PerUnknown, Fields]:
        right = [-to_spectrum(grid, adjoint[j]) for j in unknowns]
        first = [loss.variance * entry for entry in metric[0]]
        first[0] = first[0] + loss.hessian
        right[0] = loss.variance * right[0] - loss.hessian * x[IMAGE] - loss.linear
        change = _solve([first, *metric[1:]], right)
        pairs = [(i, j) for i in range(len(change)) for j in range(len(change))]
        length = sum(change[i] * metric[i][j] * change[j] for i, j in pairs)
        return dict(zip(unknowns, change, strict=True)), length

    return _iterate(problem, steps, schedule.relaxation, primal_step, partial(from_spectrum, grid))


def _iterate(
    problem: Problem,
    steps: Steps,
    relaxation: float,
    primal_step: PrimalStep,
    to_pixels: Callable[[Fields], Fields],
) -> Step:
    """Write down one iteration. The data term or the bounds are split off if they have a step."""
    x, p = primal_variables(problem), dual_variables(problem)
    y, b = variable(problem, DATA_DUAL), variable(problem, BOX_DUAL)
    adjoint = problem.adjoint(p)
    if steps.data is not None:
        adjoint[IMAGE] = adjoint[IMAGE] + problem.backprojection(y)
    if steps.box is not None:
        adjoint[IMAGE] = adjoint[IMAGE] + b
    change, movement = primal_step(x, adjoint)

    def ahead(factor: float) -> PerUnknown:
        point = {j: to_pixels(x[j] + factor * change[j]) for j in x}
        return point | {IMAGE: problem.origin + point[IMAGE]}

    extrapolated = ahead(2.0)
    state = keyed_primal(problem, {j: x[j] + relaxation * change[j] for j in x})
    duals, relaxed = [], []
    for old, slope, weight, norm, step in zip(
        p, problem.apply(extrapolated), problem.weights, problem.norms, steps.dual, strict=True
    ):
        duals.append(norm.dual_prox(old + step * slope, weight, step))
        shift = duals[-1] - old
        relaxed.append(old + relaxation * shift)
        movement = movement + (shift * shift).sum(axis=0) / step
    if steps.data is not None:
        shift = _dual_increment(problem.loss, problem.residual(extrapolated[IMAGE]), y, steps.data)
        state[DATA_DUAL] = y + relaxation * shift
        if not problem.measured:  # or else it lives on other pixels
            movement = movement + shift * shift / steps.data
    best = ahead(1.0)
    if problem.box:
        best[IMAGE] = problem.box.project(best[IMAGE])
        if steps.box is not None:
            shift = _dual_increment(problem.box, extrapolated[IMAGE], b, steps.box)
            state[BOX_DUAL] = b + relaxation * shift
            movement = movement + shift * shift / steps.box
    return Step(state | keyed_duals(relaxed), best, duals, movement, extrapolated[IMAGE])


def _dual_increment(term: DataTerm | Box, argument: Fields, dual: Fields, step: Fields) -> Fields:
    """Return how far a proximal step of the conjugate moves the dual, by Moreau's identity."""
    return -step * term.prox_increment(argument, -dual, 1 / step)


def _blurred_least_squares(problem: Problem) -> Diagonal | None:
    """Return the data term as a function of u - f, if it is the plain sum of squares."""
    if not (problem.blur and problem.least_squares):
        return None
    return Diagonal("hartley", hessian=problem.blur.power, linear=problem.symbols[MISFIT_GRADIENT])


def _diagonal_loss(problem: Problem) -> Diagonal | None:
    """Return the data term as a function of u - f, if that is diagonal in the grid's basis."""
    if problem.blur:
        return _blurred_least_squares(problem) if problem.grid.periodic else None
    if isinstance(problem.loss, Squared) and not problem.measured:
        return problem.loss.diagonal(basis_of(problem.grid))
    return None


def _solve(matrix: list[list[Fields]], right: list[Fields]) -> list[Fields]:
    """Solve a small system at every frequency. An unknown that nothing determines stays put."""
    if not right:
        return []
    (pivot, *top), *rows = matrix
    inverse = ratio(1.0, pivot)
    factors = [row[0] * inverse for row in rows]
    rest = _solve(
        [
            [entry - factor * above for entry, above in zip(row[1:], top, strict=True)]
            for row, factor in zip(rows, factors, strict=True)
        ],
        [entry - factor * right[0] for entry, factor in zip(right[1:], factors, strict=True)],
    )
    return [(right[0] - sum(a * x for a, x in zip(top, rest, strict=True))) * inverse, *rest]
