"""Reverse-mode differentiation of a program, which gives its vector-Jacobian product.

Each statement gives a forward part, which also saves what is needed later, and a backward part. The
new program runs all forward parts, and then the backward ones in reverse order.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import torch

from .._support.tensors import Tensors
from .activity import active_variables, flows
from .derivative import Cotangent, pullback, tangent_name, without_tangents
from .expr import Graph, Name, linear_total, scalar, symbol
from .intermediates import with_intermediates
from .program import (
    Block,
    Call,
    Copy,
    Extern,
    If,
    Program,
    Repeat,
    Segment,
    Statement,
    copies,
    live_before,
    nested,
    skip,
    steps_in,
    without_until,
    writes_of,
    zeros,
)


def vjp(program: Program, wanted: Collection[Name], saves_intermediates: bool = False) -> Program:
    """Return the program from the inputs and the outputs' cotangents to the `wanted` inputs'.

    Its outputs are `Cotangent`s. An input has none if the outputs do not depend on it. With
    `saves_intermediates`, each call in a loop also tapes the values of `with_intermediates`.
    """
    reversal = _Reversal(program.body, program.outputs, wanted, saves_intermediates)
    forward, backward = reversal.of_block(without_until(program.body))
    return replace(program, body=forward + backward, outputs=reversal.cotangents_of(wanted))


def with_scalars_summed(program: Program) -> Program:
    """Sum the cotangents of scalars over each plane, which a program leaves per pixel."""
    by_like: dict[Name, list[Name]] = {}
    for each in program.outputs:
        if isinstance(each, Cotangent) and each.like is not None:
            by_like.setdefault(each.like, []).append(each)
    body = program.body
    for like, names in by_like.items():  # numbered, so that all programs share these kernels
        numbers = [("share", n) for n in range(len(names))]
        body += (*copies(dict(zip(numbers, names, strict=True))), Call(_totals(len(names)), like))
        body += copies(dict(zip(names, numbers, strict=True)))
    return replace(program, body=body)


@lru_cache(maxsize=64)
def _totals(fields: int) -> Graph:
    return Graph({("share", n): scalar(linear_total(symbol(("share", n)))) for n in range(fields)})


def gradients_in(outputs: Tensors, inputs: Tensors) -> Tensors:
    """Name the outputs of a `vjp` by its inputs, and their tangents by those inputs' tangents.

    Where an input has several shares, add them up.
    """
    found: Tensors = {}
    for output, share in outputs.items():
        cotangent, directions = without_tangents(output)
        assert isinstance(cotangent, Cotangent)
        if (name := tangent_name(cotangent.of, directions)) in found:
            shape = inputs[cotangent.of].shape
            share = share.sum_to_size(shape) + found[name].sum_to_size(shape)
        found[name] = share
    return found


class Parts(NamedTuple):
    forward: Block
    backward: Block


class Saved(NamedTuple):
    """Names the value that a variable had at one place in a program."""

    of: Name
    place: int
    kind: str = "saved"  # so that it equals no other name


class _Reversal:
    """Reverses the statements of a body, which it must be given from the last to the first."""

    def __init__(
        self,
        body: Block,
        outputs: Collection[Name],
        wanted: Collection[Name],
        saves_intermediates: bool,
    ) -> None:
        self._active = active_variables(body, wanted, outputs)
        # The cotangents that have a value here. The others are zero.
        self._held = {Cotangent(name): None for name in outputs if name in self._active}
        self._like = next(each.like for each in nested(body) if isinstance(each, Call))
        self._likes = {  # for each field, the input on whose pixels it lies
            name: each.like
            for each in nested(body)
            if isinstance(each, Call)
            for name, item in (*each.graph.inputs.items(), *each.graph.outputs.items())
            if not (item.op == "scalar" or (item.op == "input" and item.uniform))
        }
        self._saves_intermediates = saves_intermediates
        self._in_loop, self._places = False, count()
        # What the enclosing loop or program assigns. Other variables need no saving.
        self._changing: Collection[Name] = writes_of(body)

    def cotangents_of(self, names: Iterable[Name]) -> tuple[Cotangent, ...]:
        return tuple(each for name in names for each in self._held if each.of == name)

    def of_block(self, block: Block) -> Parts:
        return _joined([self._of_statement(each) for each in reversed(block)][::-1])

    def _of_pass(self, body: Block) -> tuple[Block, Parts]:
        """Return what must come before the backward passes of a loop, and the parts of one pass."""
        outer = self._changing, self._places, self._in_loop
        # Each loop numbers its places alike, so that equal loops share their routines.
        self._changing, self._places, self._in_loop = writes_of(body), count(-1, -1), True
        found = self._of_body(body)
        self._changing, self._places, self._in_loop = outer
        return found

    def _of_body(self, body: Block) -> tuple[Block, Parts]:
        """Return what must come before the backward part of a body, and its parts.

        That part leaves the very cotangents that it takes, so that it can be repeated or skipped.
        """
        # It adds to the cotangents of what the body reads from outside, so those must exist.
        read = Repeat(1, body).live_before(frozenset(self._active))
        flowing = [x for y, x in flows(body) if {x.of, y} <= self._active and x.of in read]
        before = self._zeros(flowing)
        carried = list(self._held)  # those that the backward part consumes are then set to zero
        forward, backward = self.of_block(body)
        return before, Parts(forward, backward + self._zeros(carried))

    def _of_statement(self, statement: Statement) -> Parts:
        match statement:
            case Call():
                parts = self._of_call(statement)
            case Extern():
                given, wanted, accumulated = self._cotangents(statement)
                back = _ExternPullback(statement, given, wanted, accumulated)
                parts = Parts((statement,), (back,) if wanted else ())
            case Copy(pairs):  # as the graph of the identity, on what has a derivative
                moves = {y: symbol(x) for y, x in pairs if x in self._active}
                back_call = self._of_call(Call(Graph(moves), self._like)).backward if moves else ()
                self._cotangents(statement)  # drops those of the targets of constants
                parts = Parts((statement,), back_call)
            case Repeat(length, body, 1, (), ()):
                before, (forward, backward) = self._of_pass(body)
                taped = tuple(name for name in writes_of(forward) if isinstance(name, Saved))
                back_again = Repeat(length, backward, -1, loads=taped)
                parts = Parts((Repeat(length, forward, stores=taped),), (*before, back_again))
            case If():  # the statements within it have saved what they need
                return self._of_if(statement)
            case Segment(body):
                parts = self._of_segment(body)
            case _:
                raise NotImplementedError(f"no reverse rule for this {type(statement).__name__}")
        return self._with_saves(parts)

    def _of_call(self, call: Call) -> Parts:
        given, wanted, accumulated = self._cotangents(call)
        if not wanted:
            return Parts((call,), ())
        forward, backward = call.graph, pullback(call.graph, given, wanted, accumulated)
        if self._saves_intermediates and self._in_loop:
            forward, backward = with_intermediates(forward, backward)
        keep, restore = self._saving(x for x in forward.outputs if x not in call.graph.outputs)
        return Parts((Call(forward, call.like), *keep), (*restore, Call(backward, call.like)))

    def _of_if(self, statement: If) -> Parts:
        """A plane that skips the body skips its backward part too, and keeps its cotangents."""
        before, (forward, backward) = self._of_body(statement.body)
        written = writes_of(backward)
        back = replace(statement, body=backward, kept=tuple(x for x in self._held if x in written))
        return Parts((replace(statement, body=forward),), (*before, back))

    def _of_segment(self, body: Block) -> Parts:
        """Run a body twice, but keep the results of the statements that have no derivative."""
        first: list[Block] = []
        again: list[Parts] = []
        for statement in reversed(body):
            parts = self._of_statement(statement)
            keep: Block = ()
            if not isinstance(statement, If | Repeat) and self._active.isdisjoint(statement.writes):
                keep, restore = self._saving(statement.writes)
                parts = parts._replace(forward=restore)
            first.insert(0, (statement, *keep))
            again.insert(0, parts)
        forward, backward = _joined(again)
        # The second run starts with the counter where the first one did.
        return Parts(sum(first, ()), skip(-steps_in(body)) + forward + backward)

    def _cotangents(self, statement: Statement) -> tuple[tuple[Cotangent, ...], ...]:
        """Consume the cotangents of a statement's results, and hold those of its arguments.

        Return them as the `given`, the `wanted` and the `accumulated` ones of a `pullback`.
        """
        given = self.cotangents_of(statement.writes)
        for each in given:
            del self._held[each]
        results = {each.of for each in given}
        flowing = (x for y, x in flows((statement,)) if y in results and x.of in self._active)
        wanted = dict.fromkeys(flowing)
        accumulated = tuple(each for each in wanted if each in self._held)
        self._held |= wanted
        return given, tuple(wanted), accumulated

    def _with_saves(self, parts: Parts) -> Parts:
        """Save the variables that the backward part reads, if other statements may change them."""
        needed = live_before(parts.backward, frozenset(self._held))
        keep, restore = self._saving(name for name in self._changing if name in needed)
        return Parts(keep + parts.forward, restore + parts.backward)

    def _saving(self, names: Iterable[Name]) -> tuple[Block, Block]:
        """Return the statements that save some variables, and those that restore them."""
        place = next(self._places)
        saved: dict[Name, Name] = {name: Saved(name, place) for name in names}
        return copies({copy: name for name, copy in saved.items()}), copies(saved)

    def _zeros(self, cotangents: Iterable[Cotangent]) -> Block:
        """Hold some cotangents, and return the statements that zero those which were not held."""
        by_like: dict[Name | None, list[Name]] = {}
        for each in cotangents:
            if each not in self._held:
                by_like.setdefault(each.like or self._likes.get(each.of), []).append(each)
                self._held[each] = None
        blocks = (zeros(x, like) if like else (_Zeros(tuple(x)),) for like, x in by_like.items())
        return sum(blocks, ())


@dataclass(frozen=True)
class _Zeros(Extern):
    """Zeroes cotangents that only `Extern`s add to, and that may have any shape."""

    names: tuple[Name, ...]

    @property
    def reads(self) -> Collection[Name]:
        return ()

    @property
    def writes(self) -> Collection[Name]:
        return self.names

    def __call__(self, tensors: Tensors, context: Any) -> Tensors:
        return dict.fromkeys(self.names, torch.zeros((), device="cpu"))


@dataclass(frozen=True)
class _ExternPullback(Extern):
    """Maps the cotangents of an `Extern`'s results to those of its arguments, like a `pullback`."""

    forward: Extern
    given: tuple[Cotangent, ...]
    wanted: tuple[Cotangent, ...]
    accumulated: tuple[Cotangent, ...]

    @property
    def reads(self) -> Collection[Name]:
        needed = self.forward.needed_back([each.of for each in self.wanted])
        return [*needed, *self.given, *self.accumulated]

    @property
    def writes(self) -> Collection[Name]:
        return self.wanted

    def __call__(self, tensors: Tensors, context: Any) -> Tensors:
        cotangents = [(each.of, tensors[each]) for each in self.given]
        found = self.forward.pull_back(tensors, cotangents, [x.of for x in self.wanted], context)
        sums: Tensors = {each: tensors[each] + found[each.of] for each in self.accumulated}
        return {each: found[each.of] for each in self.wanted} | sums


def _joined(parts: list[Parts]) -> Parts:
    forward = (statement for each in parts for statement in each.forward)
    backward = (statement for each in reversed(parts) for statement in each.backward)
    return Parts(tuple(forward), tuple(backward))
