"""Cuts a graph into stages: fused loops over the pixels, with whole-image transforms between.

A stage has to end where a later value needs the neighbours of a held one. With `depth` above one,
that many levels of stencils share a stage, which recomputes the neighbours instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from .._ir.expr import Expr, Graph, Name, postorder

Offset = tuple[int, ...]


class Instruction(NamedTuple):
    """One operation on the results of earlier ones. Beside a graph's pointwise operations:

    - "load", (read, offset): a field at a neighbouring pixel;
    - "uniform", index: a value of the image;
    - "iteration", None or a number to add to the pass's own;
    - "drop", (axis, index, offset): zero if the pixel at that offset has that index on the axis.
    """

    op: str
    args: tuple[int, ...]
    attr: Any
    uniform: bool


@dataclass(frozen=True, eq=False)
class Stage:
    """At each pixel: run all the instructions, then write `results`."""

    reads: tuple[Expr, ...]
    uniforms: tuple[Name, ...]
    writes: tuple[Expr, ...]
    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]
    shifted: frozenset[int]  # the reads whose neighbours are loaded
    reach: Offset


@lru_cache(maxsize=1024)
def split(graph: Graph, dims: int, depth: int) -> list[Stage | Expr]:
    """The stages and transform nodes of a graph, in the order in which to run them."""
    rank: dict[Expr, int] = {}
    for item in graph.nodes:
        rank[item] = max((rank[arg] for arg in item.args), default=0)
        if item.op == "hold":
            rank[item] += 1
        elif item.op == "transform":
            rank[item] = (rank[item] // depth + 1) * depth
    number = {item: rank[item] // depth for item in graph.nodes}

    stored = dict.fromkeys(graph.outputs.values())
    for item in graph.nodes:
        if item.op == "transform" or (item.op == "hold" and number[item] > number[item.args[0]]):
            stored[item.args[0]] = None
    needed_by = {item: number[item] for item in stored}  # the first stage that needs each value
    for item in reversed(graph.nodes):
        for arg in item.args:
            needed_by[arg] = min(needed_by.get(arg, needed_by[item]), needed_by[item])
    order: list[Stage | Expr] = []
    for current in range(max(number.values()), -1, -1):

        def is_read(item: Expr, current: int = current) -> bool:
            if in_memory(item):
                return True
            if number[item] == current or item.uniform:
                return False
            if item not in stored and not _is_cheap(item, stored, needed_by[item] == current):
                stored[item] = None
            return item in stored

        writes = [item for item in stored if number[item] == current and not in_memory(item)]
        if writes:
            reached = postorder(writes, lambda item: () if is_read(item) else item.args)
            order.append(flatten(writes, [item for item in reached if is_read(item)], dims))
        transforms = [item for item in graph.nodes if item.op == "transform"]
        order.extend(item for item in reversed(transforms) if number[item] == current)
    return order[::-1]


def in_memory(item: Expr) -> bool:
    return item.op == "transform" or (item.op == "input" and not item.uniform)


def _is_cheap(item: Expr, stored: dict[Expr, None], first_use: bool) -> bool:
    """Whether to compute a value here rather than in an earlier stage, which would store it.

    On its `first_use` no work is done twice, so only the loads count.
    """

    def is_loaded(each: Expr) -> bool:
        return in_memory(each) or each in stored

    parts = postorder([item], lambda each: () if each.uniform or is_loaded(each) else each.args)
    varying = [each for each in parts if not each.uniform]
    loads = sum(map(is_loaded, varying))
    operations = sum(each.op != "project" for each in varying) - loads
    # A comparison has no place in memory; its operands are stored instead.
    return item.op == "less" or (loads <= 2 and (operations <= 5 or first_use))


def flatten(writes: Sequence[Expr], reads: Sequence[Expr], dims: int) -> Stage:
    """Pushes the shifts down to the loads."""
    centre = (0,) * dims
    read_index = {item: index for index, item in enumerate(reads)}

    def children(place: tuple[Expr, Offset]) -> list[tuple[Expr, Offset]]:
        item, offset = place
        if item in read_index:
            return []
        if item.op == "shift":
            axis, step = item.attr
            offset = tuple(n + step * (a == axis) for a, n in enumerate(offset))
        return [(arg, centre if arg.uniform else offset) for arg in item.args]

    uniforms: list[Name] = []
    instructions: list[Instruction] = []
    position: dict[tuple[Expr, Offset], int] = {}
    for place in postorder([(item, centre) for item in writes], children):
        item, offset = place
        op, attr, args = item.op, item.attr, tuple(position[each] for each in children(place))
        if item in read_index:
            op, attr = "load", (read_index[item], offset)
        elif op in ("shift", "hold", "release", "project"):
            position[place] = args[0]
            continue
        elif op == "input":
            op, attr = "uniform", len(uniforms)
            uniforms.append(item.attr)
        elif op == "drop":
            attr = (*attr, offset)
        position[place] = len(instructions)
        instructions.append(Instruction(op, args, attr, item.uniform))

    loads = [each.attr for each in instructions if each.op == "load"]
    return Stage(
        reads=tuple(reads),
        uniforms=tuple(uniforms),
        writes=tuple(writes),
        instructions=tuple(instructions),
        results=tuple(position[item, centre] for item in writes),
        shifted=frozenset(read for read, offset in loads if offset != centre),
        reach=tuple(max((abs(o[axis]) for _, o in loads), default=0) for axis in range(dims)),
    )
