"""Connects a solver to autograd and to the transforms of torch.func."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._ir.routine import Routine
from .._solvers.certificate.quality import Quality
from .._solvers.driver import Tensors, run_fixed
from .._solvers.method import Method
from .._solvers.solver import Solver
from .._support import torch_private
from . import onnx as onnx_loop
from . import ops

_PLAIN = 'use backend="torch" with backward="unrolled" and a fixed number of iterations'


def needs_grad(tensors: Iterable[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def solve(solver: Solver, inputs: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | int]:
    """The solver's outputs, with gradients, and the counts of iterations."""
    eager = torch_private.is_eager(inputs)
    if eager and not needs_grad(inputs):
        return solver.solve(inputs)
    if not eager and onnx_loop.is_wanted():
        return onnx_loop.solve(solver, inputs)
    # Autograd itself differentiates plain torch; a tracer cannot follow a loop with a tolerance.
    if solver.backend == "torch" and not solver.implicit:
        if solver.tol is None and eager:
            return _with_checkpoints(solver, inputs)
        if solver.tol is None or torch_private.has_values(inputs):
            return solver.solve(inputs)
    *outputs, counts = (_EagerIterate if eager else _Iterate).apply(solver, *inputs)
    return outputs, counts


def certify(
    solver: Solver, inputs: Sequence[Tensor], state: Sequence[Tensor], counts: Tensor
) -> Quality:
    tensors = [*inputs[: len(solver.method.input_names)], *state, counts]
    if onnx_loop.is_wanted():
        return Quality(*ops.certify(solver.key, [tensor.detach() for tensor in tensors]))
    return Quality(*_Certify.apply(solver, *(tensor.detach() for tensor in tensors)))


def _with_checkpoints(
    solver: Solver, inputs: Sequence[Tensor]
) -> tuple[list[Tensor], Tensor | int]:
    def run(
        routine: Routine, tensors: Mapping[str, Tensor], shape: Sequence[int], first: int
    ) -> dict[str, Tensor]:
        def stretch(*values: Tensor) -> dict[str, Tensor]:
            return solver.run(routine, dict(zip(tensors, values, strict=True)), shape, first)

        return checkpoint(stretch, *tensors.values(), use_reentrant=False, preserve_rng_state=False)

    def loop(
        method: Method, tensors: Tensors, count: int, keep_state: bool, watch: bool
    ) -> Tensors:
        block = max(1, math.isqrt(count // 2))
        return run_fixed(
            method, run, tensors, tensors["f.0"].shape, count, keep_state, watch, block
        )

    return solver.solve(inputs, loop)


def as_batch(
    function: Callable[..., Sequence[Tensor]],
    size: int,
    in_dims: Sequence[int | None],
    tensors: Sequence[Tensor],
) -> tuple[tuple[Tensor, ...], int]:
    """The rule for vmap: its axis becomes part of the batch, whose samples are independent."""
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
    def backward(ctx: Any, *seeds: Tensor) -> Any:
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
        ctx.save_for_backward(*tensors, *(rest if ctx.solver.implicit else rest[-1:]))

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        *saved, counts = ctx.saved_tensors
        solver, needs = ctx.solver, ctx.needs_input_grad[1:]
        zero = saved[0].new_zeros([1] * saved[0].ndim)
        given = [zero if s is None else s for s in seeds[: len(solver.method.finish.outputs)]]
        wanted = tuple(index for index, needed in enumerate(needs) if needed)
        found = dict(
            zip(wanted, _Pullback.apply(solver, wanted, *saved, *given, counts), strict=True)
        )
        return None, *(
            found[index].sum_to_size(saved[index].shape) if needed else None
            for index, needed in enumerate(needs)
        )

    @staticmethod
    def vmap(info: Any, in_dims: Any, solver: Solver, *inputs: Tensor) -> Any:
        return as_batch(lambda *t: _Iterate.apply(solver, *t), info.batch_size, in_dims[1:], inputs)


class _EagerIterate(torch.autograd.Function):
    """The same without the operator and `setup_context`, which cost more than a small solve."""

    @staticmethod
    def forward(ctx: Any, solver: Solver, *inputs: Tensor) -> tuple[Tensor, ...]:
        output = tuple(ops.iterate(solver.key, inputs))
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
