"""The call with neither `iterations` nor `tol`: its error, and what it costs."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import tvlayers
from tvlayers import Layer, Solution

from .. import contenders, inputs, references
from ..bench import Bench, Row
from .to_error import MODELS

FACTORS = (0.1, 1.0, 3.0, 10.0, 25.0)
ROF_FACTORS = (0.01, *FACTORS, 100.0, 1000.0, 10_000.0)
COUNTS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536)


def accuracy(bench: Bench) -> Iterator[Row]:
    clean = inputs.camera(bench.pick(160, 8))
    f, clean = inputs.noisy(clean).to(bench.device), clean.to(bench.device)
    for model in bench.pick(MODELS, ("ROF",)):
        usual = getattr(tvlayers, model)(learnable=True).to(bench.device)
        for factor in bench.pick(ROF_FACTORS if model == "ROF" else FACTORS, (1.0, 25.0)):
            layer = usual.replace(
                **{n: factor * getattr(usual, n).item() for n in usual.weight_names}
            )
            solution = layer.solve(f)
            long = _longer(layer, solution).replace(backward="implicit")
            exact = references.cached(
                bench.references, f"result of {long!r}", f, partial(_results, long, f, clean)
            ).to(f)
            row: Row = {"model": model, "factor": factor}
            for backward in ("unrolled", "implicit"):
                found = _results(layer.replace(backward=backward), f, clean)
                row[backward] = _errors(found, exact, f)
            assert solution.error_estimate is not None
            yield row | {"estimate": float(solution.error_estimate)}


@torch.no_grad()
def cost(bench: Bench) -> Iterator[Row]:
    photograph = inputs.noisy(inputs.camera(bench.pick(512, 8)))
    maps = inputs.feature_maps(bench.pick((2, 16, 56, 56), (1, 2, 8, 8)))
    layers = [getattr(tvlayers, model)() for model in bench.pick(MODELS, ("ROF",))]
    jobs = [(x, "photograph", photograph) for x in (*layers, tvlayers.ROF(0.8), tvlayers.ROF(60.0))]
    for layer, name, f in jobs + [(x, "feature maps", maps) for x in layers]:
        layer, f = layer.to(bench.device), f.to(bench.device)
        solution = layer.solve(f)
        long = _longer(layer, solution)
        exact = references.cached(bench.references, f"u of {long!r}", f, partial(long, f)).to(f)
        counts = (layer.replace(iterations=count) for count in COUNTS)
        fixed = next((x for x in counts if _relative_error(x(f), exact, f) <= 0.01), None)
        # In turns, and the best of each, as the ratio is what counts.
        calls = [partial(x, f) for x in (layer, fixed or layer)]
        turns = [[bench.seconds(call, 0.1) for call in calls] for _ in range(3)]
        default, fewest = map(min, zip(*turns, strict=True))
        row = {"layer": repr(layer), "input": name, "iterations": int(solution.iterations.max())}
        count = fixed and fixed.options.iterations
        yield row | {"default": default, "fewest": count, "ratio": count and default / fewest}


@torch.no_grad()
def beside_peers(bench: Bench) -> Iterator[Row]:
    """Time each library's ROF with its own stopping test, and measure how far that goes."""
    from deepinv.models import TVDenoiser
    from skimage.restoration import denoise_tv_chambolle

    f, lam = inputs.noisy(inputs.camera(bench.pick(512, 8))), 0.1
    layer = tvlayers.ROF(lam)
    name, minimiser = contenders.energy_of(layer)
    exact = references.cached(bench.references, name, f, partial(minimiser, f)).to(f)
    calls = {
        contenders.OURS: lambda: layer(f),
        # A new one each time, since it starts a call from the end of its last.
        "deepinv": lambda: TVDenoiser()(f, lam),
        contenders.CHAMBOLLE: lambda: torch.from_numpy(denoise_tv_chambolle(f[0, 0].numpy(), lam)),
    }
    for solver, call in calls.items():
        error = _relative_error(call(), exact, f)
        yield {"solver": solver, "seconds": bench.seconds(call, 1.5), "relative error": error}


def _longer(layer: Layer, solution: Solution) -> Layer:
    """Return a layer that runs far longer than the default call did, to give the reference."""
    count = min(max(8 * int(solution.iterations.max()), 800), 8000)
    return layer.replace(solver="multigrid", iterations=count)


def _results(layer: Layer, f: Tensor, clean: Tensor) -> Tensor:
    """Return in a row u, and the gradients of its squared distance to `clean` to f and weights."""
    u = layer(f := f.detach().requires_grad_())
    gradients = torch.autograd.grad((u - clean).square().sum(), [f, *layer.parameters()])
    return torch.cat([x.detach().flatten() for x in (u, *gradients)])


def _relative_error(u: Tensor, exact: Tensor, f: Tensor) -> float:
    return float((u - exact).norm() / (f.reshape(exact.shape) - exact).norm())


def _errors(found: Tensor, exact: Tensor, f: Tensor) -> Row:
    sizes = [f.numel(), f.numel(), len(found) - 2 * f.numel()]
    (u, to_f, to_weights), (exact_u, exact_f, exact_weights) = (
        found.split(sizes),
        exact.split(sizes),
    )
    # Once u is flat the weights have no gradient, and so no relative error.
    flat = exact_u.std() < 1e-4 * f.std()
    return {
        "relative error": _relative_error(u, exact_u, f),
        "f": references.relative_distance(to_f, exact_f),
        "weights": None if flat else references.relative_distance(to_weights, exact_weights),
    }
