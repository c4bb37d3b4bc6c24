"""Reconstructs a slice of a real CT scan from a sixth of its views, with scikit-image's projector.

The scan is TomoPy's tooth, `source/tomopy/data/tooth.h5` in github.com/tomopy/tomopy, under
TomoPy's licence. Any parallel-beam scan in the Data Exchange format will do, in degrees.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import ndimage
from skimage.transform import iradon, radon

import tvlayers

from . import drawing


def read(path: Path, binning: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle slice's sinogram, of shape (detectors, views), and its angles."""
    with h5py.File(path, "r") as file:
        row = file["exchange/data"].shape[1] // 2
        counts, flats, darks = (
            file[f"exchange/{name}"][:, row].astype(np.float32)
            for name in ("data", "data_white", "data_dark")
        )
        angles = file["exchange/theta"][:]
    dark = darks.mean(0)
    sinogram = -np.log(((counts - dark) / (flats.mean(0) - dark)).clip(1e-6)).T
    size = len(sinogram) // binning
    return centred(sinogram[: size * binning].reshape(size, binning, -1).mean(1), angles), angles


def centred(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Move the axis of rotation to the middle. The centre of mass circles round it."""
    mass_centres = np.arange(len(sinogram)) @ sinogram / sinogram.sum(0)
    turn = np.radians(angles)
    waves = np.stack([np.ones_like(turn), np.cos(turn), np.sin(turn)], 1)
    axis = np.linalg.lstsq(waves, mass_centres, rcond=None)[0][0]
    return ndimage.shift(sinogram, (len(sinogram) // 2 - axis, 0), order=1, mode="nearest")


def projector(size: int, angles: np.ndarray) -> tvlayers.Operator:
    inside = iradon(np.ones((size, 1)), filter_name=None) > 0  # the field of view
    return tvlayers.Operator(
        lambda u: radon(inside * u, angles),
        lambda y: iradon(y, angles, filter_name=None),
        exact=False,
        preconditioner="row_sums",
    )


def reconstructions(sinogram: np.ndarray, angles: np.ndarray, every: int, lam: float) -> Figure:
    """Each title tells how far the image's projections are from the views that were left out."""
    size, used = len(sinogram), np.arange(len(angles)) % every == 0
    y, unseen = sinogram[:, used], sinogram[:, ~used]
    operator = projector(size, angles[used])
    images = {
        f"FBP, {used.sum()} views": iradon(y, angles[used]),
        f"ROF, {used.sum()} views": tvlayers.functional.rof(
            y, lam, operator=operator, bounds=(0, None), iterations=150
        ),
    }
    panels = {}
    for name, u in images.items():
        error = np.linalg.norm(projector(size, angles[~used]).forward(u) - unseen)
        panels[f"{name}: {error / np.linalg.norm(unseen):.1%} off"] = u
    panels[f"FBP, all {len(angles)} views"] = whole = iradon(sinogram, angles)
    white, middle = np.quantile(whole, 0.999), slice(size // 6, -size // 6)
    return drawing.images({n: torch.tensor(u[middle, middle] / white) for n, u in panels.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="the HDF5 file")
    parser.add_argument("picture", type=Path, nargs="?", default=Path("tooth.webp"))
    parser.add_argument("--lam", type=float, default=0.03)
    given = parser.parse_args()
    if not given.scan.is_file():
        parser.error(f"{given.scan} is no file")
    drawing.save(reconstructions(*read(given.scan, binning=2), 6, given.lam), given.picture)


if __name__ == "__main__":
    main()
