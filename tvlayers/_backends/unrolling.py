"""Lowers the statements that run without Python in between to a routine, by unrolling loops."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count

from .._ir.expr import Name
from .._ir.program import (
    Block,
    Call,
    Copy,
    If,
    Names,
    Repeat,
    Segment,
    Statement,
    live_before,
    nested,
    writes_of,
)
from .routine import Loop, Recorder, Routine, Value


@dataclass(frozen=True)
class Leave(Statement):
    """Lets the planes whose `flag` is above zero run the `rest` of a program, and end it."""

    flag: Name
    rest: Block
    outputs: tuple[Name, ...]

    @property
    def writes(self) -> Collection[Name]:
        return ()

    def live_before(self, live: Names) -> Names:
        return live | {self.flag} | live_before(self.rest, frozenset(self.outputs))


@dataclass(frozen=True)
class Fused:
    """Statements that a backend runs at once. Get one from `fused`, so that equal ones are one."""

    body: Block
    outputs: tuple[Name, ...]  # the variables that it must leave behind
    final: Names  # those of them that the program returns, which must not share memory
    dims: int
    periodic: bool

    @cached_property
    def like(self) -> Name | None:
        return next((x.like for x in nested(self.body) if isinstance(x, Call)), None)

    @cached_property
    def iterations(self) -> int:
        """By how much it moves the counter."""
        return sum(x.count * x.stride for x in nested(self.body) if isinstance(x, Repeat))

    @cached_property
    def lowered(self) -> tuple[Routine, dict[Name, Name], dict[Name, Name]]:
        """The routine, and the outputs that only rename one of its inputs or of its results."""
        unroller = _Unroller(Recorder(self.dims, self.periodic), self.outputs)
        unroller.run(self.body)
        inputs = {value: name for name, value in unroller.recorder.inputs.items()}
        results: dict[Value, Name] = {}
        of_inputs, of_results, exported = {}, {}, {}
        for name in self.outputs:
            value = unroller.values[name]
            if name in self.final or not (value in inputs or value in results):
                exported[name], results[value] = value, name
            elif value in inputs:
                of_inputs[name] = inputs[value]
            else:
                of_results[name] = results[value]
        return unroller.recorder.finish(exported), of_inputs, of_results


fused = lru_cache(maxsize=512)(Fused)


class _Unroller:
    def __init__(self, recorder: Recorder, outputs: Collection[Name]) -> None:
        self.recorder, self.outputs = recorder, outputs
        self.values: dict[Name, Value] = {}
        self.tapes = defaultdict[Name, list[Value]](list)
        self.iteration, self.numbers = 0, count()

    def value(self, name: Name) -> Value:
        return self.values[name] if name in self.values else self.recorder.read(name)

    def run(self, block: Block, loop: Loop | None = None) -> None:
        for statement in block:
            match statement:
                case Call(graph):
                    self.values |= self.recorder.call(graph, self.values, self.iteration, loop)
                case Copy(pairs):
                    self.values |= {target: self.value(source) for target, source in pairs}
                case Repeat(passes, (), stride):
                    self.iteration += passes * stride
                case Repeat():
                    self.repeat(statement)
                case If():
                    self.branch(statement)
                case Segment(body):
                    self.run(body)
                case Leave():
                    self.leave(statement)
                case _:
                    raise TypeError(f"a routine cannot hold a {type(statement).__name__}")

    def repeat(self, repeat: Repeat) -> None:
        loop = _loop_of(repeat, next(self.numbers))
        for _ in range(repeat.count):
            self.iteration += min(repeat.stride, 0)
            self.values |= {name: self.tapes[name].pop() for name in repeat.loads}
            self.run(repeat.body, loop)
            for name in repeat.stores:
                self.tapes[name].append(self.values[name])
            self.iteration += max(repeat.stride, 0)

    def branch(self, branch: If) -> None:
        if branch.count in self.values:
            raise ValueError(f"the count {branch.count!r} must be an input")
        old = {name: self.value(name) for name in branch.kept}
        with self.recorder.beyond(branch.count, branch.threshold):
            self.run(branch.body)
        if old:
            new = {name: self.value(name) for name in old}
            self.values |= self.recorder.select(branch.threshold, new, old)

    def leave(self, leave: Leave) -> None:
        staying = dict(self.values)
        self.run(leave.rest)
        names = (*leave.outputs, *[leave.flag] * (leave.flag in self.outputs))
        found = {x: self.value(x) for x in names if x in self.values or x in self.outputs}
        self.values = staying
        self.recorder.leave_if(staying[leave.flag], found)


def _loop_of(repeat: Repeat, number: int) -> Loop | None:
    """Describe a loop of one graph, if its inputs are fields from a tape, results or constants."""
    calls = [x for x in repeat.body if not isinstance(x, Copy)]
    if len(calls) != 1 or not isinstance(calls[0], Call):
        return None
    graph, changing = calls[0].graph, writes_of(repeat.body)
    sources = {y: x for each in repeat.body if isinstance(each, Copy) for y, x in each.pairs}
    streamed = tuple(x for x in graph.inputs if sources.get(x, x) in repeat.loads)
    carried = tuple(x for x in graph.inputs if x in graph.outputs and x not in sources)
    if any(sources.get(x) in changing for x in graph.inputs):
        return None
    if any(graph.inputs[x].uniform for x in streamed):
        return None
    return Loop(number, carried, streamed, repeat.stride, bool(repeat.stores))
