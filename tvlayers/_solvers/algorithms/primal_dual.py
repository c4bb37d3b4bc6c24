"""The relaxed primal-dual hybrid gradient method (Chambolle and Pock 2011), in two metrics.

    x̃ = argmin  G(x') + ⟨Kᵀp, x'⟩ + ½ ‖x' - x‖²_M
    p̃ = Π(p + σ K (2x̃ - x))
    (x, p) += relaxation * (x̃ - x, p̃ - p)

With M = 1/τ this is "pdhg". With M = σ KᵀK it is ADMM, or split Bregman (Goldstein and Osher 2009),
whose linear step is solved in the spectrum.
"""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from ..._ir.expr import Expr, Fields, FieldsLike, add_up
from ..._problem.functionals.box import Box
from ..._problem.functionals.data_term import DataTerm
from ..._problem.functionals.squared import Diagonal
from ..._problem.grid.spectra import basis_of, gram, to_spectrum
from ..._problem.grid.terms import IMAGE, Unknown
from ..state import (
    ANCHOR,
    BOX_DUAL,
    DATA_DUAL,
    State,
    Step,
    dual_variables,
    primal_variables,
    variable,
)
from ..steps import adaptive
from ..steps.sizes import Steps, dot
from .algorithm import Algorithm
from .data_step import diagonal_loss, proximal_step, solve_small

PerUnknown = Mapping[Unknown, Fields]


class PrimalDual(Algorithm):
    """A data term or bounds that the primal step cannot solve for get a dual of their own."""

    @property
    @abstractmethod
    def splits_data_term(self) -> bool: ...

    @abstractmethod
    def primal_step(
        self, steps: Steps, x: PerUnknown, adjoint: PerUnknown
    ) -> tuple[PerUnknown, PerUnknown]:
        """Return x̃ - x and M (x̃ - x), from x and Kᵀp."""

    def state(self) -> State:
        problem = self.problem
        has_holes = problem.data.masked or problem.mixes_channels
        is_damped = has_holes and not (self.schedule or problem.has_operator)
        return State(
            primal_variables(problem),
            dual_variables(problem),
            variable(problem, DATA_DUAL) if self.splits_data_term else None,
            variable(problem, BOX_DUAL) if self.spectral and problem.box else None,
            anchor=variable(problem, ANCHOR) if is_damped else None,
        )

    def steps(self, k: Expr) -> Steps:
        rule = self.schedule.steps if self.schedule else adaptive.steps
        return rule(self.problem, self.spectral, self.splits_data_term, k)

    def step(self, state: State, k: Expr) -> Step:
        return self.completed(state, self.iteration(state, k), k)

    def completed(self, state: State, step: Step, k: Expr) -> Step:
        """Add the next state to an `iteration`."""
        relaxation = self.steps(k).relaxation
        new = state.combined(step.increments, lambda old, move: old + relaxation * move)
        new = new if state.anchor is None else adaptive.damped(state, new, k)
        return step._replace(state=new, term_increments=self.term_increments(step.increments.x))

    @abstractmethod
    def term_increments(self, change: PerUnknown) -> list[Fields]:
        """Return the density of |KΔx|² for each term, if the steps follow that."""

    def iteration(
        self, state: State, k: Expr, offsets: State | None = None, extrapolation: float = 2.0
    ) -> Step:
        """Find the increments. `offsets` are added to the arguments of the variables' steps."""
        problem, x, p, y, b = self.problem, state.x, state.p, state.y, state.b
        steps, adjoint = self.steps(k), problem.adjoint(p)
        offsets = offsets or state.mapped(lambda field: 0 * field)
        if y is not None:
            adjoint[IMAGE] = adjoint[IMAGE] + problem.backprojection(y)
        if b is not None:
            adjoint[IMAGE] = adjoint[IMAGE] + b
        adjoint = {j: adjoint[j] + offsets.x[j] for j in x}
        change, weighted = self.primal_step(steps, x, adjoint)
        movement = add_up(change[j] * weighted[j] for j in x)

        def ahead(factor: float) -> dict[Unknown, Fields]:
            return {j: self.to_pixels(x[j] + factor * change[j]) for j in x}

        beyond = ahead(extrapolation)
        extrapolated = problem.origin + beyond[IMAGE]
        slopes = problem.apply(beyond | {IMAGE: problem.origin - steps.centre + beyond[IMAGE]})
        slopes = [slope + offset for slope, offset in zip(slopes, offsets.p, strict=True)]
        duals, to_p, of_p = [], [], []
        for old, slope, weight, norm, step in zip(
            p, slopes, problem.weights, problem.norms, steps.dual, strict=True
        ):
            step = step / (problem.term_bound * problem.term_bound)
            duals.append(norm.dual_prox(old + step * slope, weight, step))
            to_p.append(duals[-1] - old)
            of_p.append(-to_p[-1] / step)
            movement = movement + (to_p[-1] * to_p[-1]).sum(axis=0) / step
        increments, arguments = State(change, to_p), State(adjoint, slopes)
        residuals = State(weighted, of_p)
        if y is not None and offsets.y is not None and steps.data is not None:
            seen = beyond[IMAGE] if problem.observes_pixels else problem.residual(extrapolated)
            seen, step = seen + offsets.y, steps.data / (problem.row_bound * problem.row_bound)
            to_y = _dual_increment(problem.loss, seen, y, step)
            increments, arguments = increments._replace(y=to_y), arguments._replace(y=seen)
            residuals = residuals._replace(y=-to_y / step)
            movement = movement + (to_y * to_y / step).sum() / len(movement)
        if problem.box and b is not None and offsets.b is not None and steps.box is not None:
            seen = extrapolated + offsets.b
            to_b = _dual_increment(problem.box, seen, b, steps.box)
            increments, arguments = increments._replace(b=to_b), arguments._replace(b=seen)
            residuals = residuals._replace(b=-to_b / steps.box)
            movement = movement + to_b * to_b / steps.box
        best = ahead(1.0)
        displacement, best[IMAGE] = best[IMAGE], problem.origin + best[IMAGE]
        if problem.box:
            displacement = (problem.box - problem.origin).project(displacement)
            best[IMAGE] = problem.box.project(best[IMAGE])
        return Step(state, best, displacement, duals, movement, increments, arguments, residuals)


