"""`tune`: checks the request, runs a rule, and builds the new layer."""

import math
import statistics
import warnings
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._layer.model import defaults_of
from .._layer.options import is_least_squares, listing
from .._layer.shapes import canonical, shape_weight
from .._layer.weights import Weight, spread_axes
from .._problem.grid.terms import order_of
from .._public import ConvergenceWarning, Layer, PerAxis, TVStokes
from .._support.checks import check_axes, real_working_dtype
from .._support.notices import warn
from . import rules
from .noise import Noise, estimate_noise
from .trial import NOISE, Pixels, Trial

AnyLayer = TypeVar("AnyLayer", bound=Layer)

# How many values of f are used. The residual alone is cheaper than the risk, and more sensitive.
_BUDGETS = {"sure": 2**17, "discrepancy": 2**20}
_LEAST_VARIANCE = 0.1  # of f, as a share of sigma²


def tune(
    layer: AnyLayer,
    f: Tensor,
    sigma: float | None = None,
    method: Literal["sure", "discrepancy"] = "sure",
) -> AnyLayer:
    """A copy of the layer with weights chosen from the noisy data alone.

    The noise is taken to be white, Gaussian and of one level in all of f, and one set of weights
    is chosen for all of f. Data without noise gets weights of zero. The result is the same in
    every call, and scales with f.

    Args:
        layer: Any layer with the squared data term. It keeps its options, and the proportions
            within a weight that is given per channel or per axis.
        f: The noisy data, in any range. Of large data, scattered tiles are used.
        sigma: The noise's standard deviation, in the units of f. Estimated if left out.
        method: "sure" minimises Stein's unbiased estimate of the squared error, over every
            weight. "discrepancy" scales all weights together until the residual is as large as
            the noise, which smooths more.

    Example:
        >>> clean = torch.zeros(64, 64).index_fill(1, torch.arange(32), 1.0)
        >>> noisy = clean + 0.1 * torch.randn(64, 64)
        >>> layer = tvlayers.tune(tvlayers.ROF(), noisy)
        >>> bool((layer(noisy) - clean).std() < 0.02)
        True
    """
    if not isinstance(method, str) or method not in _BUDGETS:
        raise ValueError(f"method must be one of {listing(_BUDGETS)}, got {method!r}")
    _check_layer(layer)
    data = _checked_data(layer, f)
    if sigma is not None:
        return tune_for(layer, data, Noise.white(_checked(sigma), layer.options.dims), method)
    noise = estimate_noise(data)
    if noise.is_absent:
        warn("tune found no noise in f, so the weights are zero: give sigma if it has some")
    elif noise.doubt:
        warn(f"f fits none of tune's models of noise: {noise.doubt}; give sigma if you know it")
    return tune_for(layer, data, noise, method)


def tune_for(
    layer: AnyLayer,
    f: Tensor,
    noise: Noise,
    method: str,
    known: Tensor | None = None,
    profile: Tensor | None = None,
) -> AnyLayer:
    """Tune a layer for this noise. The tensors are those of `Pixels`."""
    # Outside inference mode, so that the new layer can be trained whatever the caller's mode.
    with torch.inference_mode(False), torch.no_grad():
        pattern = _pattern(layer, free=method == "sure")
        known = f.new_ones((), dtype=torch.bool).expand(f.shape) if known is None else known
        sigma = noise.probe_map(f) if method == "sure" else noise.sigma_map(f)
        factors = _factors(layer, pattern, Pixels(f, sigma, known, profile), noise, method)
        dtype = next(iter(layer.state_dict().values())).dtype
        return layer.replace(**_scaled(pattern, factors)).to(dtype)


