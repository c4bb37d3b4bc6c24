"""Connects a solver to autograd and to the transforms of torch.func."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._backends import Runner, onnx, plain
from .._backends.executor import Executor
from .._backends.routine import Routine
from .._ir.expr import Name
from .._ir.program import Program
from .._solvers.goals import Goal
from .._solvers.quality import Quality, assess
from .._solvers.solver import Solver
from .._support import torch_private
from .._support.tensors import Tensors, needs_grad
from . import ops

_PLAIN = 'use backend="torch" with backward="unrolled" and a fixed number of iterations'


def run_solver(solver: Solver, tensors: Tensors) -> Tensors:
    """Run a solver, in the cheapest way that autograd and any tracer can follow."""
    eager, goal = torch_private.is_eager(tensors.values()), solver.method.goal
    if eager and not needs_grad(tensors.values()):
        return solver.run(tensors)
    if (operator := solver.executor.operator) is not None:
        operator.expect_backward()
    elif not eager and onnx.is_wanted():
        return solver.run({key: x.detach() for key, x in tensors.items()}, onnx.Exporter("torch"))
    # Autograd itself differentiates plain torch, but a tracer cannot follow a loop that may stop.
    elif solver.executor.backend == "torch" and solver.adjoint is None:
        if eager:
            return solver.run(tensors, _Checkpointed("torch"))
        has_values = torch_private.has_values(tensors.values())
        # A default call runs to its limit if no flag can be read, but that of a `tol` is too high.
        visible = has_values or (goal is Goal.DEFAULT and not torch_private.is_tracing())
        if goal in (None, Goal.COUNT) or visible:
            return solver.run(tensors)
    inputs = (tensors[key] for key in solver.input_keys)
    outputs = (_EagerIterate if eager else _Iterate).apply(solver, *inputs)
    return dict(zip((*solver.field_keys, *solver.scalar_keys), outputs, strict=True))


def certify(solver: Solver, tensors: Tensors) -> Quality:
    """Assess a result, which `tensors` holds beside the inputs."""
    if solver.executor.operator is not None:
        return assess(solver.executor, solver.method, tensors, solver.budget.limit)
    given = [tensors[key].detach() for key in ops.certified_keys(solver)]
    if onnx.is_wanted():
        return Quality(*ops.certify(solver, given))
    return Quality(*_Certify.apply(solver, *given))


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


def as_batch(
    function: Callable[..., Sequence[Tensor]],
    size: int,
    in_dims: Sequence[int | None],
    tensors: Sequence[Tensor],
) -> tuple[tuple[Tensor, ...], int]:
    """Apply a function under vmap, whose axis becomes part of the batch of independent samples."""
    moved = [
        tensor[None] if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, in_dims, strict=True)
    ]
    batch = moved[0].shape[1]
    results = function(*(t.expand(size, batch, *t.shape[2:]).flatten(0, 1) for t in moved))
    return tuple(result.unflatten(0, (size, batch)) for result in results), 0


class _Opaque(torch.autograd.Function):
    """Refuses the derivatives that it does not have, which would otherwise be silent zeros."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """There is nothing to save."""

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        raise RuntimeError(f"these settings give no second derivatives: {_PLAIN}")

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        raise RuntimeError(f"these settings give no forward-mode derivatives: {_PLAIN}")


class _Iterate(_Opaque):
    @staticmethod
    def forward(solver: Solver, *inputs: Tensor) -> tuple[Tensor, ...]:
        with torch_private.below_autograd():
            return tuple(ops.operator("iterate", solver)(solver.key, inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.solver, *tensors = inputs
        rest = output[len(ctx.solver.method.finish.outputs) :]
        ctx.mark_non_differentiable(*rest)
        ctx.set_materialize_grads(False)
        named = dict(zip((*ctx.solver.field_keys, *ctx.solver.scalar_keys), output, strict=True))
        ctx.save_for_backward(*tensors, *(named[key] for key in ops.saved_keys(ctx.solver)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        solver, needs = ctx.solver, ctx.needs_input_grad[1:]
        zero = saved[0].new_zeros([1] * saved[0].ndim)
        given = [zero if s is None else s for s in cotangents[: len(solver.method.finish.outputs)]]
        wanted = tuple(index for index, needed in enumerate(needs) if needed)
        if solver.executor.operator is None:
            gradients = _Pullback.apply(solver, wanted, *saved, *given)
        else:  # which no custom operator can take
            solver.executor.operator.check_backward()
            gradients = ops.pullback(solver, (*saved, *given), wanted)
        found = dict(zip(wanted, gradients, strict=True))
        return None, *(
            found[index].sum_to_size(saved[index].shape) if needed else None
            for index, needed in enumerate(needs)
        )

    @staticmethod
    def vmap(info: Any, in_dims: Any, solver: Solver, *inputs: Tensor) -> Any:
        return as_batch(lambda *t: _Iterate.apply(solver, *t), info.batch_size, in_dims[1:], inputs)


class _EagerIterate(torch.autograd.Function):
    """`_Iterate` without the custom op and `setup_context`, which cost more than a small solve."""

    @staticmethod
    def forward(ctx: Any, solver: Solver, *inputs: Tensor) -> tuple[Tensor, ...]:
        output = tuple(ops.iterate(solver, inputs))
        _Iterate.setup_context(ctx, (solver, *inputs), output)
        return output

    backward = staticmethod(_Iterate.backward)


class _Pullback(_Opaque):
    @staticmethod
    def forward(solver: Solver, wanted: tuple[int, ...], *tensors: Tensor) -> tuple[Tensor, ...]:
        with torch_private.below_autograd():
            return tuple(ops.operator("pullback", solver)(solver.key, tensors, wanted))

    @staticmethod
    def vmap(info: Any, in_dims: Any, solver: Solver, wanted: Any, *tensors: Tensor) -> Any:
        return as_batch(
            lambda *t: _Pullback.apply(solver, wanted, *t), info.batch_size, in_dims[2:], tensors
        )


class _Certify(_Opaque):
    @staticmethod
    def forward(solver: Solver, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(ops.operator("certify", solver)(solver.key, tensors))

    @staticmethod
    def vmap(info: Any, in_dims: Any, solver: Solver, *tensors: Tensor) -> Any:
        return as_batch(
            lambda *t: _Certify.apply(solver, *t), info.batch_size, in_dims[1:], tensors
        )


def _bare_iterate(key: str, inputs: list[Tensor]) -> list[Tensor]:
    return list(_Iterate.apply(Solver.named(key), *inputs))


def _bare_pullback(key: str, tensors: list[Tensor], wanted: list[int]) -> list[Tensor]:
    return list(_Pullback.apply(Solver.named(key), tuple(wanted), *tensors))


# A traced graph holds the bare operators, and must have the same derivatives and refusals.
for _overload in ops.OVERLOADS:
    ops.LIBRARY.impl(f"iterate{_overload}", _bare_iterate, "Autograd")
    ops.LIBRARY.impl(f"pullback{_overload}", _bare_pullback, "Autograd")
