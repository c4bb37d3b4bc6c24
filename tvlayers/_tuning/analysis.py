"""What `tune` has to know of the transform K of an `Analysis` layer."""

import math

import torch
from torch import Tensor

from .._layer.sites import image_side
from .._linops.adapters import measurement_of
from .._linops.linear_map import LinearMap
from .._linops.transforms import transform_of
from .._public import Analysis
from .._support.tensors import probe
from .observation import ObservedData


@torch.no_grad()
def weight_factor(layer: Analysis, data: ObservedData) -> float:
    """Return how much larger a weight must be to do with K what it does with the gradient."""
    transform = _on_images(layer, data)
    noise = probe(transform.domain.blank(), seed=0)
    gain = float(transform(noise).norm() / noise.norm())
    return math.sqrt(2 * layer.options.dims) / gain if gain else 1.0


@torch.no_grad()
def noise_level(layer: Analysis, data: ObservedData) -> float:
    """Estimate white noise by the median of |Kf|, where Ku is sparse (Donoho and Johnstone 1994).

    Rows that are zero, or that read a value which the mask hides, are left out.
    """
    transform = _on_images(layer, data)
    of_data = transform(data.signal().to(transform.domain.working_dtype))
    of_noise = transform(probe(transform.domain.blank(), seed=0))
    counted = of_data.isfinite() & (of_noise != 0)
    if not counted.any():
        raise ValueError("the mask leaves nothing to estimate the noise from: give sigma")
    return _median(of_data[counted]) / _median(of_noise[counted])


def _median(x: Tensor) -> float:
    return float(x.abs().median())


def _on_images(layer: Analysis, data: ObservedData) -> LinearMap:
    like, shape, dims = data.f, data.f.shape, layer.options.dims
    if data.operator is not None:
        image = measurement_of(data.operator, data.f, dims).domain
        like, shape = image.blank(), image.shape
    return transform_of(layer.transform, image_side(like, shape, dims))
