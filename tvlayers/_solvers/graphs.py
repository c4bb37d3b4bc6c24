"""Turns keyed fields into the graphs that programs call."""

from collections.abc import Collection, Mapping
from functools import lru_cache

import numpy as np

from .._ir.expr import Expr, Fields, Graph, lift, maximum, scalar, sqrt, symbol, total, transform
from .._ir.transforms import ACROSS
from .._problem.keys import OBSERVED, Key
from .._problem.problem import Problem


def graph_of(outputs: Mapping[Key, Fields]) -> Graph:
    """Return the graph of some fields. Equal fields give the same graph, and share its kernels."""
    return _graph(_by_channel(outputs))


def scalar_graph(outputs: Mapping[Key, Fields]) -> Graph:
    return graph_of({key: scalar(x) for key, x in outputs.items()})


def split_graph(
    problem: Problem, outputs: Mapping[Key, Fields], measured: Collection[Key], observed: Fields
) -> list[Graph]:
    """Return one graph, or with an operator two: up to the `observed` image, and from there on.

    The second has the `measured` outputs, which need what the operator makes of that image.
    """
    if not problem.has_operator:
        return [graph_of(outputs)]
    first = {key: x for key, x in outputs.items() if key not in measured} | {OBSERVED: observed}
    return [graph_of(first), graph_of({key: outputs[key] for key in measured})]


def summed(problem: Problem, density: Fields) -> Expr:
    """Return `sum_of` a density as an output of a graph."""
    return scalar(sum_of(problem, density))


def sum_of(problem: Problem, density: Fields) -> Expr:
    """Sum a density over all that stops together: a plane, or all the channels that it couples.

    With an operator, `SumChannels` adds up the channels afterwards.
    """
    density = lift(np.sum(density))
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


def _by_channel(outputs: Mapping[Key, Fields]) -> tuple[tuple[Key, Expr], ...]:
    arrays = {key: np.atleast_1d(field) for key, field in outputs.items()}
    return tuple(
        (each, lift(item))
        for key, field in arrays.items()
        for each, item in zip(key.channels(len(field)), field, strict=True)
    )


@lru_cache(maxsize=4096)
def _graph(outputs: tuple[tuple[Key, Expr], ...]) -> Graph:
    return Graph(dict(outputs))
