"""A method with its budget, which is all that a custom operator needs beside its tensors."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from .._backends import gather_of
from .._backends.executor import Executor
from .._backends.planes import Planes
from .._ir.expr import Name
from .._problem.keys import F
from .._support import constants, progress, torch_private
from .._support.tensors import Tensors
from . import quality
from .calls import SAMPLE, SITES
from .choice import AdjointBudget
from .goals import AGE, STOP, Budget, Goal, Role, Start
from .method import Method
from .monitor import AT_REST, ERROR, RESTART
from .multilevel.levels import COARSEST, SMALL, Level, climb, levels_for
from .program import control_keys, solve_on_grid
from .steps.adaptive import CENTRE, LOG_EXCESS
from .steps.frozen.primal_weights import GUESSED_WEIGHTS, PRIMAL_WEIGHTS
from .steps.sizes import STEP
from .stopping.change import CHANGE
from .stopping.proof import DISTANCE
from .stopping.tolerance import CRITERION

_STEPS = STEP, CENTRE, LOG_EXCESS, PRIMAL_WEIGHTS
_CERTIFYING = STOP, AT_REST, ERROR, CHANGE, DISTANCE, CRITERION, *_STEPS

_known: WeakValueDictionary[str, "Solver"] = WeakValueDictionary()
_in_programs: dict[str, "Solver"] = {}  # a traced program holds only the name, so these must stay
_warmed_up = constants.Recent(1024)


@dataclass(frozen=True)
class Solver:
    """It takes the tensors `input_keys`, and gives the `field_keys` and the `scalar_keys`."""

    method: Method
    executor: Executor
    budget: Budget
    adjoint: AdjointBudget | None  # of an implicit gradient
    keep_state: bool
    nested: bool = False  # whether it starts from coarser grids without waiting for evidence

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()[:24]

    @property
    def key(self) -> str:
        """The name by which custom operators, which take no objects, find the solver."""
        (_in_programs if torch_private.is_tracing() else _known)[self._digest] = self
        return self._digest

    @staticmethod
    def named(key: str) -> "Solver":
        if (solver := _in_programs.get(key) or _known.get(key)) is None:
            raise RuntimeError(
                "this program holds a tvlayers solve that was decomposed in another process; "
                "save exported programs before run_decompositions()"
            )
        return solver

    @cached_property
    def input_keys(self) -> list[Name]:
        method, problem = self.method, self.method.problem
        found: list[Name] = [*problem.keys]
        found += (*problem.parameters, SAMPLE) if problem.calls_python else ()
        found += (PRIMAL_WEIGHTS, GUESSED_WEIGHTS) if problem.has_operator else ()
        found += (SITES,) if problem.has_transform else ()
        return found + ([AGE, *method.state_keys] if method.start is Start.STATE else [])

    @cached_property
    def field_keys(self) -> list[Name]:
        return [*self.method.finish.outputs, *(self.method.state_keys if self.keep_state else [])]

    @cached_property
    def scalar_keys(self) -> list[Name]:
        """What the gradient and the certificate need of each plane's control."""
        kept = _CERTIFYING if self.keep_state else (STOP, AT_REST)
        found = [key for key in control_keys(self.method.generic) if key.family in kept]
        return [*found, RESTART] if self.method.monitor else [*found]

    def has_levels(self, like: Tensor) -> bool:
        """Tell whether a solve of this shape may start from coarser grids."""
        method = self.method
        if method.schedule or method.start is Start.STATE or not method.problem.can_coarsen:
            return False
        least = COARSEST if self.nested else SMALL
        return (self.nested or method.goal is not Goal.COUNT) and any(
            n > least for n in like.shape[2:]
        )

    def levels(self, like: Tensor) -> list[Level]:
        gather = gather_of(self.executor.backend, like)
        return levels_for(
            self.method, self.budget, like.shape[2:], gather, torch_private.can_look(like)
        )

    def run(self, tensors: Tensors, executor: Executor | None = None) -> Tensors:
        """Solve, and warn if the result falls short."""
        method, budget = self.method, self.budget
        origin = tensors[method.problem.origin_key]
        can_look = method.monitor is not None and torch_private.can_look(origin)
        found = self.on_grids(tensors, executor or self.executor, can_look)
        self.warm_up(lambda: self.run(tensors), tensors)
        if can_look and method.goal is Goal.TOL:
            quality.warn_if_short(found[CRITERION], found[STOP], "the solve", budget)
        elif can_look and method.goal is Goal.DEFAULT:
            quality.warn_if_far(found, budget.limit)
        return found

    def on_grids(self, tensors: Tensors, executor: Executor, can_look: bool) -> Tensors:
        """Solve on the given grid, and start again from coarser ones where that proves slow."""
        method, budget, keep_state = self.method, self.budget, self.keep_state
        if not self.has_levels(tensors[method.problem.origin_key]):
            found = solve_on_grid(executor, method, tensors, budget, keep_state)
            return found | ({RESTART: torch.zeros_like(found[STOP])} if method.monitor else {})
        if self.nested or not can_look:
            return self._from_coarse_grids(tensors, executor)
        found = solve_on_grid(
            executor, method.variant(role=Role.PROBE), tensors, budget, keep_state
        )
        if (slow := found[RESTART] > 0).any():
            planes = Planes(slow, method.problem.norm.reduces_channels)
            planes.put(found, self._from_coarse_grids(planes.take(tensors), executor))
        return found

    def warm_up(self, work: Callable[[], object], tensors: Tensors, what: Hashable = None) -> None:
        """In what may be the warm-up of a capture, do some work once as the capture would.

        A default call takes other kernels and grids there, and a capture can neither check or load
        a kernel nor plan a Fourier transform.
        """
        if self.method.goal is not Goal.DEFAULT:
            return
        like = tensors[self.method.problem.origin_key]
        if not (torch_private.can_look(like) and constants.is_on_side_stream(like)):
            return
        alike = replace(self, executor=Executor(self.executor.backend))  # whatever its operator
        case = alike, what, like.shape, tensors[F].shape, like.dtype, like.device
        if not _warmed_up.get(case):
            with torch.no_grad(), progress.reporting(None), torch_private.as_if_captured():
                work()
            _warmed_up.put(case, True)

    def _from_coarse_grids(self, tensors: Tensors, executor: Executor) -> Tensors:
        def on_level(level: Level, given: Tensors, keep_state: bool = False) -> Tensors:
            return solve_on_grid(executor, level.method, given, level.budget, keep_state)

        levels = self.levels(tensors[F])
        found = on_level(levels[0], climb(levels, tensors, on_level)[0], self.keep_state)
        return found | {RESTART: torch.ones_like(found[STOP])}
