"""A solve as one ONNX Loop. Unrolled, it would take the exporter a second or so per iteration."""

import math
import sys
from typing import Any

import torch
from torch import Tensor

from .._backends.plain import Machine
from .._ir.expr import Graph
from .._ir.transforms import ACROSS
from .._problem.keys import F
from .._solvers.executor import Block, Executor
from .._solvers.method import Method
from .._support import torch_private
from .._support.tensors import Tensors


def is_exporting() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def is_wanted() -> bool:
    """Tell whether the exporter is at work. The older one, with TorchScript, has no such loop."""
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


class Loop(Executor):
    """Runs all the iterations of a solve as one block, in a loop that the exporter keeps."""

    def block_length(self, count: int) -> int:
        return count

    def advance(self, method: Method, block: Block, tensors: Tensors, first: int) -> Tensors:
        grid, f, keys = method.problem.grid, tensors[F], method.state_keys
        read = [key for key in dict.fromkeys((F, *method.step.inputs)) if key not in keys]

        def evaluate(graph: Graph, k: Tensor, named: Tensors) -> Tensors:
            machine = _WithMatrices(named[F], len(grid.axes), grid.periodic)
            found = machine.evaluate(graph, named, k.to(named[F].dtype))
            return {n: x.clone(memory_format=torch.contiguous_format) for n, x in found.items()}

        # The loop's functions may not capture tensors: `values` is the state, then the inputs.
        def goes_on(k: Tensor, *values: Tensor) -> Tensor:
            return k < block.iterations

        def step(k: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
            named: Tensors = dict(zip(keys + read, values, strict=True))
            return k + 1, *evaluate(method.step, k, named).values()

        zero = f.new_zeros((), dtype=torch.int64)
        if method.guessed:
            tensors = tensors | evaluate(method.enter, zero, tensors)
        start = [tensors[key] if key in tensors else f.new_zeros(f.shape) for key in keys]
        # Copies: the exporter mixes up the names of a tensor that goes into several loops.
        inputs = tuple(tensors[key].clone() for key in read)
        k, *last = torch_private.while_loop()(goes_on, step, (zero, *start), inputs)
        state: Tensors = dict(zip(keys, last, strict=True))
        return state | evaluate(method.finish, k, tensors | state)
