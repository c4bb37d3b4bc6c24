"""Tries weights on a sample of the data, in units in which the noise is always the same."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._layer.layer import Layer
from .._layer.weights import PerAxis, Weight
from .noise import Noise
from .tiles import sample

NOISE = 0.1  # the noise level that the layers' defaults are made for
_LEAST_PROBED = 2**14  # smaller data is probed several times over
# The probe's size, over the noise's. A short step measures the derivative, which is exact for
# Gaussian noise. Counts move by whole steps and speckle has long tails, so they need a longer one.
_SHORT_STEP, _LONG_STEP = 0.1, 0.2
_PROBE_SEED = 0x7E57ED  # not a seed that the noise itself may have been drawn from
_FLOAT32_REACH = 1e3 * NOISE
_IN_UNITS_OF_F = ("huber", "eps")


class Pixels(NamedTuple):
    """What is known of each pixel. All have the shape (batch, channels, *spatial)."""

    f: Tensor
    sigma: Tensor
    known: Tensor  # where it is false, f is a smooth filling
    profile: Tensor | None = None  # a factor on every weight


class Trial:
    """Its figures are means over the pixels that are not blank, over the noise's variance."""

    def __init__(self, layer: Layer, pixels: Pixels, noise: Noise, budget: int) -> None:
        """About `budget` of the values are used."""
        device = pixels.f.device
        cut, scored = sample(pixels.f, pixels.known, budget)
        tiles, sigma = cut(pixels.f), cut(pixels.sigma)
        self.is_blank = not sigma[scored].any()
        if self.is_blank:
            return
        self.sigma = float(sigma[scored].square().mean().sqrt())
        self.unit = self.sigma / NOISE
        self._layer = _searching(layer, self.unit).to(device)
        self._scored = scored.to(device)
        centre = tiles.mean(tuple(range(2, tiles.ndim)), keepdim=True)
        self._variance = float((tiles - centre)[scored].square().mean()) / self.sigma**2
        tiles = (tiles if layer.options.bounds else tiles - centre) / self.unit
        wide = tiles.abs().max() > _FLOAT32_REACH and device.type != "mps"
        self._f = tiles.to(device, torch.float64 if wide else torch.float32)
        self._profile = None if pixels.profile is None else cut(pixels.profile).to(self._f)

        repeats = math.ceil(_LEAST_PROBED / tiles.numel())
        signs = np.random.default_rng(_PROBE_SEED).choice([-1.0, 1.0], (repeats, *tiles.shape))
        probe = torch.from_numpy(noise.correlation.imposed_on(signs)) * (sigma / self.sigma)
        self._probe = probe.to(self._f)
        self._step = NOISE * (_SHORT_STEP if noise.is_additive else _LONG_STEP)

    def variance(self) -> float:
        """The residual of a flat result, which no weight exceeds."""
        return self._variance

    def residual(self, weights: Mapping[str, Weight | PerAxis]) -> float:
        return self._mean((self._solved(self._f, weights) - self._f).square()) / NOISE**2

    def risk(self, weights: Mapping[str, Weight | PerAxis]) -> float:
        """Stein's estimate of the squared error, with the divergence from a finite difference."""
        inputs = torch.cat([self._f[None], self._f + self._step * self._probe])
        outputs = self._solved(inputs, weights)
        divergence = self._mean(self._probe * (outputs[1:] - outputs[0])) / self._step
        return self._mean((outputs[0] - self._f).square()) / NOISE**2 + 2 * divergence - 1

    def _solved(self, f: Tensor, weights: Mapping[str, Any]) -> Tensor:
        if self._profile is not None:
            profile = self._profile[(None,) * (f.ndim - self._f.ndim)]
            weights = {name: weight * profile for name, weight in weights.items()}
        return self._layer(f, **weights)

    def _mean(self, values: Tensor) -> float:
        return float(values.masked_select(self._scored).mean())


def _searching(layer: Layer, unit: float) -> Layer:
    keywords = layer._model.keywords
    changes = {name: keywords[name] / unit for name in _IN_UNITS_OF_F if name in keywords}
    if bounds := layer.options.bounds:
        changes["bounds"] = [side and side / unit for side in bounds]
    if not layer.options.iterations:
        changes["tol"] = None  # the default call is close enough to choose weights by
    return layer.replace(learnable=False, **changes)
