"""Forward-mode differentiation of a program, which gives its Jacobian-vector product.

The new program computes each value together with its tangent. It applies to any program, so
`jvp(vjp(p))` gives Hessian-vector products, and it can be applied again along another direction.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from .._support.tensors import Tensors
from .activity import active_variables
from .derivative import Tangent, pushforward
from .expr import Name
from .program import (
    Block,
    Call,
    Copy,
    Extern,
    If,
    Program,
    Repeat,
    Round,
    Segment,
    Statement,
    Until,
    nested,
)


@lru_cache(maxsize=256)
def jvp(program: Program, inputs: frozenset[Name], direction: int = 0) -> Program:
    """Return the program that also takes the `Tangent`s of some inputs to those of the outputs.

    An output has none if it does not depend on them. The program may read the tangents of other
    inputs too, and those must be given as zeros.
    """
    active = active_variables(program.body, inputs, program.outputs)
    # A copy of a constant into an active variable needs a tangent to copy, which is zero.
    pairs = [pair for x in nested(program.body) if isinstance(x, Copy) for pair in x.pairs]
    while more := {source for target, source in pairs if target in active} - active:
        active |= more

    def among(names: Collection[Name]) -> tuple[Name, ...]:
        return tuple(name for name in names if name in active)

    def tangents(names: Collection[Name]) -> tuple[Name, ...]:
        return tuple(Tangent(name, direction) for name in among(names))

    def of_block(block: Block) -> Block:
        return tuple(map(of_statement, block))

    def of_statement(statement: Statement) -> Statement:
        match statement:
            case Call(graph, like) if results := among(graph.outputs):
                return Call(pushforward(graph, among(graph.inputs), results, direction), like)
            case Extern() if results := among(statement.writes):
                return _ExternPushforward(statement, among(statement.reads), results, direction)
            case Copy(pairs):
                more = ((Tangent(y, direction), Tangent(x, direction)) for y, x in pairs)
                return Copy((*pairs, *(pair for pair in more if pair[0].of in active)))
            case Repeat(count, body, stride, stores, loads):
                taped = stores + tangents(stores), loads + tangents(loads)
                return Repeat(count, of_block(body), stride, *taped)
            case If(_, _, body, kept):
                return replace(statement, body=of_block(body), kept=kept + tangents(kept))
            case Until(_, step, rounds):
                checked = tuple(Round(length, of_block(check)) for length, check in rounds)
                return replace(statement, step=of_block(step), rounds=checked)
            case Segment(body):
                return Segment(of_block(body))
        return statement

    outputs = program.outputs + tangents(program.outputs)
    return replace(program, body=of_block(program.body), outputs=outputs)


@dataclass(frozen=True)
class _ExternPushforward(Extern):
    """Runs an `Extern`, and maps the tangents of its arguments to those of its results."""

    forward: Extern
    arguments: tuple[Name, ...]  # those that have tangents
    results: tuple[Name, ...]  # likewise
    direction: int

    @property
    def reads(self) -> Collection[Name]:
        return [*self.forward.reads, *(Tangent(x, self.direction) for x in self.arguments)]

    @property
    def writes(self) -> Collection[Name]:
        return [*self.forward.writes, *(Tangent(y, self.direction) for y in self.results)]

    def __call__(self, tensors: Tensors, context: Any) -> Tensors:
        given = {name: tensors[Tangent(name, self.direction)] for name in self.arguments}
        found, tangents = self.forward.push_forward(tensors, given, self.results, context)
        return found | {Tangent(name, self.direction): x for name, x in tangents.items()}