class PDHG(PrimalDual):
    """Takes its steps in the diagonal metric."""

    name = "pdhg"

    @property
    def splits_data_term(self) -> bool:
        return proximal_step(self.problem) is None

    def term_increments(self, change: PerUnknown) -> list[Fields]:
        problem = self.problem
        slopes = problem.apply(change) if problem.has_transform else []
        return [np.square(each / problem.term_bound) for each in slopes]

    def primal_step(
        self, steps: Steps, x: PerUnknown, adjoint: PerUnknown
    ) -> tuple[PerUnknown, PerUnknown]:
        problem, tau = self.problem, dict(zip(x, steps.primal, strict=True))
        change = {j: -tau[j] * adjoint[j] for j in x}
        if prox := proximal_step(problem):
            change[IMAGE] = prox(x[IMAGE], adjoint[IMAGE], tau[IMAGE])
        if problem.box:
            change[IMAGE] = (problem.box - problem.origin - x[IMAGE]).project(change[IMAGE])
        return change, {j: change[j] / tau[j] for j in x}


class ADMM(PrimalDual):
    """Takes its steps in the metric σKᵀK, which is diagonal in the spectrum."""

    name, spectral = "admm", True

    @property
    def splits_data_term(self) -> bool:
        return diagonal_loss(self.problem) is None

    def term_increments(self, change: PerUnknown) -> list[Fields]:
        return [_quadratic_form(x, list(change.values())) for x in self._grams]

    @property
    def _grams(self) -> list[list[list[Fields | float]]]:
        """KᵀK of each term, with a row and a column per unknown."""
        problem, unknowns = self.problem, self.problem.unknowns
        return [
            [[gram(problem.grid, t, a, b, problem.eigenvalues) for b in unknowns] for a in unknowns]
            for t in problem.terms
        ]

    def primal_step(
        self, steps: Steps, x: PerUnknown, adjoint: PerUnknown
    ) -> tuple[PerUnknown, PerUnknown]:
        problem, grams, places = self.problem, self._grams, range(len(x))
        loss = diagonal_loss(problem) or Diagonal(basis_of(problem.grid), hessian=0.0)
        metric = [[dot(steps.dual, [each[i][j] for each in grams]) for j in places] for i in places]
        if steps.data is not None:
            # If AᵀA is not diagonal in the grid's basis, use AᵀA / row_bound² ⪯ 1.
            blur, bound = problem.blur, problem.row_bound
            power = blur.power / (bound * bound) if blur and blur.basis == loss.basis else 1.0
            metric[0][0] = metric[0][0] + steps.data * power
        if steps.box is not None:
            metric[0][0] = metric[0][0] + steps.box

        right = [-to_spectrum(problem.grid, adjoint[j]) for j in x]
        first = [loss.variance * entry for entry in metric[0]]
        first[0] = first[0] + loss.hessian
        right[0] = loss.variance * right[0] - loss.hessian * x[IMAGE] - loss.linear
        change = solve_small([first, *metric[1:]], right)
        weighted = {j: dot(row, change) for j, row in zip(x, metric, strict=True)}
        return dict(zip(x, change, strict=True)), weighted


def _quadratic_form(matrix: list[list[Fields | float]], x: list[Fields]) -> Fields:
    return dot(x, [dot(row, x) for row in matrix])


def _dual_increment(
    term: DataTerm | Box, argument: Fields, dual: Fields, step: FieldsLike
) -> Fields:
    """Return how far a proximal step of the conjugate moves the dual, by Moreau's identity."""
    return -step * term.prox_increment(argument, -dual, 1 / step)
