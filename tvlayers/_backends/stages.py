"""Cuts a graph into stages: fused loops over the pixels, with whole-image transforms between.

A stage has to end where a later value needs the neighbours of a materialised one, and before a
total or a peak is used. With `depth` above one, that many levels of stencils share a stage, which
recomputes the neighbours instead. A graph's scalars come last, in their own stage.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from .._ir.expr import MARKS, REDUCTIONS, Expr, Graph, postorder

Offset = tuple[int, ...]


class Instruction(NamedTuple):
    """An instruction is one operation on the results of earlier ones.

    It is one of a graph's pointwise operations, or one of these:

    - "load", (read, offset): a field at a neighbouring pixel;
    - "uniform", index: a scalar of the plane;
    - "iteration", None or a number to add to the pass's own;
    - "drop", (axis, index, offset): zero if the pixel at that offset has that index on the axis.
    """

    op: str
    args: tuple[int, ...]
    attr: Any
    uniform: bool


@dataclass(frozen=True, eq=False)
class Stage:
    """A stage runs its instructions at each pixel, and then writes or reduces their `results`.

    The results are those of `writes`, followed by those of `scalars`. These are either all
    reductions, or all marked scalars. The latter stage runs once per plane, and has no fields.
    """

    reads: tuple[Expr, ...]
    uniforms: tuple[Expr, ...]
    writes: tuple[Expr, ...]
    scalars: tuple[Expr, ...]
    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]
    shifted: frozenset[int]  # the reads whose neighbours are loaded
    reach: Offset

    @property
    def per_plane(self) -> bool:
        return any(item.op == "scalar" for item in self.scalars)


# Plans know a stage by its identity, so it must last as long as its graph.
_splits: WeakKeyDictionary[Graph, dict[tuple[int, int], list[Stage | Expr]]] = WeakKeyDictionary()


def split(graph: Graph, dims: int, depth: int) -> list[Stage | Expr]:
    """Return the stages and transform nodes of a graph, in the order in which to run them."""
    known = _splits.setdefault(graph, {})
    return known.get((dims, depth)) or known.setdefault((dims, depth), _split(graph, dims, depth))


def _split(graph: Graph, dims: int, depth: int) -> list[Stage | Expr]:
    rank: dict[Expr, int] = {}
    for item in graph.nodes:
        rank[item] = max((rank[arg] for arg in item.args), default=0)
        if item.op == "materialise":
            rank[item] += 1
        elif item.op in ("transform", *REDUCTIONS):
            rank[item] = (rank[item] // depth + 1) * depth
    number = {item: rank[item] // depth for item in graph.nodes}

    outputs = dict.fromkeys(graph.outputs.values())
    stored = {item: None for item in outputs if item.op != "scalar"}
    for item in graph.nodes:
        if item.op == "transform" or (
            item.op == "materialise" and number[item] > number[item.args[0]]
        ):
            stored[item.args[0]] = None
    reductions = {item: number[item.args[0]] for item in graph.nodes if item.op in REDUCTIONS}
    # The first stage that needs each value.
    needed_by = {item: number[item] for item in outputs | stored} | reductions
    for item in reversed(graph.nodes):
        for arg in item.args:
            needed_by[arg] = min(needed_by.get(arg, needed_by[item]), needed_by[item])
    scalars = [item for item in outputs if item.op == "scalar" and not in_cell(item.args[0])]
    order: list[Stage | Expr] = [flatten([], [], dims, scalars)] if scalars else []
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
        reduced = [item for item in reductions if reductions[item] == current]
        if writes or reduced:
            roots = [*writes, *(item.args[0] for item in reduced)]
            reached = postorder(roots, lambda x: () if x.uniform or is_read(x) else x.args)
            order.append(flatten(writes, [x for x in reached if is_read(x)], dims, reduced))
        transforms = [item for item in graph.nodes if item.op == "transform"]
        order.extend(item for item in reversed(transforms) if number[item] == current)
    return order[::-1]


def in_memory(item: Expr) -> bool:
    return item.op == "transform" or (item.op == "input" and not item.uniform)


def in_cell(item: Expr) -> bool:
    """Return whether a stage loads this uniform value, and does not compute it."""
    return item.op in REDUCTIONS or (item.op == "input" and item.uniform)


def _is_cheap(item: Expr, stored: dict[Expr, None], first_use: bool) -> bool:
    """Decide whether to compute a value here, and not in an earlier stage that would store it.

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


def flatten(
    writes: Sequence[Expr], reads: Sequence[Expr], dims: int, scalars: Sequence[Expr] = ()
) -> Stage:
    """Return the stage that computes these values, with the shifts pushed down to the loads."""
    centre, roots = (0,) * dims, [*writes, *(item.args[0] for item in scalars)]
    read_index = {item: index for index, item in enumerate(reads)}

    def children(place: tuple[Expr, Offset]) -> list[tuple[Expr, Offset]]:
        item, offset = place
        if item in read_index or in_cell(item):
            return []
        if item.op == "shift":
            axis, step = item.attr
            offset = tuple(n + step * (a == axis) for a, n in enumerate(offset))
        return [(arg, centre if arg.uniform else offset) for arg in item.args]

    uniforms: list[Expr] = []
    instructions: list[Instruction] = []
    position: dict[tuple[Expr, Offset], int] = {}
    for place in postorder([(item, centre) for item in roots], children):
        item, offset = place
        op, attr, args = item.op, item.attr, tuple(position[each] for each in children(place))
        if item in read_index:
            op, attr = "load", (read_index[item], offset)
        elif op in ("shift", "scalar", *MARKS):
            position[place] = args[0]
            continue
        elif in_cell(item):
            op, attr = "uniform", len(uniforms)
            uniforms.append(item)
        elif op == "drop":
            attr = (*attr, offset)
        position[place] = len(instructions)
        instructions.append(Instruction(op, args, attr, item.uniform))

    loads = [each.attr for each in instructions if each.op == "load"]
    return Stage(
        reads=tuple(reads),
        uniforms=tuple(uniforms),
        writes=tuple(writes),
        scalars=tuple(scalars),
        instructions=tuple(instructions),
        results=tuple(position[item, centre] for item in roots),
        shifted=frozenset(read for read, offset in loads if offset != centre),
        reach=tuple(max((abs(o[axis]) for _, o in loads), default=0) for axis in range(dims)),
    )
