"""Deconvolves a fluorescent bead with the command, and draws it before and after.

FOLDER holds `data.tif` and its point-spread function `kernel.tif`, each of 64³ voxels. They are in
https://github.com/hammerlab/flowdec, under python/flowdec/datasets/bead-25pct, and appear to be the
bead of EPFL's Biomedical Imaging Group at a quarter of its resolution.
"""

import argparse
from pathlib import Path

import tifffile
import torch
from matplotlib.figure import Figure
from torch import Tensor

from tvlayers._cli import main as tvlayers

from . import drawing

BACKGROUND = 200  # just below the darkest voxel
OPTIONS = (
    f"--dims 3 --fidelity poisson --background {BACKGROUND} --bounds 0,inf "
    "--lam 0.0005 --iterations 250"
)


def sections(volumes: dict[str, Tensor]) -> Figure:
    """Cuts through the centre, across and along the optical axis, each scaled to its peak."""
    first = next(iter(volumes.values()))
    centre = (first > first.max() / 2).nonzero().float().mean(0).round().int().tolist()
    z, y, x = (slice(max(middle - 16, 0), middle + 16) for middle in centre)
    cuts = {"across": (centre[0], y, x), "along": (z, centre[1], x)}
    return drawing.images(
        {
            f"{name}, {side} the axis": volume[cut] / volume[cut].max()
            for side, cut in cuts.items()
            for name, volume in volumes.items()
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--output", type=Path, default=Path("bead.tif"), help="the sharp volume")
    parser.add_argument("--picture", type=Path, default=Path("bead.webp"))
    arguments = parser.parse_args()
    source, kernel = (str(arguments.folder / name) for name in ("data.tif", "kernel.tif"))
    output = str(arguments.output)
    if status := tvlayers(["deblur", source, output, "--kernel", kernel, *OPTIONS.split()]):
        raise SystemExit(status)
    before, after = (torch.from_numpy(tifffile.imread(path)).float() for path in (source, output))
    volumes = {"measured": before - BACKGROUND, "deconvolved": after}
    drawing.save(sections(volumes), arguments.picture)


if __name__ == "__main__":
    main()
