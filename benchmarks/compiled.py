"""The plain-torch backend under torch.compile.

Compiling a layer unrolls its iterations, which takes minutes and starts again for every count. So
one step is compiled, with the iteration number as a tensor, and a Python loop calls it.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from tvlayers import Layer
from tvlayers._backends.plain import Machine
from tvlayers._ir.expr import Graph
from tvlayers._problem.problem import Given
from tvlayers._solvers.method import method_for
from tvlayers._solvers.steps.adaptation import adapted
from tvlayers._solvers.steps.schedules import schedule_for

from .contenders import OURS, Contender, energy_of

COMPILED = "torch.compile of our torch path"


def compiled(layer: Layer, quick: bool) -> Contender:
    """For a stencil model with scalar weights. `quick` traces it but generates no code."""
    options, problem = layer.options, layer._model.plain_problem
    schedule = schedule_for(problem, "pdhg")
    programs: dict[Graph, Callable[..., dict[str, Tensor]]] = {}

    def evaluate(graph: Graph, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        def plain(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            f = tensors["f.0"]
            return Machine(f, options.dims, options.grid.periodic).evaluate(graph, tensors)

        if graph not in programs:
            traced = make_fx(plain)(tensors)
            programs[graph] = traced if quick else torch.compile(traced, fullgraph=True)
        return programs[graph](tensors)

    def solve(f: Tensor, count: int) -> Tensor:
        weights = (getattr(layer, name).to(f).view(1, 1, 1, 1) for name in layer.weight_names)
        given = Given(f, tuple(weights), age=f.new_zeros(1, 1, 1, 1))
        inputs, fields = adapted(problem, "pdhg", given, detached=False).as_fields(coupled=False)
        method = method_for(replace(problem, inputs=inputs), "pdhg", schedule)
        fixed = dict(zip(method.input_names, fields, strict=True))
        state = {name: torch.zeros_like(f) for name in method.state_names}
        *ages, last = (f.new_full((), k) for k in range(count + 1))
        for age in ages:
            state = evaluate(method.step, fixed | state | {"age.0": age})
        return evaluate(method.finish, fixed | state | {"age.0": last})["u.0"]

    return Contender(COMPILED, OURS, energy_of(layer), solve)
