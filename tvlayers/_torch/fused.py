"""Runs one graph on the kernels, as a function of tensors that has derivatives of every order.

The backward pass of such a function is another one, so autograd keeps nothing but the inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .._backends import choose
from .._backends.executor import Executor
from .._ir.derivative import Cotangent, pullback
from .._ir.expr import Expr, Graph, linear_total, scalar, substituted, symbol
from .._ir.guards import without_guards
from .._ir.program import Call, Program
from .._support import torch_private
from .._support.tensors import needs_grad


@dataclass(frozen=True, eq=False)
class FusedFunction:
    """Maps tensors to fields, or to the sums of fields over each plane.

    Input n is `symbol(n)`, and broadcasts to input 0.
    """

    inputs: tuple[Expr, ...]
    outputs: tuple[Expr, ...]
    summed: tuple[bool, ...]  # for each output
    dims: int
    periodic: bool

    def __call__(self, spacing: tuple[float, ...], *tensors: Tensor) -> Sequence[Tensor]:
        # Tracers and the transforms of torch.func follow plain torch, with rules of their own.
        if not torch_private.is_eager(tensors) or any(map(torch_private.is_vectorised, tensors)):
            return self.run("torch", spacing, tensors)
        if needs_grad(tensors):
            return _Node.apply(self, spacing, *tensors)
        return self.run(choose("auto", tensors[0].device), spacing, tensors)

    def run(
        self, backend: str, spacing: tuple[float, ...], tensors: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        # Only autograd needs the selections that keep NaN out of its gradients.
        program = _program(self, guarded=backend == "torch")
        return tuple(Executor(backend).run(program, dict(enumerate(tensors)), spacing).values())


@lru_cache(maxsize=512)
def _program(function: FusedFunction, guarded: bool) -> Program:
    results = zip(function.outputs, function.summed, strict=True)
    outputs = {
        ("result", n): scalar(linear_total(x)) if summed else x
        for n, (x, summed) in enumerate(results)
    }
    graph = Graph(outputs) if guarded else without_guards(Graph(outputs))
    return Program((Call(graph, 0),), tuple(outputs), function.dims, function.periodic)


@lru_cache(maxsize=256)
def pulled_back(function: FusedFunction, wanted: tuple[int, ...]) -> FusedFunction:
    """Return the function from the inputs and the outputs' cotangents to some inputs' gradients."""
    graph = Graph({("result", n): x for n, x in enumerate(function.outputs)})
    given = tuple(map(Cotangent, graph.outputs))
    cotangents = [symbol(n, uniform=x) for n, x in enumerate(function.summed, len(function.inputs))]
    numbered = dict(zip(map(symbol, given), cotangents, strict=True))
    gradients = substituted(pullback(graph, given, tuple(map(Cotangent, wanted))), numbered)
    return FusedFunction(
        (*function.inputs, *cotangents),
        tuple(gradients.outputs.values()),
        tuple(function.inputs[n].uniform for n in wanted),
        function.dims,
        function.periodic,
    )


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, function: FusedFunction, spacing: tuple[float, ...], *tensors: Tensor
    ) -> Sequence[Tensor]:
        ctx.function, ctx.spacing = function, spacing
        ctx.save_for_backward(*tensors)
        found = function.run(choose("auto", tensors[0].device), spacing, tensors)
        # The sums are views of one tensor, which autograd would not let the caller change.
        return tuple(
            x.clone() if summed else x for x, summed in zip(found, function.summed, strict=True)
        )

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[2:]
        wanted = tuple(n for n, needed in enumerate(needs) if needed)
        gradients = pulled_back(ctx.function, wanted)(ctx.spacing, *saved, *cotangents)
        found = {n: x.sum_to_size(saved[n].shape) for n, x in zip(wanted, gradients, strict=True)}
        return None, None, *map(found.get, range(len(saved)))
