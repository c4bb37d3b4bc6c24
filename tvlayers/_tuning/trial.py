"""Tries weights on a sample of the data, in units in which the noise is always the same."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._layer.arguments import known_means
from .._layer.layer import Layer
from .._layer.minimise import seen
from .._layer.options import data_term_of
from .._layer.statement import Data
from .._linops.adapters import measurement_of
from .noise import Noise
from .observation import ObservedData
from .tiles import sample

NOISE = 0.1  # the noise level that the layers' defaults are made for
_GUESSED_NOISE = 0.03  # of the data's root mean square, where its level is unknown
_LEAST_PROBED = 2**14  # smaller data is probed several times over, if solves are cheap
# The probe's size, over the noise's. A short step measures the derivative, which is exact for
# Gaussian noise. Counts move by whole steps and speckle has long tails, so they take a longer one.
_SHORT_STEP, _LONG_STEP = 0.1, 0.2
_PROBE_SEED = 0x7E57ED  # not a seed that the noise itself may have been drawn from
_FLOAT32_REACH = 1e3 * NOISE
_IN_UNITS_OF_F = ("huber", "eps")


class Trial:
    """Its figures are means over the values that are not blank, over the noise's variance.

    Attributes:
        sigma: The root mean square of the noise, or a guess. It is zero if there is none.
        unit: The factor from a weight that is tried to the one for the user's data.
        variance: The residual of a flat result, which no weight exceeds.
    """

    def __init__(
        self, layer: Layer, data: ObservedData, sigma: Tensor, noise: Noise | None, budget: int
    ) -> None:
        """Use about `budget` values. Without `noise`, the map `sigma` holds only proportions."""
        term, device, dtype = data_term_of(layer.options), data.f.device, data.f.dtype
        data, sigma, scored = sample(data, sigma, budget, are_counts=term.nonnegative)
        self._scored = (scored / scored.sum()).nan_to_num()
        self.sigma = math.sqrt(self._mean(sigma, sigma))
        if not self.sigma:
            return
        profile = sigma / self.sigma
        varying = data.f
        if data.operator is None:
            varying = varying - known_means(varying, data.trust == 0)
        if noise is None:
            self.sigma = _GUESSED_NOISE * math.sqrt(self._mean(varying, varying))
            if not self.sigma:
                return
        self.variance = self._mean(varying, varying) / self.sigma**2
        scale = self.sigma / NOISE
        self.unit = scale ** (term.degree - 1)
        self._layer = _searching(layer, scale).to(device)

        # An offset would cost digits, and makes no difference to most problems.
        shifts = data.kernel is None and not (term.nonnegative or layer.options.bounds)
        shifts = shifts and not layer._model.has_transform  # which may weigh a constant
        background = None if data.background is None else data.background / scale
        data = replace(data, f=(varying if shifts else data.f) / scale, background=background)
        if data.operator is None:
            wide = data.f.abs().max() > _FLOAT32_REACH and device.type != "mps"
            dtype = torch.float64 if wide else torch.float32
        self._data = data.each(lambda x: x.to(device, dtype if x is data.f else dtype.to_real()))
        self._kernel = None if data.kernel is None else data.kernel.to(device, dtype.to_real())

        self.is_denoising = data.is_direct and not term.nonnegative
        repeats = math.ceil(_LEAST_PROBED / data.f.numel()) if self.is_denoising else 1
        short = self.is_denoising and noise and noise.is_additive
        self._step = NOISE * (_SHORT_STEP if short else _LONG_STEP)
        probe = _probe(data.f, repeats, noise) * profile
        if term.nonnegative:
            probe = probe.maximum(-data.f / self._step * (1 - 1e-6))
        self._probe = probe.to(self._data.f)

    def residual(self, weights: Mapping[str, Any]) -> float:
        misfit = self._predicted(self._data.f, weights) - self._data.f
        return self._mean(misfit, misfit) / NOISE**2

    def residual_and_divergence(self, weights: Mapping[str, Any]) -> tuple[float, float]:
        """Also return the share of the noise that is fitted, from a finite difference."""
        f = self._data.f
        inputs = torch.cat([f[None], f + self._step * self._probe])
        if self.is_denoising:
            outputs = self._predicted(inputs, weights)
        else:  # an operator takes only its own shape
            outputs = torch.stack([self._predicted(each, weights) for each in inputs])
        misfit, change = outputs[0] - f, (outputs[1:] - outputs[0]) / self._step
        return self._mean(misfit, misfit) / NOISE**2, self._mean(self._probe, change)

    def pull(self) -> float:
        """Return how hard the noise pulls at a pixel, over its pull in denoising.

        That is the size of the data term's gradient, which a good weight roughly balances.
        """
        data, options = self._data, self._layer.options
        force = self._probe[0] * data.trust
        if data_term_of(options).nonnegative:  # near a level it is least squares over that level
            force = force * self._mean(data.f, torch.ones_like(data.f)) / self._mean(data.f, data.f)
        if data.operator is None:
            return float(self._blurred(force).square().mean().sqrt())
        operator = measurement_of(data.operator, data.f, options.dims)
        return float(operator(force, adjoint=True).abs().square().mean().sqrt())

    def _predicted(self, f: Tensor, weights: Mapping[str, Any]) -> Tensor:
        """Solve, and return the data that the result would give without noise."""
        data = self._data
        if data.profile is not None:
            profile = data.profile[(None,) * (f.ndim - data.f.ndim)]
            weights = {name: weight * profile for name, weight in weights.items()}
        given = {"mask": data.mask, "kernel": self._kernel, "background": data.background}
        call = {name: x for name, x in given.items() if x is not None} | dict(weights)
        if data.operator is not None:
            return f - self._layer.solve(f, operator=data.operator, **call).residual
        result = self._blurred(self._layer(f, **call))
        return result if data.background is None else result + data.background

    def _blurred(self, u: Tensor) -> Tensor:
        return seen(self._layer._model, Data(u, {}, kernel=self._kernel), u)

    def _mean(self, a: Tensor, b: Tensor) -> float:
        """Return the mean of a product. If that has a first axis more than f, over that too."""
        products = (a * b.conj()).real.cpu().double()
        total = torch.where(self._scored > 0, products * self._scored, 0.0).sum()
        return float(total) * self._scored.numel() / products.numel()


def _probe(f: Tensor, repeats: int, noise: Noise | None) -> Tensor:
    """Return random signs of unit variance, correlated like the noise."""
    random, shape = np.random.default_rng(_PROBE_SEED), (repeats, *f.shape)
    signs = random.choice([-1.0, 1.0], shape)
    probe = torch.from_numpy(noise.correlation.imposed_on(signs) if noise else signs)
    if not f.is_complex():
        return probe
    # Real measurements may lie among the complex ones.
    imaginary = torch.from_numpy(random.choice([-1.0, 1.0], shape)) * (f.imag != 0)
    return torch.complex(probe, imaginary).sgn()


def _searching(layer: Layer, scale: float) -> Layer:
    keywords = layer._model.keywords
    changes = {name: keywords[name] / scale for name in _IN_UNITS_OF_F if name in keywords}
    if bounds := layer.options.bounds:
        changes["bounds"] = [side and side / scale for side in bounds]
    if not layer.options.iterations:
        changes["tol"] = None  # the default call is close enough to choose weights by
    return layer.replace(learnable=False, **changes)
