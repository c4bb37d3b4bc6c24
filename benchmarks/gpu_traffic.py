"""Counts the launches and bytes of one iteration on a GPU, without needing one.

    python -m benchmarks.gpu_traffic

The layers run with each kernel launch noted instead of made. An iteration is what a longer solve
adds to a shorter one, so the work before and after the loop cancels.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tvlayers
from tvlayers._backends.gpu import engine, jit
from tvlayers._backends.gpu.fusion import as_loop, loads
from tvlayers._backends.slots import Program
from tvlayers._backends.stages import Stage
from tvlayers._ir.routine import Routine
from tvlayers._problem.keys import EIGENVALUES
from tvlayers._support import torch_private
from tvlayers._torch import ops

from .cases.to_error import MODELS

SHORT, LONG = 20, 40
SIDE, FLOAT_BYTES = 6, 4


class Tally(TorchDispatchMode):
    """A torch operation counts as one launch that moves each of its fields once."""

    def __init__(self, pixels: int) -> None:
        super().__init__()
        self.pixels, self.counts = pixels, Counter[str]()

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = operator.overloadpacket.__name__
        if operator.namespace == "tvlayers":
            with self:
                return getattr(ops, name)(*args)
        results = operator(*args, **kwargs or {})
        if not (operator.is_view or "empty" in name or name == "_local_scalar_dense"):
            read = {id(x): x for x in tree_leaves(args) if isinstance(x, Tensor)}.values()
            written = [x for x in tree_leaves(results) if isinstance(x, Tensor)]
            self.counts["launches"] += 1
            self.counts["bytes"] += sum(map(self.field_bytes, [*read, *written]))
        return results

    def field_bytes(self, x: Tensor) -> int:
        """Per pixel; nothing for a scalar or a table that is broadcast."""
        held = math.prod(n for n, stride in zip(x.shape, x.stride(), strict=True) if stride)
        return x.itemsize * round(held / self.pixels)

    def note_launch(self, fields: int, loads: int) -> None:
        self.counts["launches"] += 1
        self.counts["bytes"] += FLOAT_BYTES * fields
        self.counts["loads"] += loads

    def note_least(self, routine: Routine) -> None:
        """Each step has to read its fields and write its results. Eigenvalues are small tables."""
        for graph, *_ in routine.calls:
            tables = [EIGENVALUES.at(axis) for axis in range(routine.dims)]
            read = [n for n, x in graph.inputs.items() if not x.uniform and n not in tables]
            self.counts["least"] += FLOAT_BYTES * (len(read) + len(graph.outputs))


def issued_loads(stage: Stage) -> int:
    loop = as_loop(stage)
    if loop is None:
        return len(loads(stage))
    held = [offset for read, offset in loads(loop.outer) if read >= len(stage.reads)]
    return len(set(held)) * len(loads(loop.inner)) + len(loads(loop.outer)) - len(held)


@contextmanager
def counting(tally: Tally) -> Iterator[None]:
    lower = engine.program_for

    def program_for(routine: Routine) -> Program:
        tally.note_least(routine)
        return lower(routine)

    def kernel_for(stage: Stage, *variant: object) -> SimpleNamespace:
        moved = len(stage.reads) + len(stage.writes)
        return SimpleNamespace(interpret=lambda *_: tally.note_launch(moved, issued_loads(stage)))

    def mix_kernel(dims: int, inverse: bool, fields: int, variant: object) -> SimpleNamespace:
        loads = 2**dims * (fields if inverse else 2)
        return SimpleNamespace(interpret=lambda *_: tally.note_launch(2 + fields, loads))

    with (
        patch.multiple(
            engine, program_for=program_for, kernel_for=kernel_for, mix_kernel=mix_kernel
        ),
        patch.object(jit, "interpreting", lambda: True),
        # As on a GPU. Here no kernel runs, so the values would be whatever was in memory.
        patch.object(torch_private, "is_readable", lambda tensor: False),
        tally,
    ):
        yield


def per_iteration(model: str, dims: int, **options: Any) -> tuple[dict, dict]:
    """The counts of the forward pass, and of the backward pass to f and every weight."""
    found = []
    for iterations in (SHORT, LONG):
        layer = getattr(tvlayers, model)(
            dims=dims, iterations=iterations, learnable=True, **options
        )
        f = torch.rand(2, 2, *[SIDE] * dims, requires_grad=True)
        forward, backward = Tally(f.numel()), Tally(f.numel())
        with counting(forward):
            u = layer(f)
        with counting(backward):
            u.backward(torch.ones_like(u))
        found.append((forward.counts, backward.counts))
    first, second = (
        {name: (long[name] - short[name]) / (LONG - SHORT) for name in long}
        for short, long in zip(*found, strict=True)
    )
    return first, second


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _cells(counts: dict, *names: str) -> list[str]:
    return [f"{round(counts[name], 1 if counts[name] < 10 else 0):g}" for name in names]


def main() -> None:
    fused_names, eager_names = ("launches", "bytes", "least", "loads"), ("launches", "bytes")
    eager_heads = [f"eager {name}" for name in eager_names]
    forward = [["model", *fused_names, *eager_heads]]
    backward = [["model", *fused_names, "unrolled launches", "unrolled bytes", *eager_heads]]
    for dims in (2, 3):
        for model in MODELS:
            fused, unrolled = per_iteration(model, dims, backend="triton")
            _, implicit = per_iteration(model, dims, backend="triton", backward="implicit")
            eager, autograd = per_iteration(model, dims, backend="torch")
            name = f"{model}, {dims}-D"
            forward.append([name, *_cells(fused, *fused_names), *_cells(eager, *eager_names)])
            others = _cells(unrolled, *eager_names) + _cells(autograd, *eager_names)
            backward.append([name, *_cells(implicit, *fused_names), *others])
    for title, (heads, *rows) in (("Forward", forward), ("Backward", backward)):
        rule = _row("---", *["---:"] * (len(heads) - 1))
        print(f"### {title}\n", _row(*heads), rule, *(_row(*row) for row in rows), "", sep="\n")


if __name__ == "__main__":
    main()
