"""Cuts a program into routines, which a backend runs, and what Python does between them.

Python has to step in for an `Extern`, and to end a loop whose updates are masked. It also steps in
after a given count of steps, so that routines stay short and planes that are done leave the batch.
A program with a tape is not cut by that count, as a tape cannot go from one routine to another.
Nor is one with an `If`, whose routine must start at iteration zero, and can hold no `Extern`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from .._ir.expr import Name
from .._ir.program import (
    Block,
    Call,
    Copy,
    Extern,
    If,
    Names,
    Program,
    Repeat,
    Segment,
    Statement,
    Until,
    live_before,
    nested,
    steps_in,
    without_until,
    writes_of,
)
from .unrolling import Fused, Leave, fused


class PythonLoop(NamedTuple):
    repeat: Repeat
    tasks: "list[Task]"  # of one pass


class Task(NamedTuple):
    work: Fused | Extern | PythonLoop
    dead: tuple[Name, ...]  # the variables that can be freed after it


class Partition(NamedTuple):
    """Python runs the `phases` in turn, until all planes have raised the flag of `until`."""

    phases: list[list[Task]]
    until: Until | None
    kept: tuple[Name, ...]  # what a plane that is done leaves behind
    rest: list[Task]  # for all planes, after that


@lru_cache(maxsize=256)
def partition_of(program: Program, longest: int | None) -> Partition:
    """Cut a program into routines of the `longest` count of steps at most, or of any length."""
    body, outputs = program.body, frozenset(program.outputs)
    if any(isinstance(x, If) or (isinstance(x, Repeat) and x.stores) for x in nested(body)):
        longest = None
    cutter = _Cutter(program, longest)
    place = next((n for n, x in enumerate(body) if isinstance(x, Until) and x.flag), None)
    if place is None:
        return Partition([cutter.tasks(without_until(body), outputs)], None, (), [])

    until, rest = body[place], body[place + 1 :]
    assert isinstance(until, Until)
    first, *later = until.blocks
    phases = [body[:place] + first, *later]
    if not (until.masks_updates or cutter.has_extern):
        # Planes can leave inside a routine. Each exit then runs the rest of the program itself.
        leave = Leave(until.flag, rest, program.outputs)
        inline = (*(x for each in phases[:-1] for x in (*each, leave)), *phases[-1], *rest)
        phases, rest = _cut_after_exits(cutter.groups(inline)), ()

    for_rest = live_before(rest, outputs)
    tasks, live = [cutter.tasks(phases[-1], for_rest)], live_before(phases[-1], for_rest)
    for phase in reversed(phases[:-1]):  # after these, Python reads the flag and may go to the rest
        live |= for_rest | {until.flag}
        tasks.insert(0, cutter.tasks(phase, live))
        live = live_before(phase, live)
    kept = tuple(name for name in cutter.assigned if name in for_rest)
    return Partition(tasks, until, kept, cutter.tasks(rest, outputs))


def _cut_after_exits(groups: list[Block]) -> list[Block]:
    phases: list[Block] = [()]
    for group in groups[:-1]:
        phases[-1] += group
        if any(isinstance(statement, Leave) for statement in group):
            phases.append(())
    return [*phases[:-1], phases[-1] + groups[-1]]


def _has_extern(block: Block) -> bool:
    return any(isinstance(statement, Extern) for statement in nested(block))


class _Cutter:
    def __init__(self, program: Program, longest: int | None) -> None:
        self.program, self.longest, self.assigned = program, longest, writes_of(program.body)
        self.has_extern = _has_extern(program.body)

    def tasks(self, block: Block, live: Names) -> list[Task]:
        """Return the tasks of a block, without those that give nothing which is `live` after it."""
        found: list[Task] = []
        for group in reversed(self.groups(block)):
            before, written = live_before(group, live), writes_of(group)
            dead = tuple(x for x in (before | set(written)) - live if x in self.assigned)
            if work := self._work(group, live, tuple(x for x in written if x in live)):
                found.insert(0, Task(work, dead))
            live = before
        return found

    def _work(
        self, group: Block, live: Names, outputs: tuple[Name, ...]
    ) -> Fused | Extern | PythonLoop | None:
        program, first = self.program, group[0]
        if isinstance(first, Extern):
            return first if outputs else None
        if isinstance(first, Repeat) and self._runs_in_python(first):
            return PythonLoop(first, self.tasks(first.body, first.live_after_pass(live)))
        final = frozenset(outputs).intersection(program.outputs)
        return fused(group, outputs, final, program.dims, program.periodic)

    def _runs_in_python(self, statement: Statement) -> bool:
        if isinstance(statement, Repeat) and any(isinstance(x, Repeat) for x in statement.body):
            return True  # the loop over the pieces of a long one
        if isinstance(statement, Copy) and self.has_extern:
            # Each segment saves under other names, which would give it routines of its own.
            return set(statement.writes).isdisjoint(self.program.outputs)
        return _has_extern((statement,))

    def groups(self, block: Block) -> list[Block]:
        """Group the statements that one routine can hold. Each other one is a group of its own."""
        groups: list[Block] = []
        grids: set[Name] | None = None  # of the last group, or None if nothing can join that
        for statement in self._pieces(block):
            own = {x.like for x in nested((statement,)) if isinstance(x, Call)}
            if self._runs_in_python(statement):
                groups, grids = [*groups, (statement,)], None
            elif grids is None or len(grids | own) > 1 or self._is_long((*groups[-1], statement)):
                groups, grids = [*groups, (statement,)], own
            else:
                groups[-1], grids = (*groups[-1], statement), grids | own
        return groups

    def _is_long(self, block: Block) -> bool:
        return self.longest is not None and steps_in(block) > self.longest

    def _pieces(self, block: Block) -> Iterator[Statement]:
        """Cut each long loop into a first piece, a loop over equal pieces, and a last piece."""
        for each in block:
            if isinstance(each, Segment):
                yield from self._pieces(each.body)
            elif self._is_long((each,)) and not self._runs_in_python(each):
                assert isinstance(each, Repeat)
                assert self.longest
                whole, piece = (each.count - 1) // self.longest, replace(each, count=self.longest)
                yield piece
                yield from [Repeat(whole - 1, (piece,), stride=0)] * (whole > 1)
                yield replace(each, count=each.count - whole * self.longest)
            else:
                yield each
