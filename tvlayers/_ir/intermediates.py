"""Lets a step hand some of its intermediate values to its backward step."""

from collections.abc import Mapping
from functools import lru_cache

from .ball import geometry
from .derivative import vector_projections
from .expr import Expr, Graph, Name, materialise, substituted, symbol


@lru_cache(maxsize=256)
def with_intermediates(forward: Graph, backward: Graph) -> tuple[Graph, Graph]:
    """Return both graphs, with the values that leave the fewest fields to keep between them.

    One choice is each projection's factor and normal, which spares the backward step its roots.
    The other is the stencils' inputs, which the forward step writes to memory in any case.
    """
    balls = [
        x for factor, unit in map(geometry, vector_projections(forward)) for x in (factor, *unit)
    ]
    stored = [item.args[0] for item in forward.nodes if item.op == "materialise"]

    def fields_kept(values: Mapping[Name, Expr]) -> int:
        read = _reading(values, backward).inputs
        return sum(name in read for name in (*values, *forward.outputs))

    choices: list[dict[Name, Expr]] = [
        {("intermediate", n): x for n, x in enumerate(each)} for each in (balls, stored) if each
    ]
    if not choices:
        return forward, backward
    best = min(choices, key=fields_kept)
    return Graph({**forward.outputs, **best}), _reading(best, backward)


def _reading(values: Mapping[Name, Expr], backward: Graph) -> Graph:
    names = {x: symbol(name) for name, x in values.items()}
    return substituted(backward, names | {materialise(x): name for x, name in names.items()})
