"""Turns keyed fields into the graphs that programs call."""

from collections.abc import Collection, Mapping
from functools import lru_cache

import numpy as np

from .._ir.expr import (
    Expr,
    Fields,
    FieldsLike,
    Graph,
    lift,
    maximum,
    scalar,
    sqrt,
    sum_entries,
    symbol,
    total,
    transform,
)
from .._ir.transforms import ACROSS
from .._problem.keys import OBSERVED, Key
from .._problem.problem import Problem


def graph_of(outputs: Mapping[Key, FieldsLike]) -> Graph:
    """Return the graph of some fields. Equal fields give the same graph, and share its kernels."""
    return _graph(_by_channel(outputs))


def scalar_graph(outputs: Mapping[Key, FieldsLike]) -> Graph:
    return graph_of({key: scalar(x) for key, x in outputs.items()})


def split_graph(
    problem: Problem,
    outputs: Mapping[Key, FieldsLike],
    measured: Collection[Key],
    observed: Fields | None,
) -> list[Graph]:
    """Return one graph, or with an operator two: up to the `observed` image, and from there on.

    The second has the `measured` outputs, which need what the operator makes of that image.
    """
    if not problem.has_operator:
        return [graph_of(outputs)]
    assert observed is not None
    first = {key: x for key, x in outputs.items() if key not in measured} | {OBSERVED: observed}
    return [graph_of(first), graph_of({key: outputs[key] for key in measured})]


def summed(problem: Problem, density: FieldsLike) -> Expr:
    """Return `sum_of` a density as an output of a graph."""
    return scalar(sum_of(problem, density))


def sum_of(problem: Problem, density: FieldsLike) -> Expr:
    """Sum a density over a plane, and over all the channels that are coupled to that plane.

    With an operator, `SumChannels` adds up the channels afterwards.
    """
    density = sum_entries(density)
    reduces_channels = (
        problem.norm.reduces_channels and not problem.has_operator and density.op != "const"
    )
    return total(transform(density, kind=ACROSS) if reduces_channels else density)


def number(key: Key) -> Expr:
    """Return the symbol of one number per plane."""
    return symbol(key, uniform=True)


def length(key: Key) -> Expr:
    """Return the root of a sum of squares."""
    return sqrt(maximum(number(key), 0))


def _by_channel(outputs: Mapping[Key, FieldsLike]) -> tuple[tuple[Key, Expr], ...]:
    arrays = {key: np.array(field, ndmin=1) for key, field in outputs.items()}
    return tuple(
        (each, lift(item))
        for key, field in arrays.items()
        for each, item in zip(key.channels(len(field)), field, strict=True)
    )


@lru_cache(maxsize=4096)
def _graph(outputs: tuple[tuple[Key, Expr], ...]) -> Graph:
    return Graph(dict(outputs))
