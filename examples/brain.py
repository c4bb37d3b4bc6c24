"""Reconstructs a real brain from undersampled k-space of several coils, with a derived adjoint.

The data are `data/cartesian_ksp.npy` in github.com/mikgroup/sigpy-mri-tutorial, under that
repository's BSD licence. Any complex array of shape (coils, rows, columns) will do, with the origin
in the middle, a fully sampled centre, and zeros where nothing was measured.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import tvlayers

from . import drawing

CALIBRATION = 20  # the side of the fully sampled centre


def to_image(kspace: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.ifft2(kspace, norm="ortho"), (-2, -1))


def sensitivities(kspace: Tensor) -> Tensor:
    """Divide each coil's blurred image by their root sum of squares."""
    waves = (torch.fft.fftfreq(n, 1 / n) / CALIBRATION for n in kspace.shape[-2:])
    rows, columns = ((torch.pi * k).cos().square() * (k.abs() < 0.5) for k in waves)
    blurred = to_image(kspace * rows[:, None] * columns)
    return blurred / torch.linalg.vector_norm(blurred, dim=0)


def scanner(maps: Tensor, sampled: Tensor) -> tvlayers.Operator:
    return tvlayers.Operator(
        lambda u: sampled * torch.fft.fft2(torch.fft.ifftshift(maps * u, (-2, -1)), norm="ortho"),
        shape=(1, *sampled.shape),
        dtype=torch.complex64,
    )


def reconstructions(centred: np.ndarray, lam: float) -> Figure:
    y = torch.fft.ifftshift(torch.from_numpy(centred.astype(np.complex64)), (-2, -1))
    operator = scanner(sensitivities(y), (y != 0).any(0))
    y = y / operator.adjoint(y).abs().max()
    images = {
        "the adjoint": operator.adjoint(y),
        "ROF": tvlayers.ROF(lam)(y, operator=operator),
        "TGV": tvlayers.TGV(lam, 2 * lam)(y, operator=operator),
    }
    white = images["TGV"].abs().quantile(0.995)
    return drawing.images({name: u[0].abs() / white for name, u in images.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kspace", type=Path, help="the .npy file")
    parser.add_argument("picture", type=Path, nargs="?", default=Path("brain.webp"))
    parser.add_argument("--lam", type=float, default=0.003, help="for an adjoint whose peak is 1")
    given = parser.parse_args()
    if not given.kspace.is_file():
        parser.error(f"{given.kspace} is no file")
    kspace = np.load(given.kspace)
    if kspace.ndim != 3 or not np.iscomplexobj(kspace):
        parser.error(f"{given.kspace} holds {kspace.dtype} of shape {kspace.shape}, not k-space")
    drawing.save(reconstructions(kspace, given.lam), given.picture)


if __name__ == "__main__":
    main()
