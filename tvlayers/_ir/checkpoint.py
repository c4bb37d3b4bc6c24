"""Checkpointing, which trades the memory of a backward pass for a second run (Griewank 1992)."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from .expr import Name
from .program import (
    Block,
    Names,
    Program,
    Repeat,
    Statement,
    live_before,
    steps_in,
    without_until,
    writes_of,
)


@dataclass(frozen=True)
class Segment(Statement):
    """Runs its body. `vjp` keeps only what the body reads, and runs it again on the way back."""

    body: Block

    @property
    def writes(self) -> Collection[Name]:
        return writes_of(self.body)

    def live_before(self, live: Names) -> Names:
        return live_before(self.body, live)


def checkpoint(program: Program) -> Program:
    """Cut the loops into segments, so that the `vjp` of n passes holds about √(2n) states."""
    statements = without_until(program.body)
    lengths = segment_lengths(steps_in(statements))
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
    # The backward pass begins with the last segment, so nothing is gained by running that again.
    first, *others = segments
    again = [Segment(tuple(each)) for each in others[:-1]]
    return replace(program, body=(*first, *again, *(others[-1] if others else ())))


def segment_lengths(count: int) -> Iterator[int]:
    """Yield lengths that fall by one, as each segment's tape comes on top of one more state."""
    return iter(range(math.ceil((math.sqrt(8 * count + 1) - 1) / 2), 0, -1))
