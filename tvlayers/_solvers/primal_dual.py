"""The relaxed primal-dual iteration (Chambolle and Pock 2011), in two metrics.

    x̃ = argmin  G(x') + ⟨Kᵀp, x'⟩ + ½ ‖x' - x‖²_M
    p̃ = Π(p + σ K (2x̃ - x))
    (x, p) += relaxation * (x̃ - x, p̃ - p)

With M = 1/τ this is "pdhg". With M = σ KᵀK it is ADMM, or split Bregman, whose linear step is
solved in the spectrum. The state holds u - f in place of u, so that it starts at zero.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._problem.data import Loss, Quadratic
from .._problem.expr import Fields, ratio, sqrt
from .._problem.operators import IMAGE, Unknown
from .._problem.problem import Problem, gram
from .step import (
    MOST_AGILE,
    Pace,
    Step,
    dual_state,
    lipschitz,
    name_duals,
    spectrum_of_differences,
    state,
    unit_steps,
)

PerUnknown = dict[Unknown, Fields]
# From the state x and the force Kᵀp: x̃ - x, and its squared length in the metric.
PrimalMove = Callable[[PerUnknown, PerUnknown], tuple[PerUnknown, Fields]]


def pdhg(problem: Problem, pace: Pace, k: Fields) -> Step:
    loss = _loss_of_image(problem)
    primal, dual = unit_steps(problem)
    data = 0.0 if loss else pace.data_share
    size = pace.at(k) * problem.given.get("balance", 1.0)
    dual_size = size / (1.001 * _lipschitz_when_agile(problem, primal, dual, data))
    agility = problem.given.get("agility", 1.0)

    def move(x: PerUnknown, force: PerUnknown) -> tuple[PerUnknown, Fields]:
        steps = {j: float(unit) / size for j, unit in zip(x, primal, strict=True)}
        steps |= {j: steps[j] * agility for j in problem.unknowns[1:]}
        change = {j: -steps[j] * force[j] for j in x}
        if loss:
            change[IMAGE] = loss.move(x[IMAGE], force[IMAGE], steps[IMAGE])
        return change, sum(change[j] * change[j] / steps[j] for j in x)

    dual_steps = _dual_steps(problem, dual, dual_size)
    data_step = None if loss else data * dual_size / _squared_gain(problem)
    return _iterate(problem, pace, move, lambda x: x, dual_steps, data_step)


def admm(problem: Problem, pace: Pace, k: Fields) -> Step:
    grid, unknowns = problem.grid, problem.unknowns
    size = pace.at(k) * problem.given.get("balance", 1.0)
    dual_steps = _dual_steps(problem, unit_steps(problem)[1], size)
    eigenvalues = spectrum_of_differences(problem)
    metric = [
        [
            sum(
                step * gram(grid, term, a, b, eigenvalues)
                for step, term in zip(dual_steps, problem.terms, strict=True)
            )
            for b in unknowns
        ]
        for a in unknowns
    ]
    loss = Quadratic(problem.basis) if problem.least_squares and not problem.blur else None
    found = _loss_of_image(problem)
    if isinstance(found, Quadratic) and found.basis == problem.basis:
        loss = found
    data_step = None
    if loss is None:
        loss = Quadratic(problem.basis, stiffness=0.0)
        data_step = pace.data_share * size / _squared_gain(problem)
        # A circular blur is not diagonal in the cosine basis; there its gain stands in for it.
        power = problem.blur.power if problem.blur and grid.periodic else _squared_gain(problem)
        metric[0][0] = metric[0][0] + data_step * power

    def move(x: PerUnknown, force: PerUnknown) -> tuple[PerUnknown, Fields]:
        pull = [-grid.to_spectrum(force[j]) for j in unknowns]
        first = [loss.compliance * entry for entry in metric[0]]
        first[0] = first[0] + loss.stiffness
        pull[0] = loss.compliance * pull[0] - loss.stiffness * x[IMAGE] - loss.force
        change = _solve([first, *metric[1:]], pull)
        pairs = [(i, j) for i in range(len(change)) for j in range(len(change))]
        length = sum(change[i] * metric[i][j] * change[j] for i, j in pairs)
        return dict(zip(unknowns, change, strict=True)), length

    return _iterate(problem, pace, move, grid.from_spectrum, dual_steps, data_step)


def _iterate(
    problem: Problem,
    pace: Pace,
    move: PrimalMove,
    to_pixels: Callable[[Fields], Fields],
    dual_steps: Sequence[Fields],
    data_step: Fields | None,
) -> Step:
    """With a `data_step`, the data term is split off and has a dual variable y of its own."""
    x = {j: state(problem, f"x_{j.name}{j.component}") for j in problem.unknowns}
    p, y = dual_state(problem, "p"), state(problem, "y")
    force = problem.adjoint(p)
    if data_step is not None:
        force[IMAGE] = force[IMAGE] + (problem.blur.adjoint(y) if problem.blur else y)
    change, movement = move(x, force)

    def ahead(factor: float) -> PerUnknown:
        point = {j: to_pixels(x[j] + factor * change[j]) for j in x}
        return point | {IMAGE: problem.f + point[IMAGE]}

    leading = ahead(2.0)
    following = {f"x_{j.name}{j.component}": x[j] + pace.relaxation * change[j] for j in x}
    duals, relaxed = [], []
    for old, slope, weight, step in zip(
        p, problem.apply(leading), problem.weights, dual_steps, strict=True
    ):
        duals.append(problem.norm.dual_prox(old + step * slope, weight, step))
        shift = duals[-1] - old
        relaxed.append(old + pace.relaxation * shift)
        movement = movement + (shift * shift).sum(axis=0) / step
    if data_step is not None:
        # Moreau's identity gives the conjugate's step from the loss's own.
        shift = -data_step * problem.loss.move(problem.observe(leading[IMAGE]), -y, 1 / data_step)
        following["y"] = y + pace.relaxation * shift
        movement = movement + shift * shift / data_step
    return Step(following | name_duals("p", relaxed), ahead(1.0), duals, movement)


def _dual_steps(problem: Problem, units: np.ndarray, size: Fields) -> list[Fields]:
    """The terms that take only the other unknowns give up what those gain in agility."""
    agility = problem.given.get("agility", 1.0)
    return [
        float(unit) * (size if term.takes(IMAGE) else size / agility)
        for unit, term in zip(units, problem.terms, strict=True)
    ]


def _lipschitz_when_agile(
    problem: Problem, primal: np.ndarray, dual: np.ndarray, data: float
) -> Fields:
    """The norm is convex in the root of the agility, so the chord between its ends bounds it."""
    calm = lipschitz(problem, primal, dual, data)
    if "agility" not in problem.given:
        return calm
    factors = np.array([1] + [MOST_AGILE] * (len(primal) - 1))
    divisors = np.array([1 if term.takes(IMAGE) else MOST_AGILE for term in problem.terms])
    agile = lipschitz(problem, primal * factors, dual / divisors, data)
    slope = (agile**0.5 - calm**0.5) / (MOST_AGILE**0.5 - 1)
    norm = calm**0.5 + slope * (sqrt(problem.given["agility"]) - 1)
    return norm * norm


def _loss_of_image(problem: Problem) -> Loss | None:
    """The data term as a function of u - f with a known proximal step, if there is one."""
    if problem.blur is None:
        return problem.loss
    if problem.least_squares:
        return Quadratic("hartley", stiffness=problem.blur.power, force=problem.given["force"])
    return None


def _squared_gain(problem: Problem) -> Fields:
    gain = problem.given.get("gain", 1.0)
    return gain * gain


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
