"""Which algorithm a solver's name stands for, and with which steps and budget it runs."""

import math
from typing import NamedTuple

from .._problem.functionals.norms import Norm
from .._problem.grid.terms import order_of
from .._problem.problem import Problem
from .goals import Budget, Goal

# The limits of solves that stop on evidence. The slowest ordinary problems, such as a depth map
# with one known pixel in a hundred, take up to half of the first.
DEFAULT_LIMIT, TOL_LIMIT, ADJOINT_LIMIT = 12_000, 100_000, 10_000
DEFAULT_ADJOINT_TOL = 8e-3  # below this, it is the first solve that limits the accuracy


class Choice(NamedTuple):
    algorithm: str
    adaptive: bool  # or else its steps are the frozen ones
    goal: Goal | None
    budget: Budget


class AdjointBudget(NamedTuple):
    limit: int
    tol: float | None = None
    is_default: bool = False  # whether that tolerance is ours, and none that the user asked for


DEFAULT_ADJOINT = AdjointBudget(ADJOINT_LIMIT, DEFAULT_ADJOINT_TOL, is_default=True)


def usable_solvers(problem: Problem) -> list[str]:
    """Return the names of the solvers that can minimise a problem."""
    grid, norm = problem.grid, problem.norm
    if problem.has_transform:  # the others need its spectrum, coarser grids, or a proven norm
        return ["adaptive", "pdhg"]
    names = ["adaptive", "pdhg", "admm", *([] if problem.indirect else ["multigrid"])]
    if problem.denoises and problem.quadratic and not problem.bounds and not problem.unknowns[1:]:
        names += ["fista", "chambolle"]
        plain = type(norm) is Norm and not (grid.periodic or norm.couples_channels)
        real = problem.least_squares and not problem.complex
        names += ["direct"] if plain and real and problem.is_rof and len(grid.axes) == 1 else []
    return names


def algorithm_for(problem: Problem, name: str) -> str:
    """Return the algorithm that is named, or else the one that suits the problem.

    ADMM pays for its transforms where the data term needs them anyway, and where two images compete
    for the low frequencies.
    """
    if name not in ("auto", "adaptive", "multigrid"):
        return name
    spectral = problem.sobolev or any(j.order == 0 for j in problem.unknowns[1:2])
    return "admm" if spectral else "pdhg"


def _is_stiff(problem: Problem) -> bool:
    """Tell whether a term of a high order ties pixels together over a long distance.

    PDHG needs about Lʳ iterations for a distance L and the order r. ADMM solves for all at once.
    That pays from the third order in a signal, and from the second across a hole. In an image it
    does not if a first-order term acts there too.
    """
    if not problem.observes_pixels or problem.unknowns[1:] or problem.has_transform:
        return False
    orders = [order_of(term) for term in problem.terms]
    if len(problem.grid.axes) == 1:
        return max(orders) > (1 if problem.data.masked else 2)
    return problem.data.masked and min(orders) > 1


def is_adaptive(name: str, iterations: int | None, tol: float | None, has_operator: bool) -> bool:
    """Tell whether a solver adapts its steps. It does unless frozen ones are asked for."""
    if name in ("fista", "chambolle", "direct"):
        return False
    if name in ("adaptive", "multigrid") or (has_operator and tol):
        return True
    return not iterations and (name == "auto" or not tol)


def choose(
    problem: Problem,
    name: str,
    iterations: int | None,
    tol: float | None,
    preconditioned: bool,
    resumed: bool,
) -> Choice:
    # No schedule suits coefficients, a transform or a preconditioner.
    adaptive = problem.mixes_channels or problem.has_transform or preconditioned
    adaptive = adaptive or is_adaptive(name, iterations, tol, problem.has_operator)
    goal = Goal.TOL if tol else Goal.DEFAULT if not iterations else Goal.COUNT if adaptive else None
    limit = iterations or (TOL_LIMIT if tol else DEFAULT_LIMIT)
    algorithm = algorithm_for(problem, name)
    # A stored state is always that of the algorithm above, whichever one has found it.
    if adaptive and not resumed and name != algorithm and _is_stiff(problem):
        algorithm = "admm"
    return Choice(algorithm, adaptive, goal, Budget(limit, tol))


def adjoint_budget(forward: Choice, iterations: int | None, tol: float | None) -> AdjointBudget:
    """Fill in the budget of an adjoint solve, which stops on evidence if the forward one does."""
    if forward.goal is Goal.DEFAULT and not (iterations or tol):
        return DEFAULT_ADJOINT
    if forward.budget.tol:  # the gap is about the square of the error
        tol = tol or math.sqrt(forward.budget.tol) / 10
    return AdjointBudget(iterations or (ADJOINT_LIMIT if tol else forward.budget.limit), tol)
