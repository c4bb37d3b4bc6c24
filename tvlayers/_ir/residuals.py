"""Lets a step hand some of its intermediate values, its residuals, to its backward step."""

from collections.abc import Mapping
from functools import lru_cache

from .ball import geometry
from .derivative import vector_projections
from .expr import Expr, Graph, Name, materialise, substituted, symbol


@lru_cache(maxsize=256)
def with_residuals(forward: Graph, backward: Graph) -> tuple[Graph, Graph]:
    """Return both graphs, with the residuals that leave the fewest fields to keep between them.

    The geometry of the projections spares the most work, and will do unless the gradient to a step
    size or the like needs more. The inputs of the stencils are free, as the CPU kernels store them.
    """
    balls = [
        x for factor, unit in map(geometry, vector_projections(forward)) for x in (factor, *unit)
    ]
    stored = [item.args[0] for item in forward.nodes if item.op == "materialise"]

    def fields_kept(residuals: Mapping[Name, Expr]) -> int:
        read = _reading(residuals, backward).inputs
        return sum(name in read for name in (*residuals, *forward.outputs))

    choices: list[dict[Name, Expr]] = [
        {("residual", n): x for n, x in enumerate(each)} for each in (balls, stored) if each
    ]
    if not choices:
        return forward, backward
    best = min(choices, key=fields_kept)
    return Graph({**forward.outputs, **best}), _reading(best, backward)


def _reading(residuals: Mapping[Name, Expr], backward: Graph) -> Graph:
    names = {x: symbol(name) for name, x in residuals.items()}
    return substituted(backward, names | {materialise(x): name for x, name in names.items()})
