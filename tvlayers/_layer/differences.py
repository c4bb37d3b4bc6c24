"""A grid's operators on tensors, for what is computed once and outside a solve."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from .._backends.plain import Machine
from .._ir.expr import Graph, Name, lift, symbol
from .._problem.grid import stencils
from .._problem.grid.terms import IMAGE, Form, Grid


@lru_cache(maxsize=64)
def _forward(grid: Grid, rows: tuple[Form, ...]) -> Graph:
    image = {IMAGE: symbol("u")}
    return Graph(
        {str(index): lift(stencils.apply(grid, row, image)) for index, row in enumerate(rows)}
    )


@lru_cache(maxsize=64)
def _adjoint(grid: Grid, rows: tuple[Form, ...]) -> Graph:
    duals = [symbol(str(index)) for index in range(len(rows))]
    return Graph({"u": lift(stencils.adjoint(grid, rows, duals, IMAGE))})


def apply(grid: Grid, rows: Sequence[Form], u: Tensor) -> Tensor:
    """Map (batch, channels, *spatial) to (batch, channels, rows, *spatial)."""
    machine = Machine(u, len(grid.axes), grid.periodic)
    return torch.stack(list(machine.evaluate(_forward(grid, tuple(rows)), {"u": u}).values()), 2)


def adjoint(grid: Grid, rows: Sequence[Form], p: Tensor) -> Tensor:
    duals: dict[Name, Tensor] = {str(index): dual for index, dual in enumerate(p.unbind(2))}
    machine = Machine(duals["0"], len(grid.axes), grid.periodic)
    return machine.evaluate(_adjoint(grid, tuple(rows)), duals)["u"]
