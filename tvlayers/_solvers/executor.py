"""Runs a procedure on tensors, with the stepper and the backend that suit the solve."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from torch import Tensor

from .._backends import runner
from .._ir.routine import Routine
from .._linops.measurement import Measurement
from .._problem.keys import F
from .._support import progress, torch_private
from .._support.tensors import Tensors
from .course import Stretch, advance
from .method import Method
from .spacing import at_spacing
from .steppers.fused import Fused
from .steppers.operator import AroundOperator

LONGEST_STRETCH = 640  # longer routines take longer to record than they save
WATCHED_STRETCH = 40  # while someone listens to the progress
# Where no flag can be read, as in a CUDA graph, every launch up to the limit has to be made.
BLIND_LIMIT = 1024

Procedure = Callable[..., Any]  # of a stepper, and of arguments that can be hashed


@dataclass(frozen=True)
class Executor:
    """Subclasses run the stretches of a solve in ways that autograd or an exporter can follow."""

    backend: str
    operator: Measurement | None = None

    def run(
        self, procedure: Procedure, method: Method, tensors: Tensors, first: int, *rest: Hashable
    ) -> Tensors:
        """Call `procedure(stepper, *rest)`, with iterations that count from `first`."""
        run = runner(self.backend)
        if method.generic is not method:
            run, method = at_spacing(run, method.problem.grid.spacing), method.generic
        if self.operator is not None:
            return procedure(AroundOperator(method, run, self.operator, tensors, first), *rest)
        routine = routine_of(procedure, method, self.backend == "cpu", *rest)
        return run(routine, tensors, tensors[F], first)

    def advance(self, method: Method, stretch: Stretch, tensors: Tensors, first: int) -> Tensors:
        return self.run(advance, method, tensors, first, stretch)

    @property
    def masks_updates(self) -> bool:
        """Whether planes that have stopped must stay in the batch, for an operator or autograd."""
        return self.operator is not None or self.backend == "torch"

    def stretch_length(self, method: Method, limit: int) -> int:
        """Return how many iterations may run as one stretch, which has one block at least."""
        if method.masks_updates and method.monitor:  # only Python can end the loop
            return 0
        return WATCHED_STRETCH if progress.listener.get() else LONGEST_STRETCH

    def limit(self, wanted: int, like: Tensor) -> int:
        """Return the most iterations that a solve may run if it stops on evidence."""
        return wanted if torch_private.unwrapped(like) is not None else min(wanted, BLIND_LIMIT)


@lru_cache(maxsize=512)
def routine_of(procedure: Procedure, method: Method, saves: bool, *rest: Hashable) -> Routine:
    return procedure(Fused(method, saves), *rest)
