"""Runs a program on tensors: its routines on a backend, and the rest in Python."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from torch import Tensor

from .._ir.derivative import Tangent, without_tangents
from .._ir.expr import Name
from .._ir.formula import Formula, values_of
from .._ir.jvp import jvp
from .._ir.program import Extern, Program, Until
from .._support import progress, torch_private
from .._support.checks import fitting
from .._support.tensors import Tensors
from . import TRITON_NAMES, Runner, runner
from .partition import Partition, PythonLoop, Task, partition_of
from .planes import Planes
from .unrolling import Fused

LONGEST_ROUTINE = 640  # steps; longer routines take longer to record than they save
WATCHED_ROUTINE = 40  # the same limit while the progress is reported, between routines
# Where no flag can be read, as in a CUDA graph, every launch up to the limit has to be made.
BLIND_LIMIT = 1024


@dataclass(frozen=True)
class Executor:
    """Runs programs on one backend. Subclasses do so in ways that autograd or ONNX can follow."""

    backend: str
    context: Any = None  # what the programs' `Extern`s are given: the users' linear maps
    directions: int = 0  # how many directions the tensors' `Tangent`s may have

    def run(
        self, program: Program, tensors: Tensors, spacing: tuple[float, ...], reports: bool = False
    ) -> Tensors:
        """Return a program's outputs. If it `reports`, its progress goes to any listener.

        If inputs come with tangents, so do the outputs.
        """
        like, variables = tensors[program.like], dict(tensors)
        if self.directions:
            program = _with_tangents(program, variables, self.directions)
        for name, value in formulas_of(program, spacing).items():
            value = fitting("a number that follows from the spacing", value, like.dtype)
            variables[name] = like.new_full([1] * like.ndim, value)
        partition = partition_of(program, self.longest(program, like))
        run = _Interpreter(self.runner(), self.context, variables, program.steps * reports)
        run.until_done(partition)
        run.do(partition.rest)
        return {name: run.variables[name] for name in program.outputs}

    def runner(self) -> Runner:
        return runner(self.backend)

    def longest(self, program: Program, like: Tensor) -> int | None:
        """Return the most steps that one routine may have."""
        if _planes_leave(program) and not torch_private.can_look(like):
            return None  # as Python could not tell which of them go on to the next routine
        return WATCHED_ROUTINE if progress.listener.get() else LONGEST_ROUTINE

    @property
    def masks_updates(self) -> bool:
        """Whether planes that have stopped must stay in the batch, for an operator or autograd."""
        return self.context is not None or self.backend == "torch"

    @property
    def skips_planes(self) -> bool:
        """Whether an `If` saves work. An operator takes whole batches."""
        return self.context is None and self.backend in TRITON_NAMES

    def limit(self, wanted: int, like: Tensor) -> int:
        """Return the most iterations that a solve may run if a flag is to end it.

        That is limited where the flags cannot be read. Under torch.func they can, once unwrapped.
        """
        return wanted if torch_private.unwrapped(like) is not None else min(wanted, BLIND_LIMIT)


def _with_tangents(program: Program, variables: Tensors, directions: int) -> Program:
    """Return the `jvp` for the tangents among the variables, and add the zeros that it reads."""
    for direction in range(directions):
        given = (x for x in variables if isinstance(x, Tangent) and x.direction == direction)
        program = jvp(program, program.inputs.intersection(x.of for x in given), direction)
    for name in program.inputs.difference(variables):
        if isinstance(name, Tangent):
            x = variables[without_tangents(name)[0]]
            variables[name] = x.new_zeros(()).expand_as(x)
    return program


@lru_cache(maxsize=512)
def formulas_of(program: Program, spacing: tuple[float, ...]) -> dict[Formula, float]:
    """Work out the inputs that follow from the spacing."""
    return values_of(program.inputs, spacing)


@lru_cache(maxsize=512)
def _planes_leave(program: Program) -> bool:
    return any(isinstance(x, Until) and x.flag and not x.masks_updates for x in program.body)


class _Interpreter:
    """Holds the variables and the counter of one run.

    Its progress is reported out of a `total` count of steps, unless that is zero.
    """

    def __init__(self, runner: Runner, context: Any, variables: Tensors, total: int) -> None:
        self.runner, self.context, self.variables, self.total = runner, context, variables, total
        self.tapes = defaultdict[Name, list[Tensor]](list)
        self.iteration = 0

    def until_done(self, partition: Partition) -> None:
        """Run the phases. Unless updates are masked, planes that are done leave the batch."""
        *phases, last = partition.phases
        until, inputs = partition.until, dict(self.variables)
        left: list[tuple[Planes, Tensors]] = []
        for phase in phases:
            assert until is not None
            self.do(phase)
            going = self.variables[until.flag] == 0
            if (flags := torch_private.unwrapped(going)) is None:
                continue
            if not flags.any():
                break
            if not (until.masks_updates or flags.all()):
                planes = Planes(going, until.by_sample)
                left.append((planes, {name: self.variables[name] for name in partition.kept}))
                self.variables = planes.take(self.variables)
        else:
            self.do(last)
        for planes, whole in reversed(left):
            planes.put(whole, {name: self.variables[name] for name in partition.kept})
            self.variables = inputs | whole

    def do(self, tasks: list[Task]) -> None:
        variables = self.variables
        for work, dead in tasks:
            if isinstance(work, Fused):
                self._fused(work)
            elif isinstance(work, Extern):
                variables |= work(variables, self.context)
            else:
                self._loop(work)
            for name in dead:
                variables.pop(name, None)

    def _fused(self, work: Fused) -> None:
        variables, (routine, of_inputs, of_results) = self.variables, work.lowered
        if routine.counts is not None and self.iteration:
            raise NotImplementedError("a routine with an If must start at iteration zero")
        found = {name: variables[source] for name, source in of_inputs.items()}
        if routine.outputs or routine.exits:
            found |= self.runner(routine, variables, variables[work.like], self.iteration)
        variables |= found | {name: found[source] for name, source in of_results.items()}
        self._advance(work.iterations)

    def _loop(self, work: PythonLoop) -> None:
        repeat, variables = work.repeat, self.variables
        for _ in range(repeat.count):
            self._advance(min(repeat.stride, 0))
            variables |= {name: self.tapes[name].pop() for name in repeat.loads}
            self.do(work.tasks)
            for name in repeat.stores:
                self.tapes[name].append(variables[name])
            self._advance(max(repeat.stride, 0))

    def _advance(self, iterations: int) -> None:
        self.iteration += iterations
        if iterations and self.total:
            progress.report(self.iteration, self.total)