def _factors(
    layer: Layer,
    pattern: Mapping[str, Tensor | PerAxis],
    pixels: Pixels,
    noise: Noise,
    method: str,
) -> np.ndarray:
    count = len(pattern)
    if not layer.options.couple_channels and all(w.ndim == 0 for w in _tensors(layer).values()):
        # More and smaller tiles make a better sample.
        pixels = pixels._make(x if x is None else x.flatten(0, 1).unsqueeze(1) for x in pixels)
    trial = Trial(layer, pixels, noise, _BUDGETS[method])
    if trial.is_blank:
        return np.zeros(count)
    variance = trial.variance()
    if variance < _LEAST_VARIANCE:
        raise ValueError(
            f"sigma={trial.sigma:.3g} is far more than all the variation in f, about "
            f"{trial.sigma * math.sqrt(variance):.3g}: give sigma in the units of f"
        )

    def residual(x: np.ndarray) -> float:
        return trial.residual(_scaled(pattern, 2.0**x))

    def risk(x: np.ndarray) -> float:
        return trial.risk(_scaled(pattern, 2.0**x))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # about weights that are only tried
        warnings.filterwarnings("ignore", ".*looks channels-last")  # said once already
        if method == "sure":
            return trial.unit * 2.0 ** rules.sure(risk, residual, count, variance)
        return trial.unit * 2.0 ** rules.discrepancy(residual, count, variance)


def _pattern(layer: Layer, free: bool) -> dict[str, Tensor | PerAxis]:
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
    step = statistics.geometric_mean(layer.options.grid.spacing)
    orders = {term.weight: order_of(term) for term in layer._model.terms}
    if isinstance(layer, TVStokes):  # its first data term has two derivatives too
        orders["mu"] = 0
    sizes = {name: value * step ** orders[name] for name, value in defaults.items()}  # type: ignore[operator]
    return {name: size / sizes[layer.weight_names[0]] for name, size in sizes.items()}


def _scaled(
    pattern: Mapping[str, Tensor | PerAxis], factors: np.ndarray
) -> dict[str, Weight | PerAxis]:
    def times(weight: Weight | PerAxis, factor: float) -> Weight | PerAxis:
        if isinstance(weight, Tensor):
            return (weight * factor).tolist()
        return PerAxis(*(times(each, factor) for each in weight))  # type: ignore[arg-type,union-attr]

    return {n: times(w, float(x)) for (n, w), x in zip(pattern.items(), factors, strict=True)}


def _tensors(layer: Layer) -> dict[str, Tensor]:
    return spread_axes({name: getattr(layer, name) for name in layer._names})  # type: ignore[return-value]


def _check_layer(layer: Layer) -> None:
    if not isinstance(layer, Layer):
        raise TypeError(f"layer must be a tvlayers layer, such as tvlayers.ROF(), got {layer!r}")
    if not is_least_squares(layer.options):
        raise ValueError('tune needs fidelity="l2": both of its rules assume Gaussian noise')
    if layer.options.mode != "smooth":
        raise ValueError('tune needs mode="smooth": tune that, then use .replace(mode="sharpen")')
    for name, weight in _tensors(layer).items():
        if weight.ndim > 1:
            raise ValueError(
                f"tune cannot choose {name} per pixel or per sample, and the layer's has shape "
                f"{tuple(weight.shape)}: give it a number, or one value per channel"
            )


def _checked_data(layer: Layer, f: Tensor) -> Tensor:
    dtype, dims = real_working_dtype(f), layer.options.dims
    check_axes(f, dims)
    if f.numel() == 0 or f.is_meta:
        raise ValueError(f"f of shape {tuple(f.shape)} holds no values to choose weights from")
    for name, weight in _tensors(layer).items():
        shape_weight(name, weight, f.shape, layer.options)
    data = canonical(f.detach().to(dtype), f.shape, dims)
    if not all(end.isfinite() for end in data.aminmax()):
        raise ValueError("f holds NaN or infinity: tune on a part of it that has none")
    return data


def _checked(sigma: float) -> float:
    try:
        if isinstance(sigma, str | bool):
            raise TypeError
        value = float(sigma)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"sigma must be one number for all of f, got {sigma!r}") from None
    if not 0 <= value < math.inf:
        raise ValueError(f"sigma must be finite and not negative, got {value}")
    return value
