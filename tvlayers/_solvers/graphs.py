"""Turns keyed fields into the graphs that programs call."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from .._ir.expr import (
    Expr,
    FieldsLike,
    Graph,
    Name,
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
from .._problem.keys import Key
from .._problem.problem import Problem


def graph_of(outputs: Mapping[Key, FieldsLike]) -> Graph:
    """Return the graph of some fields."""
    return _graph(_by_channel(outputs))


def shared_graph(outputs: Mapping[Name, Expr]) -> Graph:
    return _graph(tuple(outputs.items()))


def scalar_graph(outputs: Mapping[Key, FieldsLike]) -> Graph:
    return graph_of({key: scalar(x) for key, x in outputs.items()})


def summed(problem: Problem, density: FieldsLike) -> Expr:
    """Return `sum_of` a density as an output of a graph."""
    return scalar(sum_of(problem, density))


def sum_of(problem: Problem, density: FieldsLike) -> Expr:
    """Sum a density over a plane, and over all the channels that are coupled to that plane.

    In a solve that calls Python, `ReduceChannels` adds up the channels afterwards.
    """
    density = sum_entries(density)
    reduces_channels = (
        problem.norm.reduces_channels and not problem.calls_python and density.op != "const"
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
def _graph(outputs: tuple[tuple[Name, Expr], ...]) -> Graph:
    """Equal outputs give the same graph, and so share its kernels."""
    return Graph(dict(outputs))
