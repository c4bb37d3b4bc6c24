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
from tvlayers._problem.fields import as_fields
from tvlayers._problem.keys import WEIGHT, F
from tvlayers._solvers.algorithms import PDHG
from tvlayers._solvers.goals import AGE, Start
from tvlayers._solvers.method import method_for
from tvlayers._solvers.state import RESULT
from tvlayers._solvers.steps.frozen.adaptation import step_factors
from tvlayers._solvers.steps.frozen.schedules import schedule_for
from tvlayers._support.tensors import Tensors

from .contenders import OURS, Contender, energy_of

COMPILED = "torch.compile of our torch path"


def compiled(layer: Layer, quick: bool) -> Contender:
    """For a stencil model with scalar weights. `quick` traces it but generates no code."""
    options, problem = layer.options, layer._model.plain_problem
    schedule = schedule_for(problem, "pdhg")
    programs: dict[Graph, Callable[..., list[Tensor]]] = {}

    def evaluate(graph: Graph, tensors: Tensors) -> Tensors:
        def plain(like: Tensor, *inputs: Tensor) -> list[Tensor]:
            machine = Machine(like, options.dims, options.grid.periodic)
            named = dict(zip(graph.inputs, inputs, strict=True))
            return list(machine.evaluate(graph, named).values())

        arguments = tensors[F].detach(), *(tensors[key] for key in graph.inputs)
        if graph not in programs:
            traced = make_fx(plain)(*arguments)
            programs[graph] = traced if quick else torch.compile(traced, fullgraph=True)
        return dict(zip(graph.outputs, programs[graph](*arguments), strict=True))

    def solve(f: Tensor, count: int) -> Tensor:
        weights = (getattr(layer, name).to(f).view(1, 1, 1, 1) for name in layer.weight_names)
        numbers = {F: f} | {WEIGHT.at(place): x for place, x in enumerate(weights)}
        inputs, fields = as_fields(numbers | step_factors(problem, "pdhg", numbers), coupled=False)
        method = method_for(PDHG(replace(problem, inputs=inputs), schedule), start=Start.STATE)
        fixed: Tensors = dict(zip(method.problem.keys, fields, strict=True))
        state: Tensors = {key: torch.zeros_like(f) for key in method.state_keys}
        *ages, last = (f.new_full((), k) for k in range(count + 1))
        for age in ages:
            state = evaluate(method.step, fixed | state | {AGE: age})
        return evaluate(method.finish, fixed | state | {AGE: last})[RESULT]

    return Contender(COMPILED, OURS, energy_of(layer), solve)
