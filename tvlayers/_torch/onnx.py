"""A solve as one ONNX Loop. Unrolled, it would take the exporter a second or so per iteration."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends.plain import Machine
from .._ir.expr import Graph
from .._ir.transforms import ACROSS
from .._solvers.driver import Tensors
from .._solvers.method import Method
from .._solvers.solver import Solver
from .._support import torch_private


def is_exporting() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def is_wanted() -> bool:
    """The older exporter, which traces with TorchScript, cannot follow such a loop."""
    return is_exporting() and not torch_private.is_script_tracing()


class _WithMatrices(Machine):
    """Transforms are matrix products here: the exporter writes an invalid DFT inside a Loop."""

    def operate(self, op: str, attr: Any, *args: Any) -> Any:
        if op != "transform" or attr in ("mirror", ACROSS):
            return super().operate(op, attr, *args)
        x = self.field(args[0])
        mirrored = x  # Hartley: also with the opposite sign of the sines, as the axes mix them
        for axis in range(-self.dims, 0):
            index = torch.arange(x.shape[axis], device=x.device)
            n = index[-1:] + 1  # a tensor: the exporter has no remainder by a symbolic size
            if attr == "hartley":
                angle = (index[:, None] * index % n).to(x.dtype) * (2 * math.pi) / n
                cos, sin = (each / n.to(x.dtype).sqrt() for each in (angle.cos(), angle.sin()))
                x, mirrored = (
                    _times(x, cos, axis) + _times(mirrored, sin, axis),
                    _times(mirrored, cos, axis) - _times(x, sin, axis),
                )
            else:
                angle = ((2 * index[:, None] + 1) * index % (4 * n)).to(x.dtype) * (math.pi / 2) / n
                basis = angle.cos() * ((index > 0).to(x.dtype).add(1) / n).sqrt()
                x = _times(x, basis if attr == "cosine" else basis.T, axis)
        return x


def _times(x: Tensor, matrix: Tensor, axis: int) -> Tensor:
    return (x.transpose(axis, -1) @ matrix).transpose(axis, -1)


def solve(solver: Solver, inputs: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | int]:
    return solver.solve([tensor.detach() for tensor in inputs], _loop)


def _loop(method: Method, given: Tensors, count: int, keep_state: bool, watch: bool) -> Tensors:
    grid, f, names = method.problem.grid, given["f.0"], method.state_names + method.input_names

    def evaluate(graph: Graph, k: Tensor, named: Tensors) -> Tensors:
        like = named["f.0"]
        machine = _WithMatrices(like, len(grid.axes), grid.periodic)
        found = machine.evaluate(graph, named, k.to(like.dtype))
        return {name: x.clone(memory_format=torch.contiguous_format) for name, x in found.items()}

    # The loop's functions may not capture tensors: `tensors` is the state, then the inputs.
    def goes_on(k: Tensor, *tensors: Tensor) -> Tensor:
        return k < count

    def step(k: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        return k + 1, *evaluate(method.step, k, dict(zip(names, tensors, strict=True))).values()

    zero = f.new_zeros((), dtype=torch.int64)
    if method.guessed:
        given = given | evaluate(method.enter, zero, given)
    start = [given[name] if name in given else f.new_zeros(f.shape) for name in method.state_names]
    # Copies: the exporter mixes up the names of a tensor that goes into several loops.
    inputs = tuple(given[name].clone() for name in method.input_names)
    k, *last = torch_private.while_loop()(goes_on, step, (zero, *start), inputs)
    state = dict(zip(method.state_names, last, strict=True))
    return state | evaluate(method.finish, k, given | state)
