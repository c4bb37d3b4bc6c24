"""Compares learned filters with ROF at its best weight, on photographs and on a CT scan."""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import skimage.data
import torch
from skimage.transform import iradon
from torch import Tensor
from torchvision.utils import make_grid

import tvlayers
from examples import drawing, tooth
from examples.formulas import psnr
from training_examples.common import images
from training_examples.restoration.filters import Filters

SIGMA = 25 / 255
CT_ITERATIONS = 200


def least(score: Callable[[float], float], start: float, factor: float) -> tuple[float, float]:
    """Walk along the powers of a factor while a score falls. Return the argument and the score."""
    along, place = cache(lambda n: score(start * factor**n)), 0
    for step in (1, -1):
        while along(place + step) < along(place):
            place += step
    return start * factor**place, along(place)


def on_photographs(layer: tvlayers.Analysis, folder: Path) -> None:
    clean = [images.as_float(photo.pixels) for photo in images.read_folder(folder, 1)]
    noisy = [x + SIGMA * torch.randn_like(x) for x in clean]

    def mean_psnr(denoise: Callable[[Tensor], Tensor]) -> float:
        return statistics.fmean(map(psnr, map(denoise, noisy), clean))

    lam, loss = least(lambda lam: -mean_psnr(tvlayers.ROF(lam, tol=1e-5)), 0.07, 2 ** (1 / 16))
    print(f"ROF with lam={lam:.3g}: {-loss:.2f} dB")
    print(f"the filters: {mean_psnr(layer.replace(tol=1e-5)):.2f} dB")


def on_scan(layer: tvlayers.Analysis, path: Path, every: int = 6) -> None:
    """Reconstruct from some of the views, and compare the slice's projections with the others."""
    sinogram, angles = tooth.read(path, binning=2)
    whole = iradon(sinogram, angles)
    white = np.quantile(whole, 0.999)  # the filters were learned for a white of one
    used, sinogram = np.arange(len(angles)) % every == 0, sinogram / white
    y, others = torch.tensor(sinogram[:, used]).float(), sinogram[:, ~used]
    seen, unseen = (tooth.projector(len(sinogram), angles[each]) for each in (used, ~used))
    options = {"bounds": (0, None), "iterations": CT_ITERATIONS}
    # Each comes with the factor on its weight from which the search starts.
    models = {
        "ROF": (tvlayers.ROF(1.0).replace(**options), 2.0),
        "the filters": (layer.replace(**options), 32.0),
    }
    for name, (model, start) in models.items():

        def error(factor: float, model: tvlayers.Layer = model) -> float:
            u = model(y, operator=seen, lam=factor * model.lam)
            return float(
                np.linalg.norm(unseen.forward(u.numpy()) - others) / np.linalg.norm(others)
            )

        factor, off = least(error, start, 2.0)
        print(f"{name}, with {factor:g} times its weight: {off:.2%} off the other views")


def draw(layer: tvlayers.Analysis, path: Path) -> None:
    """Show the filters, with the heaviest first, and what they and ROF make of a photograph."""
    bank = layer.transform
    taps = bank.taps()[
        (bank.log_sizes.flatten() + layer.log_lam.flatten()).argsort(descending=True)
    ]
    taps = 0.5 + taps / taps.abs().amax(1, keepdim=True) / 2
    columns = math.ceil(math.sqrt(len(taps)))
    grid = make_grid(taps.view(-1, 1, bank.side, bank.side), columns, padding=1)[0]
    noisy = torch.tensor(skimage.data.camera()[60:220, 160:320] / 255).float()
    noisy += SIGMA * torch.randn_like(noisy)
    panels = {"the filters": grid.kron(torch.ones(8, 8)), "noisy": noisy}
    panels |= {"ROF": tvlayers.ROF(0.07)(noisy), "with the filters": layer(noisy)}
    drawing.save(drawing.images(panels), path)


@torch.no_grad()
def main(args: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("checkpoint", type=Path, help="of a run of configs/filters.yaml")
    parser.add_argument("--photographs", type=Path, help="a folder of clean images")
    parser.add_argument("--scan", type=Path, help="a CT scan, as examples.tooth takes it")
    parser.add_argument("--picture", type=Path, help="where to draw the filters")
    given = parser.parse_args(args)
    jobs: dict[Callable[..., None], Path | None]
    jobs = {on_photographs: given.photographs, on_scan: given.scan, draw: given.picture}
    if not any(jobs.values()):
        parser.error("give --photographs, --scan or --picture")
    for path in filter(None, (given.checkpoint, given.photographs, given.scan)):
        if not path.exists():
            parser.error(f"there is no {path}")
    layer = Filters.trained_layer(given.checkpoint)
    for job, path in jobs.items():
        if path:
            torch.manual_seed(0)
            job(layer, path)


if __name__ == "__main__":
    main()
