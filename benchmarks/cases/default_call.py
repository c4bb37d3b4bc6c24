"""The call with neither `iterations` nor `tol`: how far it misses, and what it costs."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import tvlayers
from tvlayers import Layer
from tvlayers._solvers.steps.schedules import iteration_of, schedule_for

from .. import inputs, references
from ..bench import Bench, Row
from .to_error import MODELS

FACTORS = (0.1, 1.0, 3.0, 10.0, 25.0)
ROF_FACTORS = (0.01, *FACTORS, 100.0, 1000.0, 10_000.0)
LONGER = 10  # the reference's count over the default's


def accuracy(bench: Bench) -> Iterator[Row]:
    clean = inputs.camera(bench.pick(160, 8))
    f, clean = inputs.noisy(clean).to(bench.device), clean.to(bench.device)
    for model in bench.pick(MODELS, ("ROF",)):
        usual = getattr(tvlayers, model)(learnable=True).to(bench.device)
        count = LONGER * int(usual.solve(f).iterations)
        for factor in bench.pick(ROF_FACTORS if model == "ROF" else FACTORS, (1.0, 25.0)):
            layer = usual.replace(
                **{n: factor * getattr(usual, n).item() for n in usual.weight_names}
            )
            long = layer.replace(solver="multigrid", iterations=count, backward="implicit")
            exact = references.cached(
                bench.references, f"result of {long!r}", f, partial(_results, long, f, clean)
            ).to(f)
            row: Row = {"model": model, "factor": factor}
            for backward in ("unrolled", "implicit"):
                found = _results(layer.replace(backward=backward), f, clean)
                row[backward] = _errors(found, exact, f)
            with torch.no_grad():
                u = _on_one_grid(layer)(f).flatten()
            yield row | {"one grid": _miss(u, exact[: f.numel()], f)}


@torch.no_grad()
def cost(bench: Bench) -> Iterator[Row]:
    f = inputs.noisy(inputs.camera(bench.pick(512, 8))).to(bench.device)
    layers = [getattr(tvlayers, model)() for model in bench.pick(MODELS, ("ROF",))]
    for layer in (tvlayers.ROF(60.0), *layers):
        fixed = _on_one_grid(layer.to(bench.device))
        # In turns, and the best of each, as the ratio is what counts.
        turns = [[bench.seconds(partial(x, f), 0.2) for x in (layer, fixed)] for _ in range(3)]
        default, one_grid = map(min, zip(*turns, strict=True))
        row = {"layer": repr(layer), "count": fixed.options.iterations}
        yield row | {"default": default, "one grid": one_grid}


def _on_one_grid(layer: Layer) -> Layer:
    """With the count that suits a photograph at the default weights."""
    problem = layer._model.plain_problem
    return layer.replace(iterations=schedule_for(problem, iteration_of(problem, "auto")).count)


def _results(layer: Layer, f: Tensor, clean: Tensor) -> Tensor:
    """In a row: u, and the gradients of its squared distance to `clean`, to f and the weights."""
    u = layer(f := f.detach().requires_grad_())
    gradients = torch.autograd.grad((u - clean).square().sum(), [f, *layer.parameters()])
    return torch.cat([x.detach().flatten() for x in (u, *gradients)])


def _miss(u: Tensor, exact: Tensor, f: Tensor) -> float:
    return float((u - exact).norm() / (f.flatten() - exact).norm())


def _errors(found: Tensor, exact: Tensor, f: Tensor) -> Row:
    sizes = [f.numel(), f.numel(), len(found) - 2 * f.numel()]
    (u, to_f, to_weights), (exact_u, exact_f, exact_weights) = (
        found.split(sizes),
        exact.split(sizes),
    )
    # Once u is flat the weights have no gradient, and so no relative error.
    flat = exact_u.std() < 1e-4 * f.std()
    return {
        "miss": _miss(u, exact_u, f),
        "f": references.relative_error(to_f, exact_f),
        "weights": None if flat else references.relative_error(to_weights, exact_weights),
    }
