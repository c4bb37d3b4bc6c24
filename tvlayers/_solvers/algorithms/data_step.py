"""Closed-form proximal steps of the data term. If none applies, the term gets a dual."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._ir.expr import Field, Fields, FieldsLike, Symbolic, maximum, ratio
from ..._problem.functionals.squared import Diagonal, Squared
from ..._problem.grid.spectra import basis_of
from ..._problem.mixing import LEAST_SQUARE, Mixing
from ..._problem.problem import Problem
from ..steps.sizes import dot

# (x, z, τ) ↦ prox_τG(x - τz) - x, for the image's state x, z = Kᵀp and the data term G.
ProximalStep = Callable[[Fields, Fields, FieldsLike], Fields]


def proximal_step(problem: Problem) -> ProximalStep | None:
    """Return the proximal step of the data term as a function of u, if it has a closed form."""
    if problem.observes_pixels:
        return problem.loss.prox_increment
    if problem.box:  # bounds keep such a step simple only if it works field by field
        return None
    if problem.mixing and len(problem.f) == 1:
        return partial(_along_the_row, problem, problem.mixing)
    if problem.mixing and problem.quadratic:
        return partial(_normal_equations, problem, problem.mixing)
    blurred = _blurred_least_squares(problem)
    return blurred.prox_increment if blurred else None


def _along_the_row(
    problem: Problem, mixing: Mixing, x: Fields, z: Fields, step: FieldsLike
) -> Fields:
    """For a single row a of coefficients, reduce the step to a scalar one along a (Zach 2007)."""
    (row,), residual = mixing.matrix, problem.residual(problem.origin + x)
    square = maximum((row * row).sum(), LEAST_SQUARE)
    pushed = residual - step * mixing(z)
    return (
        row * (problem.loss.prox_increment(pushed, 0 * pushed, step * square) / square) - step * z
    )


def _normal_equations(
    problem: Problem, mixing: Mixing, x: Fields, z: Fields, step: FieldsLike
) -> Fields:
    mask, residual = problem.loss.mask, problem.residual(problem.origin + x)
    gram = np.stack([mixing.adjoint(mask * column) for column in mixing.matrix.T])
    right = -step * (z + mixing.adjoint(mask * residual))
    matrix = np.eye(len(x)) + step * gram
    return np.array(solve_small([list(row) for row in matrix], list(right)))


def _blurred_least_squares(problem: Problem) -> Diagonal | None:
    """Return the data term as a function of u - f, if it is the plain sum of squares."""
    if not ((blur := problem.blur) and problem.least_squares):
        return None
    return Diagonal(blur.basis, hessian=blur.power, linear=blur.misfit_gradient)


def diagonal_loss(problem: Problem) -> Diagonal | None:
    """Return the data term as a function of u - f, if that is diagonal in the grid's basis."""
    if problem.blur:
        is_diagonal = problem.blur.basis == basis_of(problem.grid)
        return _blurred_least_squares(problem) if is_diagonal else None
    if isinstance(problem.loss, Squared) and not problem.indirect:
        return problem.loss.diagonal(basis_of(problem.grid))
    return None


def solve_small(
    matrix: Sequence[Sequence[Symbolic | Field]], right: Sequence[Symbolic]
) -> list[Symbolic]:
    """Solve a small system at every pixel or frequency. An unknown with a zero pivot is zero."""
    if not right:
        return []
    (pivot, *top), *rows = matrix
    inverse = ratio(1.0, pivot)
    factors = [row[0] * inverse for row in rows]
    solution = solve_small(
        [
            [entry - factor * above for entry, above in zip(row[1:], top, strict=True)]
            for row, factor in zip(rows, factors, strict=True)
        ],
        [entry - factor * right[0] for entry, factor in zip(right[1:], factors, strict=True)],
    )
    solution.insert(0, (right[0] - dot(top, solution)) * inverse)
    return solution
