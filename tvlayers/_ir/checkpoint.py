"""Checkpointing, which trades the memory of a backward pass for a second run (Griewank 1992)."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

from .expr import Name
from .program import (
    Block,
    If,
    Program,
    Repeat,
    Segment,
    Statement,
    live_before,
    steps_in,
    without_until,
    writes_of,
)


class Stops(NamedTuple):
    """Says that a program's loops leave a plane as it is once they have reached its count."""

    counts: Name  # the scalar input with the count of each plane
    usual: Sequence[int]  # the few counts that are worth an `If`, in ascending order


def checkpoint(program: Program, stops: Stops | None = None) -> Program:
    """Cut the loops into segments, so that the `vjp` of n passes holds about √(2n) states.

    With `stops`, a plane skips the segments beyond its count.
    """
    statements = without_until(program.body)
    lengths = segment_lengths(steps_in(statements), stops.usual if stops else ())
    segments: list[list[Statement]] = [[]]
    room = 0
    for statement in statements:
        if not (left := steps_in([statement])):
            segments[-1].append(statement)
        while left:
            assert isinstance(statement, Repeat)
            if not room:
                segments.append([])
                room = next(lengths)
            segments[-1].append(replace(statement, count=(count := min(left, room))))
            left, room = left - count, room - count
    first, *others = map(tuple, segments)
    if not others:
        return replace(program, body=first)
    # The backward pass begins with the last segment, so nothing is gained by running that again.
    end = 1 + max(n for n, each in enumerate(others[-1]) if steps_in([each]))
    blocks: list[Block] = [*((Segment(each),) for each in others[:-1]), others[-1][:end]]
    rest, body = others[-1][end:], sum(blocks, ())
    if stops:
        live = live_before(rest, frozenset(program.outputs))
        kept = tuple(name for name in writes_of(body) if name in live)
        body = _with_ifs(blocks, [0, *accumulate(map(steps_in, others[:-1]))], stops, kept)
    return replace(program, body=(*first, *body, *rest))


def _with_ifs(
    blocks: list[Block], starts: list[int], stops: Stops, kept: tuple[Name, ...]
) -> Block:
    """Nest blocks, with an `If` around the first that starts at or after each usual count."""
    conditional = {bisect_left(starts, count) for count in stops.usual}
    body: Block = ()
    for index in reversed(range(len(blocks))):
        body = blocks[index] + body
        if index in conditional:
            body = (If(stops.counts, starts[index], body, kept),)
    return body


def segment_lengths(count: int, stops: Sequence[int] = ()) -> Iterator[int]:
    """Yield lengths that fall by one, as each segment's tape comes on top of one more state.

    A plane runs the whole segment in which it stops. So that this adds little to its work, the
    segments end at the `stops` until the count is twice the longest length.
    """
    early = [0, *(n for n in stops if n < min(2 * _longest(count), count))]
    yield from (end - start for start, end in pairwise(early))
    yield from range(_longest(count - early[-1]), 0, -1)


def _longest(count: int) -> int:
    return math.ceil((math.sqrt(8 * count + 1) - 1) / 2)
