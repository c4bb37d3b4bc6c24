"""Joins the last sweep of one step to the first of the next, where no stencil lies between them.

A backward step begins pixel by pixel, so this spares the cotangents a trip through memory.
"""

from collections import Counter
from functools import lru_cache
from itertools import pairwise

from ..slots import Pass
from ..stages import Instruction, Stage


def merged(passes: list[Pass]) -> list[Pass]:
    """Join the pairs of sweeps that recur, among passes that write each buffer once."""
    last_read = {buffer: index for index, each in enumerate(passes) for buffer in each.reads}
    pairs = Counter((a.what, b.what) for a, b in pairwise(passes))
    found = passes[:1]
    for index, (a, b) in enumerate(pairwise(passes), start=1):
        if not (found[-1] is a and pairs[a.what, b.what] > 1 and _follows_pointwise(a, b)):
            found.append(b)
            continue
        kept = tuple(n for n, buffer in enumerate(a.writes) if last_read.get(buffer, 0) > index)
        reads = [*a.reads, *dict.fromkeys(x for x in b.reads if x not in (*a.reads, *a.writes))]
        sources = tuple([*reads, *a.writes].index(buffer) for buffer in b.reads)
        stage = _joined(a.what, b.what, sources, len(reads), kept, b.iteration - a.iteration)
        found[-1] = a._replace(
            what=stage,
            reads=reads,
            writes=[*(a.writes[n] for n in kept), *b.writes],
            cell_reads=[*a.cell_reads, *b.cell_reads],
        )
    return found


def _follows_pointwise(a: Pass, b: Pass) -> bool:
    if not (a.kind == b.kind == "sweep" and a.reads) or a.cell_writes or b.cell_writes:
        return False
    written = set(a.writes)
    at_neighbours = (b.reads[n] for n in b.what.shifted)
    return written.isdisjoint(at_neighbours) and not written.isdisjoint(b.reads)


@lru_cache(maxsize=1024)
def _joined(
    a: Stage, b: Stage, sources: tuple[int, ...], reads: int, kept: tuple[int, ...], lag: int
) -> Stage:
    """Return the stage that does a and then b.

    `sources` has for each read of b one of the joint `reads`, or beyond them a result of a.
    """
    instructions, places = list(a.instructions), list[int]()
    for op, args, attr, uniform in b.instructions:
        if op == "load" and sources[attr[0]] >= reads:
            places.append(a.results[sources[attr[0]] - reads])
            continue
        if op == "load":
            attr = sources[attr[0]], attr[1]
        elif op == "uniform":
            attr += len(a.uniforms)
        elif op == "iteration":
            attr = lag
        places.append(len(instructions))
        instructions.append(Instruction(op, tuple(places[arg] for arg in args), attr, uniform))
    return Stage(
        reads=(*a.reads, *(b.reads[sources.index(n)] for n in range(len(a.reads), reads))),
        uniforms=a.uniforms + b.uniforms,
        writes=(*(a.writes[n] for n in kept), *b.writes),
        scalars=(),
        instructions=tuple(instructions),
        results=(*(a.results[n] for n in kept), *(places[n] for n in b.results)),
        shifted=a.shifted | {sources[n] for n in b.shifted},
        reach=tuple(map(max, a.reach, b.reach)),
    )
