"""Decides how much of a step goes into one launch.

Programs cannot wait for each other, so a launch that spans two levels of stencils computes the
first level anew at every neighbour that the second reads. Written out, that soon overflows the
registers, and Triton's compile time grows with the cube of it.
"""

from functools import lru_cache
from itertools import count
from typing import NamedTuple

from ..._ir.expr import Expr, Graph, postorder
from ..stages import Offset, Stage, flatten, split
from .loops import is_local

MOST_LOADS = 150  # per pixel, in a stage that is written out; such stages fit the registers
MOST_LAUNCHES = 2  # for a graph without transforms or scalars


def loads(stage: Stage) -> list[tuple[int, Offset]]:
    return [each.attr for each in stage.instructions if each.op == "load"]


@lru_cache(maxsize=1024)
def depth_for(graph: Graph, dims: int) -> int:
    """Return the deepest fusion that stays small, or else the least within MOST_LAUNCHES."""

    def is_small(depth: int) -> bool:
        stages = [part for part in split(graph, dims, depth) if isinstance(part, Stage)]
        return all(len(loads(stage)) <= MOST_LOADS for stage in stages)

    if is_small(2):  # a forward step has two levels, a backward step four
        return 4 if is_small(4) else 2
    if not is_local(graph):
        return 1
    return next(depth for depth in count(1) if len(split(graph, dims, depth)) <= MOST_LAUNCHES)


class Nest(NamedTuple):
    """This is a stage whose first level is written once, in a loop over the neighbours.

    `inner` has the stage's reads. `outer` has those, followed by the results of `inner`.
    """

    inner: Stage
    outer: Stage


def as_nest(stage: Stage) -> Nest | None:
    """Return a nest for a stage that is too large to write out, if that makes it smaller."""
    if len(loads(stage)) <= MOST_LOADS:
        return None
    reads, dims = set(stage.reads), len(stage.reach)

    def is_inner(item: Expr) -> bool:
        return item.op == "materialise" and item not in reads and item.args[0] not in reads

    roots = [*stage.writes, *(item.args[0] for item in stage.scalars)]
    reached = postorder(roots, lambda x: () if x in reads or x.uniform or is_inner(x) else x.args)
    inner = [item for item in reached if is_inner(item)]
    outer = flatten(stage.writes, [*stage.reads, *inner], dims, stage.scalars)
    nest = Nest(flatten(inner, stage.reads, dims), outer)
    # The loop loads every read of `inner` at neighbours, so none may be updated in place.
    if any(read not in stage.shifted for read, _ in loads(nest.inner)):
        return None
    return nest if len(loads(nest.inner)) + len(loads(nest.outer)) < len(loads(stage)) else None
