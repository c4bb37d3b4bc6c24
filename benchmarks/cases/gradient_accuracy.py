"""The time of the two gradients, and how far each is from the gradient of the minimiser.

The reference is the implicit gradient after a long solve in float64. A model's row "converged" is
the unrolled gradient at that count: errors below it are beyond what the reference resolves.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import tvlayers
from tvlayers import Layer

from .. import inputs, references
from ..bench import Bench, Row
from .to_error import MODELS


def prepare(bench: Bench) -> None:
    for model in _models(bench):
        _converged(bench, model, "implicit")
        _converged(bench, model, "unrolled")


def run(bench: Bench) -> Iterator[Row]:
    clean = _clean(bench)
    f, clean = inputs.noisy(clean).to(bench.device), clean.to(bench.device)
    for model in _models(bench):
        exact = _converged(bench, model, "implicit")
        doubt = _errors(_converged(bench, model, "unrolled"), exact, f.numel())
        for count in bench.pick((20, 50, 200, 1000), (5, 50)):
            row: Row = {"model": model, "iterations": count, "reference": doubt}
            for backward in ("unrolled", "implicit"):
                call = partial(_gradient, _layer(bench, model, backward, count), f, clean)
                seconds = bench.seconds(call, 0.1)
                row[backward] = {"seconds": seconds, **_errors(call(), exact, f.numel())}
            yield row


def _models(bench: Bench) -> tuple[str, ...]:
    return bench.pick(MODELS, ("ROF",))


def _clean(bench: Bench) -> Tensor:
    return inputs.camera(bench.pick(128, 8))


def _layer(bench: Bench, model: str, backward: str, count: int) -> Layer:
    layer = getattr(tvlayers, model)(learnable=True, backward=backward, iterations=count)
    return layer.to(bench.device)


def _gradient(layer: Layer, f: Tensor, clean: Tensor) -> Tensor:
    """Of the squared distance to the clean image: to each pixel of f, then to each parameter."""
    f = f.detach().requires_grad_()
    loss = (layer(f) - clean).square().sum()
    found = torch.autograd.grad(loss, [f, *layer.parameters()])
    return torch.cat([gradient.flatten() for gradient in found])


def _converged(bench: Bench, model: str, backward: str) -> Tensor:
    clean, layer = _clean(bench), _layer(bench, model, backward, bench.pick(5000, 1000)).double()
    f = inputs.noisy(clean)
    data = (x.to(bench.device, torch.float64) for x in (f, clean))
    what = f"gradient of {layer!r} at {layer.options.iterations} by {backward}"
    return references.cached(bench.references, what, f, partial(_gradient, layer, *data))


def _errors(found: Tensor, exact: Tensor, pixels: int) -> Row:
    parts = {"f": slice(pixels), "weights": slice(pixels, None)}
    return {name: references.relative_distance(found[at], exact[at]) for name, at in parts.items()}
