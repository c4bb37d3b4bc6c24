"""The cases that start a new process for every figure."""

import tempfile
from collections.abc import Iterator

from ..bench import Bench, Row
from ..probe import measure
from .to_error import MODELS


def first_call(bench: Bench) -> Iterator[Row]:
    calls: list[tuple[str, str | None]] = [
        ("ROF", None),
        ("ROF", "unrolled"),
        ("TGV", None),
        ("InfConv", None),
    ]
    shape = bench.pick((1, 1, 512, 512), (1, 1, 8, 8))
    jobs: list[Row] = [{"model": m, "gradient": gradient, "shape": shape} for m, gradient in calls]
    coupled = {"model": "ROF", "gradient": None, "couple_channels": True}
    jobs += [coupled | {"shape": (1, channels, 32, 32)} for channels in (3, 64, 200)]
    for each in bench.pick(jobs, jobs[:1]):
        job = each | {"device": bench.device}
        with tempfile.TemporaryDirectory() as cache:
            folders = {"TVLAYERS_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
            empty, warm = (measure("first_call", folders, **job)["seconds"] for _ in range(2))
        yield each | {"empty": empty, "warm": warm}


def inference_memory(bench: Bench) -> Iterator[Row]:
    large: list[tuple[int, ...]] = [(1, 1, 4096, 4096), (1, 1, 256, 256, 256)]
    for shape in [(1, 1, 64, 64, 64)] if bench.quick else large:
        for count in bench.pick((None, 80), (None,)):
            job: Row = {"model": "ROF", "shape": shape, "dims": len(shape) - 2, "iterations": count}
            yield job | measure("memory", gradient=None, device=bench.device, **job)


def gradient_memory(bench: Bench) -> Iterator[Row]:
    jobs = [
        (model, gradient, count)
        for model in MODELS
        for gradient in ("unrolled", "implicit")
        for count in ((12, 50, 200, 800) if model == "ROF" else (12, 50))
    ]
    jobs += [("ROF", "deepinv", 50), ("TGV", "deepinv", 50)]
    shape = bench.pick((16, 1, 256, 256), (4, 1, 128, 128))
    few = [("ROF", "unrolled", 50), ("ROF", "implicit", 50)]
    for model, gradient, count in bench.pick(jobs, few):
        job: Row = {"model": model, "gradient": gradient, "iterations": count, "shape": shape}
        yield job | measure("memory", device=bench.device, **job)
