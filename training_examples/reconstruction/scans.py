"""Simulated MRI and CT scans of random phantoms, by deepinv's operators."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from training_examples.common.errors import require_positive
from training_examples.common.sampling import Drawn, Sample, evaluation_loader

_COUNTS = {"val": 8, "test": 32}


class Scans(Drawn):
    """Every training sample is a new phantom; those for scoring are fixed, and never trained on.

    A sample has ``clean``, ``measured`` and ``plain``, the reconstruction without a prior.

    Args:
        size: Side of the images.
        batch_size: Scans per step and process.
        steps_per_epoch: Steps between validations and checkpoints.
    """

    channels: int
    physics: Any

    def __init__(self, size: int = 64, batch_size: int = 2, steps_per_epoch: int = 100):
        super().__init__()
        require_positive("data", size=size, batch_size=batch_size, steps_per_epoch=steps_per_epoch)
        self.size, self.batch_size, self.steps_per_epoch = size, batch_size, steps_per_epoch
        self.seed = torch.initial_seed()

    def scored(self, split: str) -> DataLoader[Sample]:
        return evaluation_loader(self.draw, _COUNTS[split], split, batch_size=4)


class MRI(Scans):
    """Cartesian multi-coil MRI. Images hold their real and imaginary parts as two channels.

    Args:
        coils: Receiver coils round the object.
        acceleration: Outside the centre of k-space, one line in so many is measured.
        sigma: Of the noise in each part of k-space; images run to about 1.
    """

    channels = 2

    def __init__(self, coils: int = 4, acceleration: int = 5, sigma: float = 0.03, **sizes: Any):
        from deepinv.physics import GaussianNoise, MultiCoilMRI

        super().__init__(**sizes)
        require_positive("data", coils=coils, acceleration=acceleration, sigma=sigma)
        line = torch.arange(self.size) - self.size // 2
        mask = ((line % acceleration == 0) | (line.abs() <= self.size / 25)).float()
        angles = torch.arange(coils).reshape(-1, 1, 1) * (2 * math.pi / coils)
        towards = _plane(self.size) * torch.exp(-1j * angles)
        maps = torch.exp(towards.real + 1j * (angles + towards.imag))
        maps = maps / torch.linalg.vector_norm(maps, dim=0)
        self.physics = MultiCoilMRI(mask.expand(self.size, -1), maps[None], maps.shape[1:])
        self.noise = GaussianNoise(sigma)

    def draw(self, number: int) -> Sample:
        phase = (_plane(self.size) * torch.randn((), dtype=torch.complex64)).real
        image = torch.polar(phantom(self.size), phase + 2 * math.pi * torch.rand(()))
        clean = torch.stack([image.real, image.imag])
        measured = self.noise(self.physics.A(clean[None])) * self.physics.mask[:, :, None]
        return {
            "clean": clean,
            "measured": measured[0],
            "plain": self.physics.A_adjoint(measured)[0],
        }


class CT(Scans):
    """Parallel-beam tomography, with Poisson counts whose means are the line integrals.

    Args:
        views: Angles, spread over half a turn.
        dose: The mean count of a ray that crosses the whole image at a density of 1.
    """

    channels = 1

    def __init__(self, views: int = 16, dose: float = 300.0, **sizes: Any):
        from deepinv.physics import Tomography

        super().__init__(**sizes)
        require_positive("data", views=views, dose=dose)
        self.physics = Tomography(views, self.size, circle=True, normalize=False)
        self.gain = dose / self.size

    def draw(self, number: int) -> Sample:
        clean = phantom(self.size)[None]
        measured = torch.poisson(self.gain * self.physics.A(clean[None])) / self.gain
        return {"clean": clean, "measured": measured[0], "plain": self.physics.fbp(measured)[0]}


def phantom(size: int) -> Tensor:
    """Shaded ellipses inside a large one, with values in [0, 1]."""
    plane = _plane(size)

    def ellipse(centre: Tensor, least: float, most: float) -> Tensor:
        local = (plane - centre) * torch.exp(1j * math.pi * torch.rand(()))
        long, short = least + (most - least) * torch.rand(2)
        depth = (1 - torch.hypot(local.real / long, local.imag / short)) * min(long, short)
        return (depth * size / 2 + 0.5).clamp(0, 1)  # the share of each pixel that it covers

    def shade() -> Tensor:
        slope = 0.2 * torch.randn((), dtype=torch.complex64)
        return (0.1 + 0.8 * torch.rand(()) + (plane * slope).real).clamp(0, 1)

    image = shade()
    for _ in range(10):
        centre = 0.45 * torch.randn((), dtype=torch.complex64)
        image = image.lerp(shade(), ellipse(centre, 0.06, 0.35))
    return image * ellipse(torch.zeros(()), 0.7, 0.92)


def _plane(size: int) -> Tensor:
    """Each pixel's place as a complex number, from -1 - i to 1 + i."""
    side = torch.linspace(-1, 1, size)
    return side + 1j * side[:, None]
