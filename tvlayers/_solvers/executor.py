"""Runs a procedure on tensors, with the stepper and the backend that suit the solve."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from .._backends import runner
from .._ir.routine import Routine
from .._linops.measurement import Measurement
from .._problem.keys import F
from .._support import progress
from .._support.tensors import Tensors
from .method import Method
from .steppers.fused import Fused
from .steppers.operator import AroundOperator
from .steppers.stepper import Stepper

LONGEST_BLOCK = 640
WATCHED_BLOCK = 40  # while someone listens to the progress

Procedure = Callable[..., Any]  # of a stepper, and of arguments that can be hashed


class Block(NamedTuple):
    """A run of iterations, and what it is to return."""

    iterations: int
    resume: bool  # whether it starts from a state among the tensors
    finish: bool = False  # whether it returns the unknowns,
    keep_state: bool = False  # the last state,
    densities: bool = False  # the sums of the certificate's densities,
    mark: int | None = None  # the snapshot that it takes before this iteration,
    progress: bool = False  # or in place of that, the sums that compare with the snapshot


def advance(stepper: Stepper, block: Block) -> Any:
    """Run one block. This is the only loop over the iterations of a solve."""
    method, count, snapshot = stepper.method, block.iterations, {}
    state = stepper.start(block.resume)
    for k in range(count):
        if k == block.mark:
            snapshot = stepper.call(method.snapshot, state, k)
        state = stepper.call(method.step, state, k)
    found = stepper.call(method.finish, state, count) if block.finish else {}
    found |= state if block.keep_state else {}
    if block.densities:
        return stepper.results(found, stepper.call(method.densities, state, count))
    if block.progress:
        return stepper.results(found, stepper.call(method.progress, state | snapshot, count))
    return stepper.results(found | snapshot)


@dataclass(frozen=True)
class Executor:
    """Subclasses run the blocks of a solve in ways that autograd or an exporter can follow."""

    backend: str
    operator: Measurement | None = None

    def run(
        self, procedure: Procedure, method: Method, tensors: Tensors, first: int, *rest: Hashable
    ) -> Tensors:
        """Call `procedure(stepper, *rest)`, with iterations that count from `first`."""
        run = runner(self.backend)
        if self.operator is not None:
            return procedure(AroundOperator(method, run, self.operator, tensors), *rest)
        routine = routine_of(procedure, method, self.backend == "cpu", *rest)
        return run(routine, tensors, tensors[F], first)

    def advance(self, method: Method, block: Block, tensors: Tensors, first: int) -> Tensors:
        return self.run(advance, method, tensors, first, block)

    def block_length(self, count: int) -> int:
        """Return how many of `count` iterations may run as one block."""
        return WATCHED_BLOCK if progress.listener.get() else LONGEST_BLOCK


@lru_cache(maxsize=512)
def routine_of(procedure: Procedure, method: Method, saves: bool, *rest: Hashable) -> Routine:
    return procedure(Fused(method, saves), *rest)
