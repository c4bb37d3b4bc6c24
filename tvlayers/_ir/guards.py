"""Removes the selections that only keep a derivative finite.

In `where(c, 0, sqrt(where(c, 1, x)))` the inner selection changes no value. It spares the
derivative a product of zero and infinity, so a graph that nobody differentiates can do without it.
"""

from .expr import ARITHMETIC, Expr, Graph, node, postorder

_POINTWISE = *ARITHMETIC, "sqrt", "rsqrt", "log", "exp"

# A node, with the condition of the innermost selection around it and the branch that it is in.
_Place = tuple[Expr, Expr | None, bool]


def without_guards(graph: Graph) -> Graph:
    """Return a graph of the same values, whose derivatives may no longer be finite."""
    new: dict[_Place, Expr] = {}
    roots: list[_Place] = [(x, None, False) for x in graph.outputs.values()]
    for place in postorder(roots, _children):
        (item, condition, _), args = place, [new[each] for each in _children(place)]
        if item.op == "where" and item.args[0] is condition:
            (new[place],) = args
        else:
            uniform = None if item.op in _POINTWISE else item.uniform
            new[place] = node(item.op, *args, attr=item.attr, uniform=uniform)
    found = Graph({name: new[x, None, False] for name, x in graph.outputs.items()})
    # A value that is used both inside a branch and outside it is now computed twice.
    return min(graph, found, key=lambda each: len(each.nodes))


def _children(place: _Place) -> list[_Place]:
    item, condition, holds = place
    if item.op == "where" and not item.args[0].uniform:
        own, chosen, other = item.args
        if own is condition:
            return [(chosen if holds else other, condition, holds)]
        return [(own, None, False), (chosen, own, True), (other, own, False)]
    if item.op in _POINTWISE:
        return [(arg, condition, holds) for arg in item.args]
    return [(arg, None, False) for arg in item.args]
