"""The plain-torch backend under torch.compile.

Compiling a layer unrolls its iterations, which takes minutes and starts again for every count. So
one step is compiled, with the iteration number as a tensor, and a Python loop calls it.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from tvlayers._backends.plain import Machine
from tvlayers._layers.layer import Layer
from tvlayers._layers.model import set_up
from tvlayers._layers.prepare import tables_for
from tvlayers._layers.request import Request
from tvlayers._problem.expr import Graph
from tvlayers._problem.problem import Input, Problem
from tvlayers._solvers.method import Method

from .contenders import OURS, Contender, energy_of

COMPILED = "torch.compile of our torch path"


def compiled(layer: Layer, quick: bool) -> Contender:
    """For a stencil model with scalar weights. `quick` traces it but generates no code."""
    options = layer.options
    setup = set_up(layer.model, options, False, False, False, False)
    names = *layer.weight_names, "age", *(["agility"] if setup.other_weights else [])
    given = (Input("f", False, 1), *(Input(name, True, 1) for name in names))
    problem = Problem(options.grid, setup.terms, options.pointwise_norm, options.fidelity, given)
    method = Method(problem, setup.solver, setup.tuning.pace)
    programs: dict[Graph, Callable[..., dict[str, Tensor]]] = {}

    def evaluate(graph: Graph, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        def plain(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            f = tensors["f.0"]
            return Machine(f, f.shape, options.dims, options.grid.periodic).evaluate(graph, tensors)

        if graph not in programs:
            traced = make_fx(plain)(tensors)
            programs[graph] = traced if quick else torch.compile(traced, fullgraph=True)
        return programs[graph](tensors)

    def solve(f: Tensor, count: int) -> Tensor:
        weights = {name: getattr(layer, name).to(f).view(1, 1, 1, 1) for name in layer.weight_names}
        tables = tables_for(setup, Request(options, {}, f, weights, None, None, (), False), None)
        fixed = {f"{name}.0": tensor for name, tensor in ({"f": f} | weights | tables).items()}
        state = {name: torch.zeros_like(f) for name in method.state_names}
        *ages, last = (f.new_full((), k) for k in range(count + 1))
        for age in ages:
            state = evaluate(method.step, fixed | state | {"age.0": age})
        return evaluate(method.finish, fixed | state | {"age.0": last})["u0.0"]

    return Contender(COMPILED, OURS, energy_of(layer), solve)
