"""The plain-torch backend, and the meaning of every operation in a graph.

It runs on any device, and autograd and the ONNX exporter can follow all of it.
"""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from .._ir.expr import ARITHMETIC, Expr, Graph, Name, postorder
from .._ir.transforms import COSINES, TRANSFORMS, CosineBasis, along
from .._support.torch_private import is_readable
from .ball import project
from .routine import Operation, Routine, Value


def run(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    values = {value: tensors[name] for name, value in routine.inputs.items() if name in tensors}
    machine = Machine(like, routine.dims, routine.periodic)
    spent, results = _spent(routine), dict[Name, Tensor]()

    def evaluate(calls: list[Operation], wanted: bool = True) -> None:
        for graph, arguments, targets, iteration, *_ in calls:
            if wanted:
                given = {name: values[value] for name, value in arguments.items()}
                found = machine.evaluate(graph, given, first + iteration)
                values.update((targets[name], result) for name, result in found.items())
            for value in spent.get(min(targets.values()), ()):
                values.pop(value, None)

    def shaped(name: Name, x: Tensor | float) -> Tensor:
        return machine.scalar(x) if name in routine.scalar_names else machine.field(x)

    def keep(found: Mapping[Name, Tensor], planes: Tensor | None) -> None:
        for name, x in found.items():
            x = x if planes is None else torch.where(planes, x, results.get(name, 0.0))
            results[name] = shaped(name, x)

    running = None  # all planes
    for calls, flag, exit_calls, outputs in routine.sections:
        evaluate(calls)
        if flag is None:
            keep({name: values[v] for name, v in outputs.items()}, running)
            break
        raised = machine.scalar(values[flag]) > 0
        leaving, running = (
            (raised, ~raised) if running is None else (running & raised, running & ~raised)
        )
        if is_readable(leaving) and not leaving.any():
            evaluate(exit_calls, wanted=False)
            continue
        before = dict(values)
        values |= _detached(before, leaving)
        evaluate(exit_calls)
        keep({name: values[v] for name, v in outputs.items()}, leaving)
        if is_readable(running) and not running.any():
            break
        values = _detached({v: x for v, x in before.items() if v in values}, running)

    for name in (*routine.field_names, *routine.scalar_names):
        x = shaped(name, results.get(name, 0.0))
        results[name] = x.clone(memory_format=torch.contiguous_format)
    return results


def _detached(values: Mapping[Value, Tensor], but: Tensor) -> dict[Value, Tensor]:
    """Detach all planes `but` some. What the others go on to compute may have NaN derivatives."""
    return {
        value: torch.where(but, x, x.detach()) if x.requires_grad else x
        for value, x in values.items()
    }


@lru_cache(maxsize=128)
def _spent(routine: Routine) -> dict[Value, list[Value]]:
    """List the values that can be freed after each call, which is named by its first result."""
    last_use: dict[Value, Value] = {}
    kept: list[Value] = []  # an exit's values last until the next call
    for calls, flag, exit_calls, outputs in routine.sections:
        for call in (*calls, *exit_calls):
            used = (*kept, *call.arguments.values(), *call.results.values())
            last_use |= dict.fromkeys(used, min(call.results.values()))
            kept = []
        kept += [*outputs.values(), *([] if flag is None else [flag])]
    spent: dict[Value, list[Value]] = {}
    for value in last_use.keys() - kept:
        spent.setdefault(last_use[value], []).append(value)
    return spent


def _operands(item: Expr) -> tuple[Expr, ...]:
    """Return what a node is computed from. For a projection that is its ball, not its formula."""
    return item.attr[:1] if item.op == "project" else item.args


@lru_cache(maxsize=512)
def _schedule(graph: Graph) -> list[tuple[Expr, tuple[Expr, ...], set[Expr]]]:
    """List each node with its operands, and those of them that nothing needs afterwards."""
    nodes = postorder(graph.outputs.values(), _operands)
    last_reader: dict[Expr, Expr | None] = {arg: x for x in nodes for arg in _operands(x)}
    last_reader |= dict.fromkeys(graph.outputs.values())
    return [(x, _operands(x), {a for a in _operands(x) if last_reader[a] is x}) for x in nodes]


class Machine:
    """Evaluates graphs. What depends on no tensor stays a Python number."""

    def __init__(self, like: Tensor, dims: int, periodic: bool) -> None:
        self.like, self.shape, self.dims, self.periodic = like, like.shape, dims, periodic
        self.edges: dict[tuple[int, int], Tensor] = {}

    def evaluate(
        self, graph: Graph, arguments: Mapping[Name, Tensor], iteration: int | Tensor = 0
    ) -> dict[Name, Tensor]:
        values: dict[Expr, Any] = {}
        for item, operands, spent in _schedule(graph):
            if item.op in ARITHMETIC:
                values[item] = ARITHMETIC[item.op](*[values[a] for a in operands])
            elif item.op == "input":
                values[item] = arguments[item.attr]
            elif item.op == "iteration":
                values[item] = iteration if isinstance(iteration, Tensor) else float(iteration)
            else:
                values[item] = self.operate(item.op, item.attr, *[values[a] for a in operands])
            for arg in spent:
                del values[arg]
        return {
            name: values[item] if item.op == "scalar" else self.field(values[item])
            for name, item in graph.outputs.items()
        }

    def operate(self, op: str, attr: Any, *args: Any) -> Any:
        match op, args:
            case "const", ():
                return attr
            case (("materialise" | "materialise_cotangent"), (x,)):
                return x
            case "ball", (radius, *p):
                vectors = torch.stack([self.field(each) for each in p])
                if len(p) == 1:  # like the formula's clip, which keeps a NaN from spreading
                    vectors = vectors.nan_to_num(1e18, 1e18, -1e18)
                return project(vectors, self.tensor(radius), (0,)).unbind()
            case "project", (ball,):
                return ball[attr[1]]
            case "sqrt", (x,):
                return x**0.5
            case "rsqrt", (x,):
                return 1 / x**0.5  # torch.rsqrt's derivative overflows sooner
            case (("log" | "exp" | "floor"), (x,)):
                return getattr(self.tensor(x), op)()
            case "total", (x,):
                return self.total(self.tensor(x) if attr else self.tensor(x).detach())
            case "peak", (x,):
                return self.field(x).detach().amax(tuple(range(-self.dims, 0)), keepdim=True)
            case "scalar", (x,):
                return self.scalar(x)
            case "less", (a, b):
                return a < b
            case "where", (bool() as condition, a, b):
                return a if condition else b
            case "where", (condition, a, b):
                return torch.where(condition, self.tensor(a), self.tensor(b))
            case "shift", (x,):
                return self.shift(self.field(x), attr[0] - self.dims, attr[1])
            case "drop", (x,):
                return self.field(x).masked_fill(self.edge(attr[0] - self.dims, attr[1]), 0.0)
            case "transform", (x,) if attr in COSINES:
                return getattr(self.basis, attr)(self.field(x))
            case "transform", (x,):
                return TRANSFORMS[attr](self.field(x), self.dims)
        raise NotImplementedError(f"no rule for {op!r}")

    @cached_property
    def basis(self) -> CosineBasis:
        return CosineBasis(self.field(0.0), self.dims)

    def tensor(self, x: Tensor | float) -> Tensor:
        if isinstance(x, Tensor):
            return x
        return torch.full((), x, dtype=self.like.dtype, device=self.like.device)

    def field(self, x: Tensor | float) -> Tensor:
        return self.tensor(x).expand(self.shape)

    def scalar(self, x: Tensor | float) -> Tensor:
        return self.tensor(x).expand(*self.shape[: -self.dims], *[1] * self.dims)

    def total(self, x: Tensor) -> Tensor:
        return self.field(x).sum(tuple(range(-self.dims, 0)), keepdim=True)

    def shift(self, x: Tensor, axis: int, step: int) -> Tensor:
        if self.periodic:
            return x.roll(-step, axis)
        one = 1 if step > 0 else -1
        for _ in range(abs(step)):  # the axis may be shorter than the whole step
            x = torch.nn.functional.pad(x, (0, 0) * (-1 - axis) + (-one, one))
        return x

    def edge(self, axis: int, index: int) -> Tensor:
        if (axis, index) not in self.edges:
            n = self.shape[axis]
            position = torch.arange(n, device=self.like.device)
            self.edges[axis, index] = along(position == (index + n if index < 0 else index), axis)
        return self.edges[axis, index]
