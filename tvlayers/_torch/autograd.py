"""Connects a solver to autograd and to the transforms of torch.func."""

import math
from collections.abc import Mapping

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._backends import Runner, onnx, plain
from .._backends.executor import Executor
from .._backends.routine import Routine
from .._ir.expr import Name
from .._ir.program import Program
from .._solvers.goals import Goal
from .._solvers.monitor import AT_REST
from .._solvers.quality import Quality
from .._solvers.solver import Solver
from .._support import torch_private
from .._support.tensors import Tensors, needs_grad
from . import ops
from .nodes import Certify, EagerIterate, Iterate


def run_solver(solver: Solver, tensors: Tensors) -> Tensors:
    """Run a solver, in the cheapest way that autograd and any tracer can follow."""
    eager, goal = torch_private.is_eager(tensors.values()), solver.method.goal
    if eager and not needs_grad(tensors.values()):
        return solver.run(tensors)
    if (maps := solver.executor.context) is not None:
        maps.expect_derivatives()
    elif not eager and onnx.is_wanted():
        return solver.run({key: x.detach() for key, x in tensors.items()}, onnx.Exporter("torch"))
    # Autograd itself differentiates plain torch, but a tracer cannot follow a loop that may stop.
    elif solver.executor.backend == "torch" and solver.adjoint is None:
        has_values = torch_private.has_values(tensors.values())
        # A default call runs to its limit if no flag can be read, but that of a `tol` is too high.
        visible = has_values or (goal is Goal.DEFAULT and not torch_private.is_tracing())
        if goal in (None, Goal.COUNT) or visible:
            found = solver.run(tensors, _Checkpointed("torch") if eager else None)
            resting = torch_private.unwrapped(found[AT_REST]) if AT_REST in found else None
            if resting is None or not resting.any():  # or else the node has the better derivative
                return found
    inputs = (tensors[key] for key in solver.input_keys)
    outputs = (EagerIterate if eager else Iterate).apply(solver, *inputs)
    return dict(zip((*solver.field_keys, *solver.scalar_keys), outputs, strict=True))


def certify(solver: Solver, tensors: Tensors) -> Quality:
    """Assess a result, which `tensors` holds beside the inputs."""
    given = [tensors[key].detach() for key in ops.certified_keys(solver)]
    if onnx.is_wanted():
        return Quality(*ops.certify(solver, given))
    return Quality(*Certify.apply(solver, *given))


class _Checkpointed(Executor):
    """Plain torch under autograd, which keeps one state for each routine of about √n iterations."""

    def runner(self) -> Runner:
        return _run_checkpointed

    def longest(self, program: Program, like: Tensor) -> int | None:
        return min(max(1, math.isqrt(program.steps // 2)), super().longest(program, like) or 1)


def _run_checkpointed(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    names = [name for name in routine.inputs if name in tensors]

    def run(*values: Tensor) -> dict[Name, Tensor]:
        return plain.run(routine, dict(zip(names, values, strict=True)), like, first)

    given = (tensors[name] for name in names)
    return checkpoint(run, *given, use_reentrant=False, preserve_rng_state=False)
