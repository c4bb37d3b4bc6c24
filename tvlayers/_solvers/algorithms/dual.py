"""Two algorithms that iterate on the dual alone, for a quadratic data term: u = f - W⁻¹Kᵀp."""

from collections.abc import Sequence

from ..._ir.expr import Expr, Fields, add_up, ratio
from ..._problem.functionals.squared import Squared
from ..._problem.grid.terms import IMAGE
from ..._problem.problem import Problem
from ..state import EXTRAPOLATED_DUAL, State, Step, dual_variables
from ..steps.sizes import ascent_steps
from .algorithm import Algorithm


class Chambolle(Algorithm):
    """Takes the step p ← (p + τq) / (1 + τ|q| / weight) with q = Ku (Chambolle 2004)."""

    name = "chambolle"

    def state(self) -> State:
        return State({}, dual_variables(self.problem))

    def step(self, state: State, k: Expr) -> Step:
        problem = self.problem
        slopes = problem.apply({IMAGE: _image(problem, state.p)})
        following = [
            (old + step * slope) * ratio(weight, weight + step * norm.gradient_divisor(slope))
            for old, slope, weight, norm, step in zip(
                state.p, slopes, problem.weights, problem.norms, ascent_steps(problem), strict=True
            )
        ]
        return _step(problem, state.p, State({}, following))


class FISTA(Algorithm):
    """Is FISTA (Beck and Teboulle 2009), with Chambolle and Dossal's (2015) momentum."""

    name = "fista"

    def state(self) -> State:
        ahead = dual_variables(self.problem, EXTRAPOLATED_DUAL)
        return State({}, dual_variables(self.problem), extrapolated_p=ahead)

    def step(self, state: State, k: Expr) -> Step:
        problem, p, y = self.problem, state.p, state.extrapolated_p
        slopes = problem.apply({IMAGE: _image(problem, y)})
        following = [
            norm.dual_prox(ahead + step * slope, weight, step)
            for ahead, slope, weight, norm, step in zip(
                y, slopes, problem.weights, problem.norms, ascent_steps(problem), strict=True
            )
        ]
        ahead = [new + k / (k + 4) * (new - old) for new, old in zip(following, p, strict=True)]
        return _step(problem, p, State({}, following, extrapolated_p=ahead))


def _displacement(problem: Problem, duals: Sequence[Fields]) -> Fields:
    assert isinstance(problem.loss, Squared)
    return -problem.loss.conjugate_gradient(problem.adjoint(duals)[IMAGE])


def _image(problem: Problem, duals: Sequence[Fields]) -> Fields:
    return problem.f + _displacement(problem, duals)


def _step(problem: Problem, old: Sequence[Fields], state: State) -> Step:
    # Projected, as a warm start may come from a larger weight.
    feasible = [problem.norm.project(p, w) for p, w in zip(old, problem.weights, strict=True)]
    movement = add_up(
        ((b - a) * (b - a)).sum(axis=0) / step
        for a, b, step in zip(old, state.p, ascent_steps(problem), strict=True)
    )
    return Step(
        state, {IMAGE: _image(problem, old)}, _displacement(problem, old), feasible, movement
    )
