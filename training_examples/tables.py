"""Train and test the runs behind a table of the manual, and print the table.

python -m training_examples.tables TABLE [--data.train_dir FOLDER] [other overrides]
"""

import argparse
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

from lightning import Callback

from training_examples.cli import main as train
from training_examples.common.callbacks import CHECKPOINT_NAME
from training_examples.restoration.task import LayerName

CONFIGS = Path(__file__).parent.parent / "configs"
SEEDS = range(3)
Row = dict[str, str]
Columns = dict[str, tuple[str, int, int]]  # for each score its heading, a factor, and its decimals


def fit_and_test(config: str, overrides: list[str], settings: dict[str, Any]) -> dict[str, float]:
    """The test scores of one run, the count of its steps, and the milliseconds that one took."""
    with tempfile.TemporaryDirectory() as folder:
        run = train(
            [
                "fit",
                f"--config={CONFIGS / config}.yaml",
                f"--trainer.default_root_dir={folder}",
                "--trainer.limit_val_batches=0",
                "--trainer.enable_progress_bar=false",
                "--trainer.enable_model_summary=false",
                "--trainer.callbacks+=training_examples.tables.StepTimer",
                *overrides,
                *(f"--{key}={value}" for key, value in settings.items()),
            ]
        )
        (scores,) = run.trainer.test(run.model, datamodule=run.datamodule, verbose=False)
    callbacks = run.trainer.callbacks  # type: ignore[attr-defined]
    (seconds,) = (c.seconds for c in callbacks if hasattr(c, "seconds"))
    scores = {name.removeprefix("test/"): value for name, value in scores.items()}
    scores["steps"] = len(seconds)
    return scores | ({"ms": 1000 * statistics.median(seconds)} if seconds else {})


class StepTimer(Callback):
    """Processor time of each step, which other jobs on the machine hardly change."""

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_train_batch_start(self, *args: Any) -> None:  # type: ignore[override]
        self.start = time.process_time()

    def on_train_batch_end(self, *args: Any) -> None:  # type: ignore[override]
        self.seconds.append(time.process_time() - self.start)


def _restoration_cells(scores: dict[str, float]) -> Row:
    weights = [f"{name} {scores[name]:.3g}" for name in ("lam", "mu", "s") if name in scores]
    return {
        "learned": ", ".join(weights) or "maps",
        "PSNR": f"{scores['psnr']:.2f}",
        "SSIM": f"{scores['ssim']:.3f}",
    }


def scalar_weights(overrides: list[str]) -> Iterator[Row]:
    for sigma in (15, 25):
        for layer in get_args(LayerName):
            settings: dict[str, Any] = {"model.layer": layer, "data.sigma": sigma}
            if layer in ("InfConv", "TGV"):  # each weight matters only where the other is near it
                settings["model.options"] = {"lam": 0.65 * sigma / 255, "mu": sigma / 255}
            scores = fit_and_test("scalar_weights", overrides, settings)
            yield {"σ": str(sigma), "model": layer, **_restoration_cells(scores)}


def deblur(overrides: list[str]) -> Iterator[Row]:
    tasks: dict[str, dict[str, float]] = {
        "deblurring": {},
        "inpainting": {"data.blur": 0, "data.missing": 0.5},
    }
    untrained = {"trainer.max_steps": 1, "model.learning_rate": 1e-12}
    for task, settings in tasks.items():
        scores = fit_and_test("deblur", overrides, settings)
        start = fit_and_test("deblur", overrides, settings | untrained)
        yield {
            "task": task,
            "PSNR of the input": f"{scores['input_psnr']:.2f}",
            "at the starting weights": f"{start['psnr']:.2f}",
            **_restoration_cells(scores),
        }


def sure(overrides: list[str]) -> Iterator[Row]:
    scalar = {"model.maps": "null", "model.learning_rate": 0.1, "trainer.max_steps": 200}
    for weights in (scalar, {}):
        for loss, noise in (("sure", "once"), ("mse", "fresh")):
            settings = {"model.loss": loss, "data.noise": noise, **weights}
            yield {"loss": loss, **_restoration_cells(fit_and_test("sure", overrides, settings))}


