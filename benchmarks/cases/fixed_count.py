"""The cases that time a fixed number of iterations."""

from collections.abc import Iterator
from functools import partial

import skimage.data
import torch

import tvlayers

from .. import inputs
from ..bench import Bench, Row, threads
from ..compiled import compiled
from ..probe import workload
from ..references import relative_error
from .to_error import STENCIL_MODELS

ITERATIONS = 50
PHOTOGRAPH = "noisy photograph"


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
        if not (error := relative_error(calls["compiled"](), calls["fused"]())) < 1e-5:
            raise RuntimeError(f"{model}'s compiled and fused results differ by {error:.2g}")
        times = {name: bench.seconds(call) / (count * f.numel()) for name, call in calls.items()}
        yield {"model": model, **times}


def sizes(bench: Bench) -> Iterator[Row]:
    """Seconds per pixel and iteration. The batch has as many pixels as the middle image."""
    middle, large, small = bench.pick((512, 4096, 16), (8, 16, 4))
    data = {
        "middle": inputs.noisy(inputs.camera(middle)),
        "large": inputs.noisy(inputs.camera(large)),
        "batch": inputs.patches(((middle // small) ** 2, 1, small, small)),
    }
    for model in bench.pick(STENCIL_MODELS, ("ROF",)):
        layer = workload(model, None, bench.device, iterations=ITERATIONS)
        row: Row = {"model": model}
        for name, f in data.items():
            row[name] = bench.seconds(partial(layer, f.to(bench.device))) / (ITERATIONS * f.numel())
        yield row


def two_threads(bench: Bench) -> Iterator[Row]:
    image, batch = bench.pick(((1, 1, 512, 512), (16, 1, 128, 128)), ((1, 1, 8, 8), (2, 1, 4, 4)))
    for model in bench.pick(("ROF", "TGV"), ("ROF",)):
        for shape, gradient in ((image, None), (batch, None), (batch, "unrolled")):
            call = partial(
                workload(model, gradient, "cpu", iterations=ITERATIONS), inputs.patches(shape)
            )
            row: Row = {"model": model, "shape": shape, "backward": gradient is not None}
            for name, count in (("one", 1), ("two", 2)):
                with threads(count):
                    row[name] = bench.seconds(call)
            yield row


@torch.no_grad()
def overhead(bench: Bench) -> Iterator[Row]:
    f = inputs.patches((1, 1, 16, 16)).to(bench.device)
    convolution = partial(torch.nn.Conv2d(1, 1, 3).to(bench.device), f)
    for model in bench.pick(("ROF", "TGV"), ("ROF",)):
        call = partial(workload(model, None, bench.device, iterations=1), f)
        yield {"model": model, "layer": bench.seconds(call), "conv": bench.seconds(convolution)}


def denormals(bench: Bench) -> Iterator[Row]:
    side = bench.pick(256, 8)
    photograph = inputs.noisy(inputs.camera(side))
    spike = torch.zeros_like(photograph)
    spike[..., side // 2, side // 2] = 1
    horse = torch.from_numpy(skimage.data.horse()).float()[None, None]
    data = {
        PHOTOGRAPH: photograph,
        "zeros": torch.zeros_like(photograph),
        "one bright pixel": spike,
        "silhouette": torch.nn.functional.interpolate(horse, (side, side)),
        "scaled by 1e-20": photograph * 1e-20,  # its squares are denormal
        "scaled by 1e-39": photograph * 1e-39,
    }
    for model in bench.pick(("ROF", "TGV", "InfConv"), ("ROF",)):
        for gradient in (None, "unrolled"):
            run = workload(model, gradient, bench.device, iterations=ITERATIONS)
            times = {
                name: bench.seconds(partial(run, f.to(bench.device)), 0.2)
                for name, f in data.items()
            }
            yield {"model": model, "backward": gradient is not None, "seconds": times}
