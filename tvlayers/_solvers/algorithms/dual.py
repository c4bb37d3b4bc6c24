"""Two algorithms that iterate on the dual alone, for a quadratic data term: u = f - W⁻¹Kᵀp."""

from ..._ir.expr import Fields, ratio
from ..._problem.functionals.squared import Squared
from ..._problem.grid.terms import IMAGE
from ..._problem.keys import Key, Unit
from ..._problem.problem import Problem
from ..state import Step, dual_variables, keyed_duals
from ..steps.sizes import StepRule, ascent_steps

EXTRAPOLATED_DUAL = Key("extrapolated p", Unit.WEIGHT)


def chambolle(problem: Problem, rule: StepRule, k: Fields) -> Step:
    """Take the step p ← (p + τq) / (1 + τ|q| / weight) with q = Ku (Chambolle 2004)."""
    p = dual_variables(problem)
    slopes = problem.apply({IMAGE: _image(problem, p)})
    following = [
        (old + step * slope) * ratio(weight, weight + step * norm.gradient_divisor(slope))
        for old, slope, weight, norm, step in zip(
            p, slopes, problem.weights, problem.norms, ascent_steps(problem), strict=True
        )
    ]
    return _step(problem, keyed_duals(following), p, following)


def fista(problem: Problem, rule: StepRule, k: Fields) -> Step:
    """Take a step of FISTA (Beck and Teboulle 2009) with Chambolle and Dossal's (2015) momentum."""
    p, y = dual_variables(problem), dual_variables(problem, EXTRAPOLATED_DUAL)
    slopes = problem.apply({IMAGE: _image(problem, y)})
    following = [
        norm.dual_prox(ahead + step * slope, weight, step)
        for ahead, slope, weight, norm, step in zip(
            y, slopes, problem.weights, problem.norms, ascent_steps(problem), strict=True
        )
    ]
    extrapolated = [new + k / (k + 4) * (new - old) for new, old in zip(following, p, strict=True)]
    state = keyed_duals(following) | keyed_duals(extrapolated, EXTRAPOLATED_DUAL)
    return _step(problem, state, p, following)


def _displacement(problem: Problem, duals: list[Fields]) -> Fields:
    assert isinstance(problem.loss, Squared)
    return -problem.loss.conjugate_gradient(problem.adjoint(duals)[IMAGE])


def _image(problem: Problem, duals: list[Fields]) -> Fields:
    return problem.f + _displacement(problem, duals)


def _step(problem: Problem, state: dict[Key, Fields], old: list[Fields], new: list[Fields]) -> Step:
    # Projected, as a warm start may come from a larger weight.
    feasible = [problem.norm.project(p, w) for p, w in zip(old, problem.weights, strict=True)]
    movement = sum(
        ((b - a) * (b - a)).sum(axis=0) / step
        for a, b, step in zip(old, new, ascent_steps(problem), strict=True)
    )
    return Step(
        state, {IMAGE: _image(problem, old)}, _displacement(problem, old), feasible, movement
    )
