"""The projection on a Euclidean ball, as a node with its own derivative rule."""

import numpy as np

from .expr import TINY, Expr, Fields, Symbolic, add_up, clip, less, node, rsqrt, where


def on_ball(p: Fields, radius: Expr) -> Fields:
    """Return the point of the ball that is nearest to the vector p.

    Each component is a "project" node. Its argument is the formula, which the fused backends
    compute. Its `attr` has a "ball" node of the radius and p, and the component's index. The
    derivative rules and plain torch work from those.
    """
    formula = clip(p, radius) if p.size == 1 else p * shrinkage((p * p).sum(), radius)
    ball = node("ball", radius, *p.flat)
    marked = [node("project", x, attr=(ball, index)) for index, x in enumerate(formula.flat)]
    return np.array(marked, dtype=object).reshape(p.shape)


def geometry(ball: Expr) -> tuple[Expr, list[Expr]]:
    """Return the factor that projects a ball's vector, and the normal, which is zero inside."""
    radius, *p = ball.args
    square = add_up(x * x for x in p)
    to_unit = where(_is_inside(square, radius), 0, _over_length(square))
    return shrinkage(square, radius), [x * to_unit for x in p]


def shrinkage(square: Symbolic, radius: Expr) -> Symbolic:
    """Return the factor that takes a vector of this squared length into the ball."""
    return where(_is_inside(square, radius), 1, _over_length(square) * radius)


def _is_inside(square: Symbolic, radius: Expr) -> Symbolic:
    # The strict test puts the origin outside a ball of radius zero, whose projection is flat.
    return less(square, radius * radius)


def _over_length(square: Symbolic) -> Symbolic:
    return rsqrt(where(less(square, TINY), 1, square))
