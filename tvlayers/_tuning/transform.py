"""What `tune` has to know of the transform K of an `Analysis` layer."""

import math

import torch
from torch import Tensor

from .._linops.adapters import measurement_of
from .._linops.measurement import Measurement, Side
from .._linops.transforms import transform_of
from .._public import Analysis, Operator
from .._support.tensors import probe
from .observation import ObservedData


@torch.no_grad()
def weight_factor(layer: Analysis, data: ObservedData) -> float:
    """Return how much larger a weight must be to do with K what it does with the gradient."""
    transform = _on_images(layer, data)
    noise = probe(transform.image.blank(), seed=0)
    gain = float(transform(noise).norm() / noise.norm())
    return math.sqrt(2 * layer.options.dims) / gain if gain else 1.0


def is_on_nodes(layer: Analysis) -> bool:
    """Tell whether K is a graph or a matrix for vectors, whose entries may come in any order."""
    return isinstance(layer.transform, Operator) and len(layer.transform.shape or ()) == 1


@torch.no_grad()
def noise_level(layer: Analysis, data: ObservedData) -> float:
    """Estimate white noise by the median of |Kf|, where Ku is sparse (Donoho and Johnstone 1994).

    Rows that are zero, or that read a value which the mask hides, are left out.
    """
    transform = _on_images(layer, data)
    of_data = transform(data.signal().to(transform.image.working_dtype))
    of_noise = transform(probe(transform.image.blank(), seed=0))
    counted = of_data.isfinite() & (of_noise != 0)
    if not counted.any():
        raise ValueError("the mask leaves nothing to estimate the noise from: give sigma")
    return _median(of_data[counted]) / _median(of_noise[counted])


def _median(x: Tensor) -> float:
    return float(x.abs().median())


def _on_images(layer: Analysis, data: ObservedData) -> Measurement:
    like, dims = data.f, layer.options.dims
    if data.operator is not None:
        image = measurement_of(data.operator, data.f, dims).image
        like = image.blank().reshape(-1, *(1, *image.shape)[-dims - 1 :])
    side = Side(like.shape, like.dtype, like.shape, like.dtype, like.device)
    return transform_of(layer.transform, side)
