"""Iterations on the dual alone, for a quadratic data term: u = f - Kᵀp, or f - W⁻¹Kᵀp."""

from ..._ir.expr import Fields, maximum, ratio
from ..._problem.data import Quadratic
from ..._problem.grid.terms import IMAGE
from ..._problem.problem import Problem
from ..steps.schedules import AnySchedule
from ..steps.sizes import ascent_steps
from .step import Step, dual_state, name_duals


def chambolle(problem: Problem, schedule: AnySchedule, k: Fields) -> Step:
    """p ← (p + τq) / (1 + τ|q| / weight) with q = Ku (Chambolle 2004)."""
    p = dual_state(problem, "p")
    x = {IMAGE: _image(problem, p)}
    following = []
    for old, slope, weight, norm, step in zip(
        p, problem.apply(x), problem.weights, problem.norms, ascent_steps(problem), strict=True
    ):
        length = norm.length(slope)
        if norm.huber is not None:
            length = maximum(length, norm.huber)
        following.append((old + step * slope) * ratio(weight, weight + step * length))
    return _step(problem, name_duals("p", following), p, following)


def fista(problem: Problem, schedule: AnySchedule, k: Fields) -> Step:
    """p ← Π(y + τ K u(y)), with the momentum of Chambolle and Dossal (2015)."""
    p, y = dual_state(problem, "p"), dual_state(problem, "y")
    slopes = problem.apply({IMAGE: _image(problem, y)})
    following = [
        norm.dual_prox(ahead + step * slope, weight, step)
        for ahead, slope, weight, norm, step in zip(
            y, slopes, problem.weights, problem.norms, ascent_steps(problem), strict=True
        )
    ]
    leading = [new + k / (k + 4) * (new - old) for new, old in zip(following, p, strict=True)]
    return _step(problem, name_duals("p", following) | name_duals("y", leading), p, following)


def _image(problem: Problem, duals: list[Fields]) -> Fields:
    force = problem.adjoint(duals)[IMAGE]
    if isinstance(problem.loss, Quadratic):
        return problem.f + problem.loss.yield_to(force)
    return problem.f - force


def _step(problem: Problem, state: dict[str, Fields], old: list[Fields], new: list[Fields]) -> Step:
    # Projected, as a warm start may come from a larger weight.
    feasible = [problem.norm.project(p, w) for p, w in zip(old, problem.weights, strict=True)]
    movement = sum(
        ((b - a) * (b - a)).sum(axis=0) / step
        for a, b, step in zip(old, new, ascent_steps(problem), strict=True)
    )
    return Step(state, {IMAGE: _image(problem, old)}, feasible, movement)
