"""The data that is denoised: scikit-image's photographs and two seeded synthetic sets."""

from collections.abc import Sequence

import numpy as np
import skimage.data
import torch
from torch import Tensor
from torch.nn.functional import batch_norm, conv2d, interpolate

SIGMA = 0.1


def noisy(clean: Tensor) -> Tensor:
    noise = np.random.default_rng(0).standard_normal(tuple(clean.shape), dtype=np.float32)
    return clean + SIGMA * torch.from_numpy(noise)


def camera(side: int) -> Tensor:
    return resized(skimage.data.camera()[None], side)


def astronaut(side: int) -> Tensor:
    return resized(skimage.data.astronaut().transpose(2, 0, 1), side)


def patches(shape: Sequence[int]) -> Tensor:
    """Noisy square tiles of the camera image, as many as fill the shape."""
    count, side = shape[0] * shape[1], shape[2]
    whole = camera(max(512, side))[0, 0]
    tiles = whole.unfold(0, side, side).unfold(1, side, side).reshape(-1, side, side)
    return noisy(tiles[torch.arange(count) % len(tiles)].reshape(*shape))


def feature_maps(shape: Sequence[int]) -> Tensor:
    """Tiles of the astronaut after a random convolution, a normalisation and a ReLU."""
    side = shape[2]
    tiles = astronaut(8 * side)[0].unfold(1, side, side).unfold(2, side, side).flatten(1, 2)
    tiles = tiles.transpose(0, 1)[torch.arange(shape[0]) * 11 % 64]
    filters = np.random.default_rng(3).standard_normal((shape[1], 3, 3, 3), dtype=np.float32)
    return batch_norm(
        conv2d(tiles, torch.from_numpy(filters), padding=1), None, None, training=True
    ).relu()


def volume(side: int) -> Tensor:
    """Overlapping balls of different brightness on a shaded background."""
    random = np.random.default_rng(1)
    z, y, x = np.ogrid[0 : 1 : side * 1j, 0 : 1 : side * 1j, 0 : 1 : side * 1j]
    voxels = 0.2 + 0.1 * (x + y + z)
    for a, b, c, size, brightness in random.random((24, 5)):
        inside = (z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 < (0.05 + 0.2 * size) ** 2
        voxels[inside] = brightness
    return torch.from_numpy(voxels).float()[None, None]


def signals(count: int, length: int) -> Tensor:
    """Sixteen constant stretches each, of random length and height."""
    random = np.random.default_rng(2)
    jumps = np.sort(random.integers(length, size=(count, 15)))
    stretch = (np.arange(length)[:, None] >= jumps[:, None]).sum(-1)
    heights = np.take_along_axis(random.random((count, 16)), stretch, 1)
    return torch.from_numpy(heights).float()[:, None]


def resized(pixels: np.ndarray, side: int) -> Tensor:
    image = torch.from_numpy(np.ascontiguousarray(pixels))[None] / 255
    return interpolate(image, (side, side), mode="area").contiguous()
