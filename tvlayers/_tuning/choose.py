"""`tune`: checks the request, runs a rule, and builds the new layer."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._layer.options import data_term_of, is_least_squares, listing
from .._layer.shapes import shape_weight
from .._linops.transforms import takes_vectors
from .._public import Analysis, ConvergenceWarning, Layer
from .._support.fill_values import fill_values
from .._support.notices import warn
from . import analysis, rules
from .noise import Noise, TooLittleDataError, estimate_noise
from .observation import ObservedData, observed
from .pattern import pattern_of, scaled, spacing_factor, tensors_of
from .tiles import values_in_sample
from .trial import Trial

AnyLayer = TypeVar("AnyLayer", bound=Layer)

# How many values of f are used. The residual alone is cheaper than the risk, and more sensitive.
_BUDGETS = {"sure": 2**17, "discrepancy": 2**20}
_LEAST_VARIANCE = 0.1  # of f, as a share of sigma²
_SAME_GAIN = 1.25


def tune(
    layer: AnyLayer,
    f: Tensor,
    sigma: float | None = None,
    method: Literal["sure", "discrepancy"] = "sure",
    *,
    mask: Tensor | None = None,
    kernel: Tensor | None = None,
    operator: Any = None,
    background: Tensor | float | None = None,
) -> AnyLayer:
    """Return a copy of the layer with weights chosen from the noisy data alone.

    One set of weights is chosen for all of f. The result is the same in every call, and scales
    with f. A warning says if the data have no noise, or noise that fits no model. No random
    generator is touched.

    Args:
        layer: Any layer with the squared or the Poisson data term. It keeps its options, and the
            proportions within a weight that is given per channel or per axis.
        f: The noisy data, in any range. Of large images, scattered tiles are used, unless the
            layer is an `Analysis`.
        sigma: The standard deviation of white noise, in the units of f. If it is left out, the
            noise is estimated: its level in each channel, its growth with the signal, its
            correlation and its clipping. With an operator only its level is.
        method: "sure" minimises Stein's unbiased estimate of the squared error. "discrepancy"
            scales all weights together until the residual is as large as the noise, which smooths
            more.
        mask: As in the call of the layer that the weights are for.
        kernel: Likewise.
        operator: Likewise. With any of these three, or with Poisson data, "sure" keeps the ratio
            of two weights and takes at most 20 solves.
        background: Likewise.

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
    if isinstance(f, np.ndarray):
        raise TypeError(
            "f must be a tensor, got an array: use torch.as_tensor(f.astype('float32'))"
        )
    data = observed(layer, f, mask=mask, kernel=kernel, operator=operator, background=background)
    if operator is None:
        for name, weight in _on_pixels(layer).items():
            shape_weight(name, weight, f.shape, layer.options)
        _warn_of_fill_values(data)
    if sigma is None:
        return tune_for(layer, data, _estimated(layer, data), method)
    return tune_for(layer, data, Noise.white(_checked(sigma), layer.options.dims), method)


def tune_for(layer: AnyLayer, data: ObservedData, noise: Noise | None, method: str) -> AnyLayer:
    """Tune a layer for this noise. Without any, the residuals must tell its level."""
    if noise is None and method == "discrepancy":
        raise ValueError('the noise cannot be estimated here, so method="discrepancy" needs sigma')
    if noise and noise.is_absent and not data.is_direct:
        raise ValueError("sigma=0 leaves no weight to choose for an inverse problem: leave it out")
    # Outside inference mode, so that the new layer can be trained whatever the caller's mode.
    with torch.inference_mode(False), torch.no_grad():
        sigma = _sigma_map(layer, data, noise, method)
        alike = all(w.ndim == 0 for w in tensors_of(layer).values())
        shared = data.operator is None and (data.kernel is None or data.kernel.shape[:2] == (1, 1))
        budget, factor = _BUDGETS[method], 1.0
        if isinstance(layer, Analysis):  # its transform may take no other shape
            budget, factor = data.f.numel(), analysis.weight_factor(layer, data)
        elif alike and shared and not layer.options.couple_channels:
            # More and smaller tiles make a better sample.
            shape = data.f.shape
            data = data.each(lambda x: x.expand(shape).flatten(0, 1).unsqueeze(1))
            sigma = sigma.flatten(0, 1).unsqueeze(1)
        weights = _weights(layer, Trial(layer, data, sigma, noise, budget), noise, method, factor)
        return layer.replace(**weights)


def most_tried(shape: Sequence[int], kernel: Sequence[int] | None, method: str) -> int:
    """Return on how many values of (batch, channels, *spatial) `tune_for` solves at the most."""
    return values_in_sample(shape, kernel, _BUDGETS[method])


def _warn_of_fill_values(data: ObservedData) -> None:
    if fills := fill_values(data.f.real[data.trust > 0].numpy(force=True)):
        warn(
            f"f holds {fills[0]:g}, which lies far from all else, like a value that marks missing "
            "data, and can spoil the weights: pass a mask that is zero there"
        )


