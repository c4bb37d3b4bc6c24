"""The proportions of a layer's weights, which a rule scales by one factor for each weight."""

import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._layer.model import defaults_of
from .._layer.weights import Weight, spread_axes
from .._problem.grid.terms import order_of
from .._public import Layer, PerAxis
from .trial import NOISE


def pattern_of(layer: Layer, free: bool) -> dict[str, Tensor | PerAxis]:
    """The layer's weights in proportion, at about the right size. A zero has no proportion.

    If the ratios between them are `free`, the layer's own are dropped: TGV's risk has a second,
    worse minimum at small ratios.
    """
    weights = {name: getattr(layer, name) for name in layer.weight_names}
    sizes = {
        name: max(float(torch.as_tensor(x).max()) for x in spread_axes({name: w}).values())
        for name, w in weights.items()
    }
    first = next((size for size in sizes.values() if size), 1.0)
    shares = {name: size / first or 1.0 for name, size in sizes.items()}
    if free:
        shares |= _usual_shares(layer)

    def relative(name: str, weight: Tensor) -> Tensor:
        weight = weight.cpu().double()
        return NOISE * shares[name] * (weight / sizes[name] if sizes[name] else weight + 1)

    return {
        name: PerAxis(*(relative(name, each) for each in w))  # type: ignore[arg-type]
        if isinstance(w, PerAxis)
        else relative(name, w)
        for name, w in weights.items()
    }


def _usual_shares(layer: Layer) -> dict[str, float]:
    """The proportions of the class's default weights, if it has them, at the layer's spacing."""
    kind: Any = type(layer)
    defaults = {name: defaults_of(kind).get(name) for name in layer.weight_names}
    if not all(isinstance(value, float) and value for value in defaults.values()):
        return {}
    sizes = {name: value * spacing_factor(layer, name) for name, value in defaults.items()}  # type: ignore[operator]
    return {name: size / sizes[layer.weight_names[0]] for name, size in sizes.items()}


def spacing_factor(layer: Layer, name: str) -> float:
    """Return how much larger a weight must be to do at the layer's spacing what it does at one."""
    orders = {term.weight: order_of(term) for term in layer._model.terms}
    order = orders[name] - layer._data_orders.get(name, 0)
    return statistics.geometric_mean(layer.options.grid.spacing) ** order


def scaled(
    pattern: Mapping[str, Tensor | PerAxis], factors: np.ndarray
) -> dict[str, Weight | PerAxis]:
    def times(weight: Weight | PerAxis, factor: float) -> Weight | PerAxis:
        if isinstance(weight, Tensor):
            return (weight * factor).numpy() if weight.ndim else float(weight * factor)
        return PerAxis(*(times(each, factor) for each in weight))  # type: ignore[arg-type,union-attr]

    return {n: times(w, float(x)) for (n, w), x in zip(pattern.items(), factors, strict=True)}


def tensors_of(layer: Layer) -> dict[str, Tensor]:
    return spread_axes({name: getattr(layer, name) for name in layer._names})  # type: ignore[return-value]
