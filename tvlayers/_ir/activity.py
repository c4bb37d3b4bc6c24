"""Activity analysis, which finds the variables that a derivative has to follow."""

from collections.abc import Iterable, Iterator

from .derivative import Cotangent, dependencies
from .expr import Name
from .program import Block, Call, Copy, Extern, nested


def active_variables(block: Block, inputs: Iterable[Name], outputs: Iterable[Name]) -> set[Name]:
    """Return the variables that depend on some of the inputs, and on which some output depends."""
    edges = [(source.of, target) for target, source in flows(block)]
    return _reached(inputs, edges) & _reached(outputs, [(end, start) for start, end in edges])


def flows(block: Block) -> Iterator[tuple[Name, Cotangent]]:
    """Yield each result with the cotangent of each argument that it has a derivative for."""
    for each in dict.fromkeys(x for x in nested(block) if isinstance(x, Call | Extern | Copy)):
        if isinstance(each, Call):
            inputs = each.graph.inputs
            shares = {x: Cotangent(x, each.like if inputs[x].uniform else None) for x in inputs}
            yield from ((y, shares[x]) for y, xs in dependencies(each.graph).items() for x in xs)
        elif isinstance(each, Extern):
            yield from ((y, Cotangent(x)) for y in each.writes for x in each.reads)
        else:
            yield from ((y, Cotangent(x)) for y, x in each.pairs)


def _reached(names: Iterable[Name], edges: list[tuple[Name, Name]]) -> set[Name]:
    found = set(names)
    while more := {end for start, end in edges if start in found and end not in found}:
        found |= more
    return found
