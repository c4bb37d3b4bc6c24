"""Compares `tune` with the best weights found with the clean image, on a folder of grey PNGs."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import tvlayers

from .best_weights import best
from .formulas import psnr
from .scenes import noisy

COLUMNS = "best", "SURE", "SURE, σ estimated", "discrepancy"


def compare(model: str, clean: Tensor, sigma: float, seed: int) -> list[float]:
    f, layer = noisy(clean, sigma, seed), getattr(tvlayers, model)()
    tuned = [tvlayers.tune(layer, f, *how) for how in ([sigma], [], [sigma, "discrepancy"])]
    ideal = best(tuned[0], f, partial(psnr, clean=clean))
    return [psnr(each(f), clean) for each in (ideal, *tuned)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", default=["ROF", "TGV"])
    parser.add_argument("--sigmas", nargs="+", type=float, default=[15, 25], help="of 255")
    arguments = parser.parse_args()
    pictures = [Image.open(path) for path in sorted(arguments.folder.glob("*.[pP][nN][gG]"))]
    if not pictures or any(picture.mode != "L" for picture in pictures):
        parser.error(f"{arguments.folder} must hold 8-bit grey PNG files, and no other PNG files")
    cleans = [torch.from_numpy(np.array(picture)) / 255 for picture in pictures]

    print("| model | σ |", " | ".join(COLUMNS), "|\n|" + " --- |" * (2 + len(COLUMNS)))
    for model in arguments.models:
        for sigma in arguments.sigmas:
            scores = np.array([compare(model, c, sigma / 255, i) for i, c in enumerate(cleans)])
            losses = (scores[:, :1] - scores[:, 1:]).T
            cells = [f"{loss.mean():.3f} ({loss.max():.2f})" for loss in losses]
            print(f"| {model} | {sigma:g} | {scores[:, 0].mean():.2f} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
