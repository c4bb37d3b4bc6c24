"""Tries weights on a sample of the data, in units in which the noise is always the same."""

import math
from collections.abc import Mapping
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._layer.layer import Layer
from .._layer.weights import PerAxis, Weight
from .windows import scattered

NOISE = 0.1  # the noise level that the layers' defaults are made for
# By the number of axes: a side, and the margin that is not scored.
_TILES = {1: (4096, 128), 2: (64, 4), 3: (24, 2), 4: (12, 1)}
_LEAST_TILES = 8
_MOST_SEARCHED = 2**23  # values, when looking for tiles that are not blank
_LEAST_PROBED = 2**14  # smaller data is probed several times over
_PROBE_STEP = 0.1 * NOISE
_PROBE_SEED = 0x7E57ED  # not a seed that the noise itself may have been drawn from
_FLOAT32_REACH = 1e3 * NOISE
_IN_UNITS_OF_F = ("huber", "eps")


class Trial:
    """Its figures are means over the pixels that are not blank, over the noise's variance."""

    def __init__(self, layer: Layer, f: Tensor, known: Tensor, sigma: float, budget: int) -> None:
        """f has the shape (batch, channels, *spatial). About `budget` of its values are used."""
        self.unit = sigma / NOISE
        self._layer = _searching(layer, self.unit).to(f.device)
        tiles, scored = _sample(f, known, budget)
        self.is_blank = not scored.any()
        self._scored = scored.to(f.device)
        tiles = (tiles - tiles.mean(tuple(range(2, f.ndim)), keepdim=True)) / self.unit
        wide = tiles.abs().max() > _FLOAT32_REACH and f.device.type != "mps"
        self._f = tiles.to(f.device, torch.float64 if wide else torch.float32)

        repeats = math.ceil(_LEAST_PROBED / tiles.numel())
        signs = np.random.default_rng(_PROBE_SEED).choice([-1.0, 1.0], (repeats, *tiles.shape))
        self._probe = torch.from_numpy(signs).to(self._f)

    def variance(self) -> float:
        """The residual of a flat result, which no weight exceeds."""
        return self._mean(self._f.square()) / NOISE**2

    def residual(self, weights: Mapping[str, Weight | PerAxis]) -> float:
        return self._mean((self._layer(self._f, **weights) - self._f).square()) / NOISE**2

    def risk(self, weights: Mapping[str, Weight | PerAxis]) -> float:
        """Stein's estimate of the squared error, with the divergence from a finite difference."""
        inputs = torch.cat([self._f[None], self._f + _PROBE_STEP * self._probe])
        outputs = self._layer(inputs, **weights)
        divergence = self._mean(self._probe * (outputs[1:] - outputs[0])) / _PROBE_STEP
        return self._mean((outputs[0] - self._f).square()) / NOISE**2 + 2 * divergence - 1

    def _mean(self, values: Tensor) -> float:
        return float(values.masked_select(self._scored).mean())


def _searching(layer: Layer, unit: float) -> Layer:
    keywords = layer._model.keywords
    changes = {name: keywords[name] / unit for name in _IN_UNITS_OF_F if name in keywords}
    if not layer.options.iterations:
        changes["tol"] = None  # the default call is close enough to choose weights by
    return layer.replace(learnable=False, **changes)


def _sample(f: Tensor, known: Tensor, budget: int) -> tuple[Tensor, Tensor]:
    """Tiles, and which of their pixels count: the known that are not blank or near a cut edge."""
    if f.numel() <= budget:
        return f.cpu().double(), _varies(f.cpu()) & known.cpu()
    spatial = f.shape[2:]
    side, margin = _TILES[max(1, sum(n > 1 for n in spatial))]
    sides = [side if n > 2 * side else n for n in spatial]
    inner = [slice(margin, -margin) if n > 2 * side else slice(None) for n in spatial]
    size = f.shape[1] * math.prod(sides)
    count = max(budget // size, _LEAST_TILES)
    for drawn in (count, max(count, _MOST_SEARCHED // size)):
        tiles = scattered(f, sides, drawn)
        scored = torch.zeros_like(tiles, dtype=torch.bool)
        scored[..., *inner] = (_varies(tiles) & scattered(known, sides, drawn).bool())[..., *inner]
        (useful,) = scored.flatten(1).any(1).nonzero(as_tuple=True)
        if 2 * len(useful) >= len(tiles):
            break
    kept = useful[:: math.ceil(len(useful) / count)] if len(useful) else slice(1)
    return tiles[kept], scored[kept]


def _varies(f: Tensor) -> Tensor:
    """False in blank areas, such as a masked background, which hold no noise to account for."""
    moves = [(shift, axis) for axis in range(2, f.ndim) for shift in (-2, -1, 1, 2)]
    near_change = reduce(torch.logical_or, (f != f.roll(*move) for move in moves))
    return reduce(torch.logical_and, (near_change.roll(*move) for move in moves), near_change)
