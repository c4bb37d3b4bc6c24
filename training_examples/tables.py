"""Train and test the runs behind a table of docs/training.md, and print the table.

python -m training_examples.tables TABLE [--data.train_dir FOLDER] [other overrides]
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from lightning import Callback

from training_examples.cli import main as train
from training_examples.restoration import LayerName

CONFIGS = Path(__file__).parent.parent / "configs"
Row = dict[str, str]


def fit_and_test(config: str, overrides: list[str], settings: dict[str, Any]) -> dict[str, float]:
    """The test scores of one run, and the milliseconds that a training step took."""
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


def resnet(overrides: list[str]) -> Iterator[Row]:
    for net, settings in {"plain": {"model.tv_after": "[]"}, "with ROF": {}}.items():
        runs = [
            fit_and_test("resnet", overrides, {"seed_everything": seed, **settings})
            for seed in range(5)
        ]
        row = {"ResNet-10": net}
        for name in (name for name in runs[0] if name.startswith("accuracy")):
            percents = [100 * run[name] for run in runs]
            heading = name.replace("accuracy_sigma_", "σ = ").replace("accuracy", "clean")
            row[heading] = _mean_and_spread(percents, 1)
        yield row | {"ms per step": f"{statistics.median(run['ms'] for run in runs):.0f}"}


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
        seeds = range(3)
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


def _mean_and_spread(values: list[float], digits: int) -> str:
    spread = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.{digits}f}{spread}"


def main() -> None:
    tables = {
        table.__name__: table for table in (scalar_weights, deblur, sure, resnet, frozen_resnet)
    }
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