def _estimated(layer: Layer, data: ObservedData) -> Noise | None:
    """Return the noise that can be read off the data, with a warning if that is in doubt."""
    graded = data.mask is not None and bool(((data.mask != 0) & (data.mask != 1)).any())
    if data.operator is not None or graded:
        return None
    if isinstance(layer, Analysis) and takes_vectors(layer.transform):
        # A graph's nodes come in any order, so their neighbours along the axis tell nothing.
        return Noise.white(analysis.noise_level(layer, data), layer.options.dims)
    denoising = data.is_direct and is_least_squares(layer.options)
    try:
        counts = not is_least_squares(layer.options)
        noise = estimate_noise(data.signal(), blurred=data.kernel is not None, counts=counts)
    except TooLittleDataError:
        if denoising:
            raise
        return None
    if noise.is_absent and not denoising:
        return None
    if noise.is_absent:
        warn("tune found no noise in f, so the weights are zero: give sigma if it has some")
    elif noise.doubt:
        warn(f"f fits none of tune's models of noise: {noise.doubt}; give sigma if you know it")
    return noise


def _sigma_map(layer: Layer, data: ObservedData, noise: Noise | None, method: str) -> Tensor:
    """Return the size of the noise in each value. Without `noise`, only its proportions hold."""
    sigma, counted = data.f.real.new_ones(()).expand(data.f.shape), data.trust > 0
    if noise and data.operator is None:
        sigma = (noise.probe_map if method == "sure" else noise.sigma_map)(data.signal())
    elif noise:  # each part of a complex value has that much
        sigma = sigma * noise.levels[0].sigmas[0] * math.sqrt(1 + data.f.is_complex())
    if data_term_of(layer.options).nonnegative:
        # A count is an unbiased estimate of its own variance (Hudson 1978), but for a gain.
        sigma = (_gain(data.f[counted], sigma[counted]) * data.f).sqrt()
    if data.mask is not None:  # a trust is one over a variance
        sigma = torch.where(counted, sigma / data.trust.sqrt(), 0.0)
    return sigma


def _gain(counts: Tensor, sigma: Tensor) -> float:
    """Return the value of one count. Few counts show it exactly, and need it so."""
    if not counts.any():
        return 0.0
    gain, least = float(sigma.square().sum() / counts.sum()), float(counts[counts > 0].min())
    return least if 1 / _SAME_GAIN < gain / least < _SAME_GAIN else gain


def _weights(
    layer: Layer, trial: Trial, noise: Noise | None, method: str, factor: float
) -> dict[str, Any]:
    """Run a rule. The weights that it starts from are multiplied by the `factor`."""
    count = len(layer.weight_names)
    if not (trial.sigma and trial.variance):
        return scaled(pattern_of(layer, free=False), np.zeros(count))
    if trial.variance < _LEAST_VARIANCE:
        raise ValueError(
            f"sigma={trial.sigma:.3g} is far more than all the variation in f, about "
            f"{trial.sigma * math.sqrt(trial.variance):.3g}: give sigma in the units of f"
        )
    pattern = pattern_of(layer, free=method == "sure" and trial.is_denoising)

    def residual(x: np.ndarray) -> float:
        return trial.residual(scaled(pattern, factor * 2.0**x))

    def measure(x: np.ndarray) -> tuple[float, float]:
        return trial.residual_and_divergence(scaled(pattern, factor * 2.0**x))

    start = 0.0
    if not trial.is_denoising:
        start = math.log2(trial.pull() * spacing_factor(layer, layer.weight_names[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # about weights that are only tried
        warnings.filterwarnings("ignore", ".*looks channels-last")  # said once already
        if method == "discrepancy":
            x = rules.discrepancy(residual, count, trial.variance, round(start))
        elif trial.is_denoising:
            x = rules.sure(measure, residual, count, trial.variance)
        else:
            x = rules.common_factor(measure, count, start, knows_level=noise is not None)
    return scaled(pattern, trial.unit * factor * 2.0**x)


def _check_layer(layer: Layer) -> None:
    if not isinstance(layer, Layer):
        raise TypeError(f"layer must be a tvlayers layer, such as tvlayers.ROF(), got {layer!r}")
    if not (is_least_squares(layer.options) or data_term_of(layer.options).nonnegative):
        raise ValueError('tune needs fidelity="l2" or "poisson": Gaussian noise, or counts')
    if layer.options.mode != "smooth":
        raise ValueError('tune needs mode="smooth": tune that, then use .replace(mode="sharpen")')
    for name, weight in _on_pixels(layer).items():
        if weight.ndim > 1:
            raise ValueError(
                f"tune cannot choose {name} per pixel or per sample, and the layer's has shape "
                f"{tuple(weight.shape)}: give it a number, or one value per channel"
            )


def _on_pixels(layer: Layer) -> dict[str, Tensor]:
    """Return the weights that lie on the image. That of an `Analysis` lies on its own sites."""
    return {} if isinstance(layer, Analysis) else tensors_of(layer)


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
