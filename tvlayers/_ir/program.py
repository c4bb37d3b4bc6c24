"""Programs, in which every solve and every derivative is written.

A program is a list of statements over named variables. A variable holds a field, with one number
per pixel, or a scalar, with one number per plane. What no statement has assigned is an input.
Loops advance one counter, which graphs read as ITERATION.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.tensors import Tensors, detached, gradients_of, leaf
from .expr import ZERO, Graph, Name

Names = frozenset[Name]


class Statement(ABC):
    @property
    @abstractmethod
    def writes(self) -> Collection[Name]:
        """The variables that it assigns."""

    @abstractmethod
    def live_before(self, live: Names) -> Names:
        """Return the variables that must exist before it, for the `live` ones to exist after it."""


Block = tuple[Statement, ...]


def writes_of(block: Iterable[Statement]) -> dict[Name, None]:
    """Return the variables that some statements assign, in order."""
    return {name: None for statement in block for name in statement.writes}


def live_before(block: Block, live: Names) -> Names:
    for statement in reversed(block):
        live = statement.live_before(live)
    return live


@dataclass(frozen=True)
class Call(Statement):
    """Assigns the outputs of a graph, which it evaluates on the pixels of one input."""

    graph: Graph
    like: Name  # of that input

    @property
    def writes(self) -> Collection[Name]:
        return self.graph.outputs.keys()

    def live_before(self, live: Names) -> Names:
        return _needing(self.graph.inputs, self.writes, live)


class Extern(Statement):
    """Calls Python on tensors, such as a user's operator. Subclasses are frozen dataclasses.

    A field that it takes and differentiates must have the full shape of its grid.
    """

    @property
    @abstractmethod
    def reads(self) -> Collection[Name]:
        """The variables that it takes."""

    @abstractmethod
    def __call__(self, tensors: Tensors, context: Any) -> Tensors:
        """Return its results. The `context` is given to each run, so programs can be shared."""

    def live_before(self, live: Names) -> Names:
        return _needing(self.reads, self.writes, live)

    def needed_back(self, wanted: Collection[Name]) -> Collection[Name]:
        """Return those of its `reads` that `pull_back` takes."""
        return self.reads

    def pull_back(
        self,
        tensors: Tensors,
        cotangents: Iterable[tuple[Name, Tensor]],
        wanted: Collection[Name],
        context: Any,
    ) -> Tensors:
        """Return the cotangents of the `wanted` arguments, from shares of those of the results."""
        leaves, found = self._recorded(tensors, wanted, context)
        pairs = [(found[name], x.sum_to_size(found[name].shape)) for name, x in cotangents]
        return dict(zip(wanted, gradients_of(pairs, leaves), strict=True))

    def push_forward(
        self, tensors: Tensors, tangents: Tensors, wanted: Collection[Name], context: Any
    ) -> tuple[Tensors, Tensors]:
        """Return its results, and the tangents of the `wanted` ones.

        J t is the gradient of ⟨Jᵀg, t⟩ to g. torch's own forward mode could not be nested.
        """
        leaves, found = self._recorded(tensors, tangents, context)
        with torch.enable_grad():
            dummies = [torch.zeros_like(found[name]).requires_grad_() for name in wanted]
            pulled = gradients_of(zip(map(found.__getitem__, wanted), dummies, strict=True), leaves)
        pairs = ((x, t.expand_as(x)) for x, t in zip(pulled, tangents.values(), strict=True))
        pushed = dict(zip(wanted, gradients_of(pairs, dummies), strict=True))
        return found if torch.is_grad_enabled() else detached(found), pushed

    def _recorded(
        self, tensors: Tensors, names: Collection[Name], context: Any
    ) -> tuple[list[Tensor], Tensors]:
        """Run under autograd. Return some of the arguments as it saw them, and the results."""
        given = {name: tensors[name] for name in self.reads}
        given = given if torch.is_grad_enabled() else detached(given)
        with torch.enable_grad():
            leaves = {name: leaf(given[name]) for name in names}
            return list(leaves.values()), self(given | leaves, context)


def _needing(reads: Iterable[Name], writes: Collection[Name], live: Names) -> Names:
    return live if live.isdisjoint(writes) else live.difference(writes).union(reads)


@dataclass(frozen=True)
class Copy(Statement):
    """Gives some values a second name, which moves no memory."""

    pairs: tuple[tuple[Name, Name], ...]  # each is a target and its source

    @property
    def writes(self) -> Collection[Name]:
        return [target for target, _ in self.pairs]

    def live_before(self, live: Names) -> Names:
        sources = (source for target, source in self.pairs if target in live)
        return live.difference(self.writes).union(sources)


@dataclass(frozen=True)
class Repeat(Statement):
    """Runs its body `count` times, which is once at least.

    With a `stride` of 1 the counter goes up after each pass, and with -1 it goes down before it.
    With 0 it stays.
    Each name has a tape, which is a stack. After each pass the variables in `stores` are pushed
    onto theirs, and before each pass those in `loads` are popped.
    """

    count: int
    body: Block
    stride: int = 1
    stores: tuple[Name, ...] = ()
    loads: tuple[Name, ...] = ()

    @property
    def writes(self) -> Collection[Name]:
        return [*self.loads, *writes_of(self.body)]

    def live_after_pass(self, live: Names) -> Names:
        """Return what the end of the body must leave, for the next pass or for the `live` ones."""
        found = live.union(self.stores)
        while more := live_before(self.body, found).difference(self.loads, found):
            found |= more
        return found

    def live_before(self, live: Names) -> Names:
        return live_before(self.body, self.live_after_pass(live)).difference(self.loads)


@dataclass(frozen=True)
class If(Statement):
    """Runs its body on the planes whose `count`, a scalar input, exceeds the `threshold`.

    The other planes leave the `kept` variables as they are, so those need values before it. All
    else that the body assigns is unspecified for them. The counter moves alike for all planes.
    """

    count: Name
    threshold: int
    body: Block
    kept: tuple[Name, ...]

    @property
    def writes(self) -> Collection[Name]:
        return writes_of(self.body)

    def live_before(self, live: Names) -> Names:
        return live_before(self.body, live.union(self.kept)).union(self.kept, [self.count])


@dataclass(frozen=True)
class Segment(Statement):
    """Runs its body. `vjp` keeps only what the body reads, and runs it again on the way back."""

    body: Block

    @property
    def writes(self) -> Collection[Name]:
        return writes_of(self.body)

    def live_before(self, live: Names) -> Names:
        return live_before(self.body, live)


class Round(NamedTuple):
    length: int  # how many steps it takes
    check: Block  # what follows them


@dataclass(frozen=True)
class Until(Statement):
    """Runs rounds of steps. A plane whose `flag` is above zero after a round needs no more.

    Without a flag, all planes take all rounds. If it `masks_updates`, its steps leave a plane that
    is done as it is, so that it can stay in the batch. If it ends `by_sample`, the channels of a
    sample have equal flags, and must stay together.
    """

    flag: Name | None
    step: Block
    rounds: tuple[Round, ...]
    masks_updates: bool = False
    by_sample: bool = False
    stride: int = 1

    @property
    def blocks(self) -> list[Block]:
        """The statements of each round."""
        return [(Repeat(n, self.step, self.stride), *check) for n, check in self.rounds]

    @property
    def writes(self) -> Collection[Name]:
        return writes_of(statement for block in self.blocks for statement in block)

    def live_before(self, live: Names) -> Names:
        on_exit = frozenset() if self.flag is None else live | {self.flag}
        for block in reversed(self.blocks):
            live = live_before(block, live | on_exit)
        return live


@dataclass(frozen=True, eq=False)
class Program:
    """A program maps its inputs to its `outputs`, on a grid with `dims` spatial axes."""

    body: Block
    outputs: tuple[Name, ...]
    dims: int
    periodic: bool

    @cached_property
    def inputs(self) -> Names:
        return live_before(self.body, frozenset(self.outputs))

    @cached_property
    def like(self) -> Name:
        """The input on whose pixels its first call runs."""
        return next(x.like for x in nested(self.body) if isinstance(x, Call))

    @cached_property
    def steps(self) -> int:
        """How often the bodies of its outermost loops run at most."""
        rounds = (each for x in self.body if isinstance(x, Until) for each in x.rounds)
        return steps_in(self.body) + sum(each.length for each in rounds)


def nested(block: Block) -> Iterator[Statement]:
    """Yield the statements of a block, each followed by those within it."""
    for statement in block:
        yield statement
        if isinstance(statement, Until):
            yield from nested(statement.step)
            for check in dict.fromkeys(each.check for each in statement.rounds):
                yield from nested(check)
        else:
            yield from nested(getattr(statement, "body", ()))


def without_until(block: Block) -> Block:
    """Write out the rounds of each `Until`, which must have no flag."""
    found: list[Statement] = []
    for statement in block:
        if not isinstance(statement, Until):
            found.append(statement)
        elif statement.flag is None:
            found += (each for part in statement.blocks for each in part)
        else:
            raise ValueError("a loop that stops on a flag has no fixed list of statements")
    return tuple(found)


def steps_in(block: Iterable[Statement]) -> int:
    """Count how often the bodies of a block's `Repeat`s run, without those within other loops."""
    return sum(
        steps_in(x.body) if isinstance(x, If) else x.count
        for x in block
        if isinstance(x, If | Repeat) and x.body
    )


def copies(sources: Mapping[Name, Name]) -> Block:
    """Return the statements that give each key the value of the variable that it maps to."""
    return (Copy(tuple(sources.items())),) if sources else ()


_ZEROS = Graph({"zeros": ZERO})


def zeros(names: Collection[Name], like: Name) -> Block:
    """Return the statements that set some fields to zero."""
    return (Call(_ZEROS, like), *copies(dict.fromkeys(names, "zeros"))) if names else ()


def skip(iterations: int) -> Block:
    """Return the statements that move the counter, in either direction."""
    return (Repeat(abs(iterations), (), 1 if iterations > 0 else -1),) if iterations else ()
