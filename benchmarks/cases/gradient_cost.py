"""What the derivatives of default calls with learnable weights cost, in time and in memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import tvlayers

from .. import inputs
from ..bench import Bench, Row
from ..probe import measure

GRADIENTS = "unrolled", "implicit"
Pair = tuple[Tensor, Tensor]  # an input and a target


def run(bench: Bench) -> Iterator[Row]:
    maps = inputs.feature_maps(bench.pick((8, 64, 56, 56), (1, 2, 8, 8))).to(bench.device)
    clean = inputs.camera(bench.pick(512, 16))
    # A loss needs a target: ‖u‖² alone has a cotangent that the implicit gradient leaves as it is.
    on_maps = maps, maps.roll(1, 1)
    on_photograph = inputs.noisy(clean).to(bench.device), clean.to(bench.device)

    def ratio(call: Callable[[], object], base: Callable[[], object]) -> float:
        turns = [[bench.seconds(x, 0.2) for x in (call, base)] for _ in range(bench.pick(3, 1))]
        over, under = map(min, zip(*turns, strict=True))
        return over / under

    def layer(model: str, **options: object) -> torch.nn.Module:
        return getattr(tvlayers, model)(learnable=True, **options).to(bench.device)

    def both_passes(what: str, model: str, data: Pair, base: Callable[[], object]) -> Row:
        calls = {x: partial(_training_step, layer(model, backward=x), *data) for x in GRADIENTS}
        return {"what": what} | {x: ratio(call, base) for x, call in calls.items()}

    for name, data in (("8×64×56² feature maps", on_maps), ("a 512² photograph", on_photograph)):
        for model in bench.pick(("ROF", "TGV"), ("ROF",)):
            what = f"{model}, {name}: both passes over the forward one"
            yield both_passes(what, model, data, torch.no_grad()(partial(layer(model), data[0])))

    convolution = torch.nn.Conv2d(maps.shape[1], maps.shape[1], 3, padding=1).to(bench.device)
    what = "ROF, those feature maps: both passes over a 3×3 Conv2d's"
    yield both_passes(what, "ROF", on_maps, partial(_training_step, convolution, *on_maps))

    job: dict[str, Any] = {
        "shape": [1, 1, *[bench.pick(2048, 16)] * 2],
        "model": "ROF",
        "device": bench.device,
    }
    peaks = {x: measure("memory", gradient=x, **job)["times_input"] for x in GRADIENTS}
    yield {"what": "ROF, one image of 2048²: peak memory over the input", **peaks}

    steps = (_penalty_step, _training_step)
    penalised = ratio(*(partial(step, layer("ROF", iterations=20), *on_maps) for step in steps))
    what = "ROF, 20 iterations, those feature maps: a gradient penalty over both passes"
    yield {"what": what, "unrolled": penalised}


def _training_step(module: torch.nn.Module, f: Tensor, target: Tensor) -> object:
    f = f.detach().requires_grad_()
    return torch.autograd.grad((module(f) - target).square().sum(), [f, *module.parameters()])


def _penalty_step(module: torch.nn.Module, f: Tensor, target: Tensor) -> object:
    f = f.detach().requires_grad_()
    (slope,) = torch.autograd.grad((module(f) - target).square().sum(), f, create_graph=True)
    return torch.autograd.grad(slope.square().sum(), [f, *module.parameters()])
