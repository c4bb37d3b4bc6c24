"""A solve as one ONNX Loop. Unrolled, it would take the exporter a second or so per iteration."""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._backends.plain import Machine
from .._ir.expr import Graph
from .._ir.formula import values_of
from .._ir.transforms import ACROSS
from .._problem.keys import F, Key
from .._solvers.course import Stretch
from .._solvers.executor import Executor
from .._solvers.method import Method
from .._solvers.monitor import STOP
from .._solvers.steps.adaptive import BLOCK_END
from .._support import torch_private
from .._support.tensors import Tensors

_COUNT, _END = Key("count"), Key("end")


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


class Exporter(Executor):
    """Runs a whole solve as one stretch: a loop over blocks, round a loop over iterations."""

    def stretch_length(self, method: Method, limit: int) -> int:
        return limit

    def limit(self, wanted: int, like: Tensor) -> int:
        return wanted

    def advance(self, method: Method, stretch: Stretch, tensors: Tensors, first: int) -> Tensors:
        f, monitor, count = tensors[F], method.monitor, sum(x.length for x in stretch.blocks)
        zero = f.new_zeros(())

        def through(graphs: Iterable[Graph], values: Tensors) -> Tensors:
            grid = method.problem.grid
            machine = _WithMatrices(values[F], len(grid.axes), grid.periodic)
            for graph in graphs:
                given: dict[Any, Any] = values | values_of(graph.inputs, grid.spacing)
                values = values | machine.evaluate(graph, given, values[_COUNT])
            return values

        def steps(values: Tensors) -> Tensors:
            def step(values: Tensors) -> Tensors:
                return through([method.step], values) | {_COUNT: values[_COUNT] + 1}

            end = values[BLOCK_END].max() if monitor else values[_COUNT] + count
            carried = [_COUNT, *method.state_keys]
            return _loop(lambda x: x[_COUNT] < x[_END], step, carried, values | {_END: end})

        values = tensors | {_COUNT: zero + first}
        if count:
            values = through([method.enter] if method.guessed else [], values)
            values = {key: f.new_zeros(f.shape) for key in method.state_keys} | values
        if count and monitor:
            values = through([*monitor.start, monitor.snapshot], values)
            carried = [_COUNT, *method.state_keys, *monitor.keys, *monitor.snapshot.outputs]
            values = _loop(
                lambda x: x[_COUNT] < x[STOP].max(),
                lambda x: through(monitor.check, steps(x)),
                carried,
                values,
            )
        elif count:
            values = steps(values)
        return through([method.finish] if stretch.is_last else [], values)


def _loop(
    goes_on: Callable[[Tensors], Tensor],
    body: Callable[[Tensors], Tensors],
    carried: list[Key],
    values: Tensors,
) -> Tensors:
    """Repeat `body` on the `carried` values. torch's loop takes no dict, and captures no tensor."""
    keys = carried + [key for key in values if key not in carried]

    def copies(values: Tensors, keys: list[Key]) -> tuple[Tensor, ...]:
        # The exporter mixes up the names of a tensor that goes into several loops.
        return tuple(values[key].clone(memory_format=torch.contiguous_format) for key in keys)

    last = torch_private.while_loop()(
        lambda *x: goes_on(dict(zip(keys, x, strict=True))),
        lambda *x: copies(body(dict(zip(keys, x, strict=True))), carried),
        copies(values, carried),
        copies(values, keys[len(carried) :]),
    )
    return values | dict(zip(carried, last, strict=True))
