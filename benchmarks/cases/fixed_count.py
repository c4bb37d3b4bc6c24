"""The cases that time a fixed number of iterations."""

from collections.abc import Iterator
from functools import partial

import torch

import tvlayers

from .. import inputs
from ..bench import Bench, Row
from ..compiled import compiled
from ..probe import workload
from ..references import relative_distance
from .to_error import STENCIL_MODELS

ITERATIONS = 50


def training(bench: Bench) -> Iterator[Row]:
    count = bench.pick(ITERATIONS, 4)
    images = bench.pick((16, 1, 128, 128), (2, 1, 8, 8))
    maps = bench.pick((16, 64, 16, 16), (2, 3, 4, 4))
    for model, data, shape in (
        ("ROF", "images", images),
        ("ROF", "feature maps", maps),
        ("TGV", "images", images),
    ):
        f = inputs.patches(shape).to(bench.device)
        row: Row = {"model": model, "data": data, "shape": shape, "iterations": count}
        for gradient in ("unrolled", "implicit", "deepinv"):
            step = workload(model, gradient, bench.device, iterations=count)
            row[gradient] = bench.seconds(partial(step, f), 3.0 if gradient == "deepinv" else 0.5)
        yield row


@torch.no_grad()
def fill_compiler_cache(bench: Bench) -> None:
    f = inputs.camera(bench.pick(512, 8)).to(bench.device)
    for model in STENCIL_MODELS:
        compiled(getattr(tvlayers, model)(), bench.quick).solve(f, 1)


@torch.no_grad()
def against_compile(bench: Bench) -> Iterator[Row]:
    f, count = inputs.noisy(inputs.camera(bench.pick(512, 8))).to(bench.device), ITERATIONS
    for model in bench.pick(STENCIL_MODELS, ("ROF", "TGV")):
        layer = getattr(tvlayers, model)(iterations=count).to(bench.device)
        calls = {
            "fused": partial(layer, f),
            "compiled": partial(compiled(layer, bench.quick).solve, f, count),
            "eager": partial(layer.replace(backend="torch"), f),
        }
        if not (error := relative_distance(calls["compiled"](), calls["fused"]())) < 1e-5:
            raise RuntimeError(f"{model}'s compiled and fused results differ by {error:.2g}")
        times = {name: bench.seconds(call) / (count * f.numel()) for name, call in calls.items()}
        yield {"model": model, **times}