def frozen_resnet(overrides: list[str]) -> Iterator[Row]:
    variants = {
        "nothing": ("null", "[]"),
        "a Gaussian blur": ("blur", "[]"),
        "TVTV2 on the input": ("TVTV2", "[]"),
        "ROF on feature maps": ("null", "[act1, layer1]"),
        "both layers": ("TVTV2", "[act1, layer1]"),
    }
    for inserted, (on_input, tv_after) in variants.items():
        settings: dict[str, Any] = {"model.on_input": on_input, "model.tv_after": tv_after}
        seeds = SEEDS
        if inserted == "nothing":
            settings["trainer.limit_train_batches"], seeds = 0, range(1)
        runs = [
            fit_and_test("frozen_resnet", overrides, {"seed_everything": seed, **settings})
            for seed in seeds
        ]
        row = {"inserted": inserted}
        for score, factor, digits in (("divergence", 1, 2), ("agreement", 100, 1)):
            for name in sorted(name for name in runs[0] if name.startswith(score)):
                values = [factor * run[name] for run in runs]
                row[name.replace("_sigma_", ", σ = ")] = _mean_and_spread(values, digits)
        times = [run["ms"] for run in runs if "ms" in run]
        yield row | {"ms per step": f"{statistics.median(times):.0f}" if times else ""}


def completion(overrides: list[str]) -> Iterator[Row]:
    return _depth("completion", overrides)


def upsampling(overrides: list[str]) -> Iterator[Row]:
    return _depth("upsampling", overrides)


def _depth(config: str, overrides: list[str]) -> Iterator[Row]:
    heads = {"refiner": 1, "corrector": 1.25, "null": 2}
    scores = {"mae": ("mean absolute error", 1, 3), "rmse": ("RMSE", 1, 2)}
    return _with_controls(config, overrides, "head", heads, scores)


def segmentation(overrides: list[str]) -> Iterator[Row]:
    """Each seed first trains the net alone, for ten times the steps that the Refiner then gets."""
    heads = {"refiner": 1, "corrector": 2, "null": 4.5}
    names = {"accuracy": "accuracy", "near": "near boundaries", "iou": "mean IoU"}
    scores = {score: (name, 100, 1) for score, name in names.items()}
    with tempfile.TemporaryDirectory() as folder:
        runs, starts = [], []
        for seed in SEEDS:
            alone = {"model.head": "null", "trainer.default_root_dir": f"{folder}/{seed}"}
            longer = ["--trainer.max_steps=2000", *overrides]
            runs.append(fit_and_test("segmentation", longer, alone | {"seed_everything": seed}))
            starts.append(
                {
                    "model.start_from": f"{folder}/{seed}/{CHECKPOINT_NAME}",
                    "model.learning_rate": 0.002,
                    "seed_everything": seed + len(SEEDS),  # for other crops
                }
            )
        yield {"head": "the start", **_cells(runs, scores)}
        steps = f"--trainer.max_steps={math.ceil(runs[0]['steps'] / 10)}"
        yield from _with_controls(
            "segmentation", [*overrides, steps], "head", heads, scores, starts
        )


def flow(overrides: list[str]) -> Iterator[Row]:
    jobs = {"weights": 1, "correction": 1.25, "null": 1.5}
    return _with_controls("flow", overrides, "cnn", jobs, {"epe": ("end-point error", 1, 3)})


def _with_controls(
    config: str,
    overrides: list[str],
    setting: str,
    lengths: dict[str, float],
    scores: Columns,
    seeds: Sequence[dict[str, Any]] = (),
) -> Iterator[Row]:
    """Yield a row per value of a model's setting. `lengths` are their steps over the first's."""
    first, seeds = None, seeds or [{"seed_everything": seed} for seed in SEEDS]
    for value, length in lengths.items():
        settings: dict[str, Any] = {f"model.{setting}": value}
        if first:
            settings["trainer.max_steps"] = math.ceil(length * first)
        runs = [fit_and_test(config, overrides, settings | seed) for seed in seeds]
        first = first or runs[0]["steps"]
        yield {setting: value, **_cells(runs, scores)}


def _cells(runs: list[dict[str, float]], scores: Columns) -> Row:
    seconds = statistics.mean(run["steps"] * run["ms"] / 1000 for run in runs)
    return {"steps": str(runs[0]["steps"]), "training": f"{seconds:.0f} s"} | {
        heading: _mean_and_spread([factor * run[name] for run in runs], digits)
        for name, (heading, factor, digits) in scores.items()
    }


def _mean_and_spread(values: list[float], digits: int) -> str:
    spread = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.{digits}f}{spread}"


def main() -> None:
    restoring = scalar_weights, deblur, sure, frozen_resnet
    tables = {x.__name__: x for x in (*restoring, completion, upsampling, segmentation, flow)}
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("table", choices=tables)
    known, overrides = parser.parse_known_args()
    del sys.argv[1:]  # LightningCLI warns when it sees arguments beside those it is given
    for number, row in enumerate(tables[known.table](overrides)):
        if number == 0:
            print("|", " | ".join(row), "|\n" + "| --- " * len(row) + "|")
        print("|", " | ".join(row.values()), "|", flush=True)


if __name__ == "__main__":
    main()
