"""Connects a solve with an operator to autograd.

With a fixed count, the steps of such a solve depend smoothly on its iterates. So each block of
iterations is a node of its own, and autograd itself differentiates the rule between them.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._gradients import implicit, unrolled
from .._ir.derivative import cotangent_name
from .._ir.expr import Name
from .._linops.measurement import Measurement
from .._solvers.course import Stretch
from .._solvers.executor import Executor
from .._solvers.method import Method
from .._solvers.solver import Solver
from .._solvers.steps.frozen.balancing import DISTANCES, FIRST_DISTANCES, MOTION
from .._support.tensors import Tensors

# From the inputs and the cotangents, to the gradients that are wanted.
Pullback = Callable[[Tensors, tuple[Name, ...]], Tensors]


def solve(solver: Solver, tensors: Tensors) -> Tensors:
    operator = solver.executor.operator
    assert operator is not None
    operator.expect_backward()
    if solver.adjoint is None:
        return solver.solve(tensors, _Blockwise(solver.executor.backend, operator))
    with torch.no_grad():
        found = solver.solve(tensors)
    unknowns = {key: found.pop(key) for key in solver.method.finish.outputs}
    return found | _attached(operator, unknowns, found, partial(implicit.gradients, solver))


class _Blockwise(Executor):
    def advance(self, method: Method, stretch: Stretch, tensors: Tensors, first: int) -> Tensors:
        def pullback(given: Tensors, wanted: tuple[Name, ...]) -> Tensors:
            return self.run(unrolled.backward, method, given, first, stretch, wanted, False)

        with torch.no_grad():
            found = super().advance(method, stretch, tensors, first)
        fields = method.finish.outputs if stretch.is_last else method.state_keys
        assert self.operator is not None
        outputs = {key: found[key] for key in fields}
        return found | _attached(self.operator, outputs, tensors, pullback)


def _attached(
    operator: Measurement, outputs: Tensors, inputs: Tensors, pullback: Pullback
) -> Tensors:
    """Tell autograd that some outputs came from these inputs, and how to go back."""

    def checked(given: Tensors, wanted: tuple[Name, ...]) -> Tensors:
        operator.check_backward()
        return pullback(given, wanted)

    read = {
        name: x for name, x in inputs.items() if name not in (DISTANCES, FIRST_DISTANCES, MOTION)
    }
    found = _Attached.apply(outputs, checked, tuple(read), *read.values())
    return dict(zip(outputs, found, strict=True))


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, outputs: Tensors, pullback: Pullback, names: tuple[Name, ...], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.pullback, ctx.names = pullback, names
        ctx.cotangents = [cotangent_name(x) for x in outputs]
        ctx.save_for_backward(*inputs)
        return tuple(outputs.values())

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        given = dict(
            zip((*ctx.names, *ctx.cotangents), (*ctx.saved_tensors, *cotangents), strict=True)
        )
        wanted = tuple(compress(ctx.names, ctx.needs_input_grad[3:]))
        found = ctx.pullback(given, wanted)
        return None, None, None, *(found[name] if name in wanted else None for name in ctx.names)
