"""Lowers a program's loops to ONNX Loops. Unrolled, each pass would take a second to export."""

import math
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from .._ir.expr import Name
from .._ir.program import Block, Call, Copy, Names, Program, Repeat, Round, Until, live_before
from .._ir.transforms import ACROSS
from .._support import torch_private
from .._support.tensors import Tensors
from .executor import Executor, formulas_of
from .plain import Machine

# The variables that loops need beside the program's.
_ITERATION, _END, _ROUND, _ENDS, _GOES_ON = "iteration", "end", "round", "ends", "goes on"


def is_exporting() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def is_wanted() -> bool:
    """Tell whether an exporter that can write Loops is at work. That with TorchScript cannot."""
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
    """Runs a solve's program in a way that the ONNX exporter can trace."""

    def limit(self, wanted: int, like: Tensor) -> int:
        return wanted

    def run(
        self, program: Program, tensors: Tensors, spacing: tuple[float, ...], reports: bool = False
    ) -> Tensors:
        values = {name: x for name, x in tensors.items() if name in (*program.inputs, program.like)}
        values[_ITERATION] = tensors[program.like].new_zeros(())
        values = _Lowering(program, spacing).block(program.body, values, frozenset(program.outputs))
        return {name: values[name] for name in program.outputs}


class _Lowering:
    """Each method takes the variables before some statements, and the names of the `live` after."""

    def __init__(self, program: Program, spacing: tuple[float, ...]) -> None:
        self.program, self.formulas = program, formulas_of(program, spacing)

    def block(self, block: Block, values: Tensors, live: Names) -> Tensors:
        for place, statement in enumerate(block, start=1):
            match statement:
                case Call(graph, like):
                    machine = _WithMatrices(values[like], self.program.dims, self.program.periodic)
                    given: dict[Any, Any] = values | self.formulas
                    values = values | machine.evaluate(graph, given, values[_ITERATION])
                case Copy(pairs):
                    values = values | {target: values[source] for target, source in pairs}
                case Until(stride=1) if statement.masks_updates or statement.flag is None:
                    values = self.rounds(statement, values, live_before(block[place:], live))
                case _:
                    raise ValueError(f"ONNX has no form for this {type(statement).__name__}")
        return values

    def steps(self, body: Block, values: Tensors, live: Names) -> Tensors:
        """Repeat a body up to the iteration `_END`."""
        loop = Repeat(1, body)
        live = loop.live_after_pass(live)

        def step(x: Tensors) -> Tensors:
            return self.block(body, x, live) | {_ITERATION: x[_ITERATION] + 1}

        carried = [_ITERATION, *(name for name in loop.writes if name in live)]
        return _loop(lambda x: x[_ITERATION] < x[_END], step, carried, values)

    def rounds(self, until: Until, values: Tensors, live: Names) -> Tensors:
        if until.rounds == (Round(until.rounds[0].length, ()),):
            end = values[_ITERATION] + until.rounds[0].length
            return self.steps(until.step, values | {_END: end}, live)
        (check,) = {each.check for each in until.rounds}
        count, first = len(until.rounds), values[_ITERATION]
        ends = first + first.new_tensor([each.length for each in until.rounds]).cumsum(0)
        loop = Repeat(1, (Repeat(1, until.step), *check))
        live = loop.live_after_pass(live)

        def one_round(x: Tensors) -> Tensors:
            x = x | {_END: x[_ENDS].index_select(0, x[_ROUND]).sum()}
            needed = live if until.flag is None else live | {until.flag}
            x = self.block(check, self.steps(until.step, x, live_before(check, needed)), needed)
            goes_on = x[_ROUND].sum() + 1 < count
            if until.flag is not None:
                goes_on = goes_on & (x[until.flag].min() < 0.5)
            return x | {_ROUND: x[_ROUND] + 1, _GOES_ON: goes_on}

        values = values | {_ENDS: ends, _ROUND: first.new_zeros(1, dtype=torch.int64)}
        carried = [_ITERATION, _ROUND, _GOES_ON, *(name for name in loop.writes if name in live)]
        values[_GOES_ON] = first.new_ones((), dtype=torch.bool)
        return _loop(lambda x: x[_GOES_ON].clone(), one_round, carried, values)


def _loop(
    goes_on: Callable[[Tensors], Tensor],
    body: Callable[[Tensors], Tensors],
    carried: Collection[Name],
    values: Tensors,
) -> Tensors:
    """Repeat `body` on the `carried` values. torch's loop takes no dict, and captures no tensor."""
    others = [name for name in values if name not in carried]

    def named(tensors: Sequence[Tensor]) -> Tensors:
        return dict(zip((*carried, *others), tensors, strict=True))

    def copies(values: Tensors, names: Collection[Name]) -> tuple[Tensor, ...]:
        # The exporter mixes up the names of a tensor that goes into several loops.
        return tuple(values[name].clone(memory_format=torch.contiguous_format) for name in names)

    last = torch_private.while_loop()(
        lambda *x: goes_on(named(x)),
        lambda *x: copies(body(named(x)), carried),
        copies(values, carried),
        copies(values, others),
    )
    return values | dict(zip(carried, last, strict=True))
