"""Small problems that are unlike a photograph, with what the exact solver needs for them."""

from typing import NamedTuple

import numpy as np
import skimage.data
import torch
from scipy import ndimage

from tests import exact
from tests.cases import layer, times

SIDE = 20


class Hard(NamedTuple):
    f: np.ndarray
    factor: float | np.ndarray = 1.0  # on the model's default weights
    fidelity: str = "l2"
    given: dict | None = None  # a mask or a kernel

    def arguments(self, model):
        return times(model, self.factor) | (self.given or {})

    def solved(self, model, dtype=torch.float32, **options):
        call = {n: torch.tensor(x, dtype=dtype) for n, x in self.arguments(model).items()}
        made = layer(model, fidelity=self.fidelity, **options)
        return made.solve(torch.tensor(self.f, dtype=dtype), **call)

    def relative_error(self, model, u):
        """In a hole, f is taken to be the nearest value that is known."""
        best = exact.minimise(model, self.f[None], fidelity=self.fidelity, **self.arguments(model))
        start = self.f
        if "mask" in (self.given or {}):
            unknown = self.given["mask"] == 0
            start = start[tuple(ndimage.distance_transform_edt(unknown, return_indices=True)[1])]
        return np.linalg.norm(u.numpy() - best[0][0]) / np.linalg.norm(start - best[0][0])


def problems(seed=0):
    random, shape = np.random.default_rng(seed), (SIDE, SIDE)
    row, column = random.integers(60, 200, 2)
    photo = skimage.data.camera()[row::9, column::9][:SIDE, :SIDE] / 255
    noisy = photo + random.normal(0, 0.1, shape)
    points = np.zeros(shape)
    points[tuple(random.integers(2, SIDE - 2, (2, 3)))] = 0.9, 0.4, 0.05
    blur = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256
    spread = ndimage.convolve(points, blur, mode="wrap")
    flat = ndimage.morphological_gradient(photo, 2) < 0.12
    impulses = np.where(random.random(shape) < 0.25, random.random(shape), photo)
    return {
        "activations": Hard(ndimage.uniform_filter(random.normal(0, 6, shape), 3).clip(0)),
        "hot pixels": Hard(points),
        "weights that vanish on edges": Hard(noisy, 20.0 * flat),
        "sparse depth": Hard(photo, 0.05, given={"mask": 1.0 * (random.random(shape) < 0.08)}),
        "impulses": Hard(impulses, 8.0, "l1"),
        "counts over decades": Hard(1.0 * random.poisson(10 ** (3.5 * photo)), 1.0, "poisson"),
        "dark counts": Hard(1.0 * random.poisson(0.7 * photo), 8.0, "poisson"),
        "stars": Hard(1.0 * random.poisson(3 + 30_000 * spread), 1.0, "poisson"),
        "faint prior under a blur": Hard(
            ndimage.convolve(photo, blur, mode="wrap") + random.normal(0, 0.003, shape),
            0.005,
            given={"kernel": blur},
        ),
    }
