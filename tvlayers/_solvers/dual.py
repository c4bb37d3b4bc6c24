"""Iterations on the dual alone, for a quadratic data term: u = f - Kᵀp, or f - W⁻¹Kᵀp."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._problem.data import Quadratic
from .._problem.expr import Fields, maximum, ratio
from .._problem.operators import IMAGE
from .._problem.problem import Problem, gram
from .step import Pace, Step, dual_state, lipschitz, name_duals, unit_steps


def chambolle(problem: Problem, pace: Pace, k: Fields) -> Step:
    """p ← (p + τq) / (1 + τ|q| / weight) with q = Ku (Chambolle 2004)."""
    p = dual_state(problem, "p")
    x = {IMAGE: _image(problem, p)}
    following = []
    for old, slope, weight, step in zip(
        p, problem.apply(x), problem.weights, _steps(problem), strict=True
    ):
        length = problem.norm.length(slope)
        if problem.norm.huber:
            length = maximum(length, problem.norm.huber)
        following.append((old + step * slope) * ratio(weight, weight + step * length))
    return _step(problem, name_duals("p", following), p, following)


def fista(problem: Problem, pace: Pace, k: Fields) -> Step:
    """p ← Π(y + τ K u(y)), with the momentum of Chambolle and Dossal (2015)."""
    p, y = dual_state(problem, "p"), dual_state(problem, "y")
    slopes = problem.apply({IMAGE: _image(problem, y)})
    following = [
        problem.norm.dual_prox(ahead + step * slope, weight, step)
        for ahead, slope, weight, step in zip(
            y, slopes, problem.weights, _steps(problem), strict=True
        )
    ]
    leading = [new + k / (k + 4) * (new - old) for new, old in zip(following, p, strict=True)]
    return _step(problem, name_duals("p", following) | name_duals("y", leading), p, following)


def softness(problem: Problem, compliance: Tensor, eigenvalues: Sequence[Tensor]) -> Tensor:
    """By what factor W⁻¹ changes the bound on ‖K‖², per image."""
    primal, dual = unit_steps(problem)
    spectrum = sum(
        float(step) * gram(problem.grid, term, IMAGE, IMAGE, eigenvalues)
        for step, term in zip(dual, problem.terms, strict=True)
    )
    peak = (compliance * spectrum).amax(tuple(range(2, compliance.ndim)), keepdim=True)
    return torch.where(peak > 0, peak / lipschitz(problem, primal, dual), 1.0)


def _image(problem: Problem, duals: list[Fields]) -> Fields:
    force = problem.adjoint(duals)[IMAGE]
    if isinstance(problem.loss, Quadratic):
        return problem.f + problem.loss.yield_to(force)
    return problem.f - force


def _steps(problem: Problem) -> list[Fields]:
    """The largest that are safe."""
    primal, dual = unit_steps(problem)
    size = 1 / (lipschitz(problem, primal, dual) * problem.given.get("softness", 1.0))
    return [float(unit) * size for unit in dual]


def _step(problem: Problem, state: dict[str, Fields], old: list[Fields], new: list[Fields]) -> Step:
    # Projected, as a warm start may come from a larger weight.
    feasible = [problem.norm.project(p, w) for p, w in zip(old, problem.weights, strict=True)]
    movement = sum(
        ((b - a) * (b - a)).sum(axis=0) / step
        for a, b, step in zip(old, new, _steps(problem), strict=True)
    )
    return Step(state, {IMAGE: _image(problem, old)}, feasible, movement)
