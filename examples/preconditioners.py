"""Prints how far ROF is from its minimiser, with and without a preconditioner, for a few scans."""

from dataclasses import replace

import finufft
import numpy as np
import torch
from deepinv.physics import Tomography
from skimage import data, transform
from torch import Tensor

import tvlayers

Scan = tuple[tvlayers.Operator, Tensor, float]  # with the phantom's measurement, and a weight
COUNTS = 30, 100, 300


def measured(operator: tvlayers.Operator, size: int, noise: float) -> Tensor:
    phantom = torch.tensor(transform.resize(data.shepp_logan_phantom(), (size, size))).float()
    y = torch.as_tensor(operator.forward(phantom[None, None]))
    return y + noise * torch.randn(y.shape, dtype=y.dtype, generator=torch.manual_seed(0))


def radial_mri(size: int) -> Scan:
    """One coil and size / 2 spokes. The density compensation is the distance from the centre."""
    radii = np.linspace(-np.pi, np.pi, 2 * size, endpoint=False)
    k = np.outer(np.exp(1j * np.linspace(0, np.pi, size // 2, endpoint=False)), radii).ravel()
    at = k.real.astype(np.float32), k.imag.astype(np.float32)
    operator = tvlayers.Operator(
        lambda u: finufft.nufft2d2(*at, np.asarray(u, np.complex64)[0], eps=1e-5) / size,
        lambda y: finufft.nufft2d1(*at, y, (size, size), eps=1e-5)[None] / size,
        preconditioner=np.abs(k).clip(np.pi / size / 4),
    )
    return operator, measured(operator, size, 0.01), 0.005


def tomography(size: int, attenuation: float = 0.0) -> Scan:
    """Parallel beams from size / 4 views. As in PET, a long ray may lose most of its signal."""
    physics = Tomography(size // 4, size, normalize=False)
    kept = (-attenuation / size * physics.A(torch.ones(1, 1, size, size))).exp()
    operator = tvlayers.Operator(
        lambda u: kept * physics.A(u), shape=(1, size, size), preconditioner="row_sums"
    )
    typical = float(kept.median())
    return operator, measured(operator, size, 0.1 * typical), 0.3 * typical**2


def relative_errors(scan: Scan, reference: int = 2000) -> dict[str, list[float]]:
    """Return the distances from a long solve, relative to its norm. All steps adapt."""
    operator, y, lam = scan
    minimiser = tvlayers.ROF(lam, iterations=reference)(y, operator=operator)

    def relative_error(operator: tvlayers.Operator, count: int) -> float:
        u = tvlayers.ROF(lam, iterations=count, solver="adaptive")(y, operator=operator)
        return float((u - minimiser).norm() / minimiser.norm())

    operators = {"without": replace(operator, preconditioner=None), "with": operator}
    return {
        name: [relative_error(each, count) for count in COUNTS] for name, each in operators.items()
    }


if __name__ == "__main__":
    scans = {"radial MRI": radial_mri(128), "CT": tomography(64), "attenuated": tomography(64, 3)}
    for name, scan in scans.items():
        for kind, found in relative_errors(scan).items():
            print(f"| {name} | {kind} | {' | '.join(f'{x:.2%}' for x in found)} |")
