"""The relaxed primal-dual iteration (Chambolle and Pock 2011), in two metrics.

    x̃ = argmin  G(x') + ⟨Kᵀp, x'⟩ + ½ ‖x' - x‖²_M
    p̃ = Π(p + σ K (2x̃ - x))
    (x, p) += relaxation * (x̃ - x, p̃ - p)

With M = 1/τ this is "pdhg". With M = σ KᵀK it is ADMM, or split Bregman, whose linear step is
solved in the spectrum. The state holds u - f in place of u, so that it starts at zero.
"""

from collections.abc import Callable
from functools import partial

from ..._ir.expr import Fields, ratio
from ..._problem.data import Box, Loss, Quadratic
from ..._problem.grid.spectra import from_spectrum, gram, to_spectrum
from ..._problem.grid.terms import IMAGE, Unknown
from ..._problem.problem import Problem
from ..steps.schedules import AnySchedule
from ..steps.sizes import Steps, admm_steps, pdhg_steps, squared_blur_bound
from .step import BOX_DUAL, DATA_DUAL, FORCE, Step, dual_state, name_duals, state, unknown_name

PerUnknown = dict[Unknown, Fields]
# From the state x and the force Kᵀp: x̃ - x, and its squared length in the metric.
PrimalMove = Callable[[PerUnknown, PerUnknown], tuple[PerUnknown, Fields]]


def pdhg(problem: Problem, schedule: AnySchedule, k: Fields) -> Step:
    # Bounds keep a proximal step simple only if that works pixel by pixel.
    loss = None if problem.box and problem.blur else _loss_of_image(problem)
    steps = pdhg_steps(problem, schedule, k, split=loss is None)
    primal = dict(zip(problem.unknowns, steps.primal, strict=True))

    def move(x: PerUnknown, force: PerUnknown) -> tuple[PerUnknown, Fields]:
        change = {j: -primal[j] * force[j] for j in x}
        if loss:
            change[IMAGE] = loss.move(x[IMAGE], force[IMAGE], primal[IMAGE])
        if problem.box:
            change[IMAGE] = (problem.box - problem.f - x[IMAGE]).nearest(change[IMAGE])
        return change, sum(change[j] * change[j] / primal[j] for j in x)

    return _iterate(problem, steps, schedule.relaxation, move, lambda x: x)


def admm(problem: Problem, schedule: AnySchedule, k: Fields) -> Step:
    grid, unknowns, found = problem.grid, problem.unknowns, _spectral_loss(problem)
    loss = found or Quadratic(problem.basis, stiffness=0.0)
    steps = admm_steps(problem, schedule, k, split=found is None)
    metric = [
        [
            sum(
                step * gram(grid, term, a, b, problem.given.eigenvalues)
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

    def move(x: PerUnknown, force: PerUnknown) -> tuple[PerUnknown, Fields]:
        pull = [-to_spectrum(grid, force[j]) for j in unknowns]
        first = [loss.compliance * entry for entry in metric[0]]
        first[0] = first[0] + loss.stiffness
        pull[0] = loss.compliance * pull[0] - loss.stiffness * x[IMAGE] - loss.force
        change = _solve([first, *metric[1:]], pull)
        pairs = [(i, j) for i in range(len(change)) for j in range(len(change))]
        length = sum(change[i] * metric[i][j] * change[j] for i, j in pairs)
        return dict(zip(unknowns, change, strict=True)), length

    return _iterate(problem, steps, schedule.relaxation, move, partial(from_spectrum, grid))


def _iterate(
    problem: Problem,
    steps: Steps,
    relaxation: float,
    move: PrimalMove,
    to_pixels: Callable[[Fields], Fields],
) -> Step:
    """The data term or the bounds are split off, with a dual of their own, if they have a step.

    An operator's dual lives beside the measurement, and takes its step outside this graph.
    """
    x = {j: state(problem, unknown_name(j)) for j in problem.unknowns}
    p, y, b = dual_state(problem, "p"), state(problem, DATA_DUAL), state(problem, BOX_DUAL)
    force = problem.adjoint(p)
    if problem.data.measured:
        force[IMAGE] = force[IMAGE] + problem.given.attenuation * state(problem, FORCE)
    elif steps.data is not None:
        force[IMAGE] = force[IMAGE] + (problem.blur.adjoint(y) if problem.blur else y)
    if steps.box is not None:
        force[IMAGE] = force[IMAGE] + b
    change, movement = move(x, force)

    def ahead(factor: float) -> PerUnknown:
        point = {j: to_pixels(x[j] + factor * change[j]) for j in x}
        return point | {IMAGE: problem.f + point[IMAGE]}

    leading = ahead(2.0)
    following = {unknown_name(j): x[j] + relaxation * change[j] for j in x}
    duals, relaxed = [], []
    for old, slope, weight, norm, step in zip(
        p, problem.apply(leading), problem.weights, problem.norms, steps.dual, strict=True
    ):
        duals.append(norm.dual_prox(old + step * slope, weight, step))
        shift = duals[-1] - old
        relaxed.append(old + relaxation * shift)
        movement = movement + (shift * shift).sum(axis=0) / step
    if steps.data is not None and not problem.data.measured:
        shift = dual_move(problem.loss, problem.observe(leading[IMAGE]), y, steps.data)
        following[DATA_DUAL] = y + relaxation * shift
        movement = movement + shift * shift / steps.data
    best = ahead(1.0)
    if problem.box:
        best[IMAGE] = problem.box.nearest(best[IMAGE])
        if steps.box is not None:
            shift = dual_move(problem.box, leading[IMAGE], b, steps.box)
            following[BOX_DUAL] = b + relaxation * shift
            movement = movement + shift * shift / steps.box
    return Step(following | name_duals("p", relaxed), best, duals, movement, leading[IMAGE])


def dual_move(term: Loss | Box, seen: Fields, dual: Fields, step: Fields) -> Fields:
    """Moreau's identity gives the conjugate's step from the term's own."""
    return -step * term.move(seen, -dual, 1 / step)


def _loss_of_image(problem: Problem) -> Loss | None:
    """The data term as a function of u - f with a known proximal step, if there is one."""
    if not (problem.blur or problem.data.measured):
        return problem.loss
    if problem.blur and problem.least_squares:
        return Quadratic("hartley", stiffness=problem.blur.power, force=problem.given.blur_force)
    return None


def _spectral_loss(problem: Problem) -> Quadratic | None:
    """The same, if it is diagonal in the grid's basis."""
    if problem.least_squares and not problem.blur:
        return Quadratic(problem.basis)
    loss = _loss_of_image(problem)
    return loss if isinstance(loss, Quadratic) and loss.basis == problem.basis else None


def _solve(matrix: list[list[Fields]], right: list[Fields]) -> list[Fields]:
    """Gaussian elimination at every frequency. An unknown that nothing determines stays put."""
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
