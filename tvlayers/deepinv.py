"""A layer as deepinv's `Denoiser` and `Prior`."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from . import functional
from ._layer import usage_warnings
from ._layer.call import call
from ._layer.model import Model, model_for
from ._layer.options import is_least_squares
from ._layer.shapes import shape_weight
from ._layer.sites import image_side, with_all_axes
from ._layer.weights import as_tensor, checked_nonnegative
from ._linops.transforms import transform_of
from ._public import ROF, TV2, TVTV2, Analysis, Layer, PerAxis
from ._support.checks import in_precision, working_dtype
from .functional._variation import variation_gradient

try:
    import deepinv
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "tvlayers.deepinv needs deepinv: pip install deepinv", name=error.name
    ) from error

__all__ = ["Denoiser", "Prior"]

Level = float | Sequence[float] | Tensor

_ORDERS = {"lam": 1, "mu": 2}
_NORM_OPTIONS = ("dims", "boundary", "norm", "couple_channels", "huber", "spacing")


class Denoiser(deepinv.models.Denoiser):
    """The layer, with its weights multiplied by the level that deepinv passes.

    `Denoiser()` stands in for `TVDenoiser()`. It keeps nothing between calls. The real and
    imaginary parts of complex data share one norm, so the result does not depend on a global phase.

    Args:
        layer: Any layer, with the weights that it should have at a level of 1. By default
            `ROF(1.0)`, with as many spatial axes as the input has.
        n_it_max: deepinv's name for the layer's `iterations`.

    Example:
        >>> denoiser = Denoiser(tvlayers.TGV(lam=0.8, mu=1.6))
        >>> denoiser(torch.rand(2, 1, 32, 32), sigma=0.1).shape
        torch.Size([2, 1, 32, 32])
    """

    def __init__(self, layer: Layer | None = None, *, n_it_max: int | None = None) -> None:
        super().__init__()
        if not isinstance(layer, Layer | None):
            raise TypeError(f"layer must be a tvlayers layer, such as ROF(1.0), got {layer!r}")
        if layer is not None and n_it_max is not None:
            raise TypeError("n_it_max applies only to the default layer: give yours iterations=")
        self.layer = ROF(1.0, iterations=n_it_max) if layer is None else layer
        self._any_dims = layer is None

    def forward(
        self, x: Tensor, sigma: Level | None = None, *, ths: Level | None = None, **kwargs: Any
    ) -> Tensor:
        """Denoises x, of shape (batch, channels, *spatial).

        Args:
            x: Real or complex data.
            sigma: A number, one value per sample, or a map with as many axes as x.
            ths: `TVDenoiser`'s name for `sigma`.
            **kwargs: What deepinv hands to every denoiser, such as the physics. It has no effect.
        """
        if (sigma is None) == (ths is None):
            raise TypeError("give the level once, as sigma or as ths")
        layer = self.layer
        model, dtype = self._model_for(x), working_dtype(x)
        level = _level(ths if sigma is None else sigma, x, dtype)
        if isinstance(layer, Analysis):
            return layer(x, lam=_on_sites(layer, x, level))

        def fitted(name: str, weight: Any) -> Any:
            if isinstance(weight, PerAxis):
                return PerAxis(*(fitted(name, each) for each in weight))
            weight = shape_weight(name, weight.to(level), x.shape, model.options)
            return weight * level if name in layer.weight_names else weight

        weights = {name: fitted(name, layer._weight(name, dtype)) for name in layer._names}
        return call(model, x, weights)[0]

    def _model_for(self, x: Tensor) -> Model:
        """The layer's keywords as they apply to x."""
        dims = x.ndim - 2 if self._any_dims and 3 <= x.ndim <= 6 else self.layer.options.dims
        if x.ndim != dims + 2:
            raise ValueError(
                f"x must have a batch axis, a channel axis and the layer's dims={dims} spatial "
                f"axes, got shape {tuple(x.shape)}"
            )
        if self._any_dims:
            usage_warnings.real_view(x)
        return model_for(type(self.layer), self.layer._model.keywords | {"dims": dims})


def _on_sites(layer: Analysis, x: Tensor, level: Tensor) -> Tensor:
    """Return the weight times the level, with the axes of the transform's result."""
    with torch.no_grad():
        images = image_side(in_precision(x, level.dtype), x.shape, layer.options.dims)
        count, *per_image = transform_of(layer.transform, images).codomain.shape
    if math.prod(level.shape[1:]) == 1:  # else it is a map, for sites that are pixels
        level = level.reshape(-1, *[1] * len(per_image))
    weight, level = (
        with_all_axes(name, each, [count], per_image)
        for name, each in (("lam", layer.lam.to(level)), ("sigma", level))
    )
    return weight * level


class Prior(deepinv.optim.Prior):
    """The layer's regulariser, with its weights. The layer is its proximal map.

    `Prior()` stands in for `TVPrior()`. ROF, TV2 and TVTV2 with one number per weight also have a
    value and a subgradient; other priors serve the algorithms that need only `prox`.

    Args:
        layer: ROF, TV2, TVTV2, InfConv or TGV, with the squared data term. By default `ROF(1.0)`,
            with as many spatial axes as the input has.
        n_it_max: deepinv's name for the layer's `iterations`.

    Example:
        >>> step = torch.tensor([[[0.0, 0.0, 1.0, 1.0]]])
        >>> Prior()(step), Prior().prox(step, gamma=0.2)
        (tensor([1.]), tensor([[[0.1000, 0.1000, 0.9000, 0.9000]]]))
    """

    def __init__(self, layer: Layer | None = None, *, n_it_max: int | None = None) -> None:
        super().__init__()
        self.denoiser = Denoiser(layer, n_it_max=n_it_max)
        layer = self.denoiser.layer
        options = layer.options
        plain = is_least_squares(options) and (options.mode, options.bregman) == ("smooth", 0)
        if layer._sobolev or options.bounds or not plain:
            raise ValueError(
                f"{layer!r} is not the proximal map of its regulariser: "
                "use deepinv.optim.PnP(tvlayers.deepinv.Denoiser(layer))"
            )
        weights = [getattr(layer, name) for name in layer.weight_names]
        numbers = all(isinstance(weight, Tensor) and weight.ndim == 0 for weight in weights)
        self.explicit_prior = numbers and isinstance(layer, ROF | TV2 | TVTV2)

    # deepinv hands every prior a noise level and an inner solver's settings, which these need not.
    def prox(self, x: Tensor, *args: Any, gamma: Level = 1.0, **kwargs: Any) -> Tensor:
        """The minimiser of ½‖u - x‖² + gamma times the regulariser."""
        return self.denoiser(x, gamma)

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The regulariser's value, for each sample."""
        parts = (
            w * functional.total_variation(x, order, **how) for w, order, how in self._terms(x)
        )
        return sum(parts, x.real.new_zeros(len(x)))

    def grad(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """A subgradient, which is zero where x is flat."""
        parts = (w * variation_gradient(x, order, **how) for w, order, how in self._terms(x))
        return sum(parts, torch.zeros_like(x)).to(x.dtype)

    def _terms(self, x: Tensor) -> Iterator[tuple[Tensor, int, dict[str, Any]]]:
        """Each one's weight, its order, and the keywords of its variation."""
        layer, model = self.denoiser.layer, self.denoiser._model_for(x)
        if not self.explicit_prior:
            raise NotImplementedError(
                f"the prior of {layer!r} has only a proximal map: use an algorithm such as PGD or "
                "ADMM. ROF, TV2 and TVTV2 with one number per weight have a value and a gradient"
            )
        for name in layer.weight_names:
            options = {key: getattr(model.options, key) for key in _NORM_OPTIONS}
            if name == "lam" and options["boundary"] == "free":  # it changes only the Hessian
                options["boundary"] = "neumann"
            yield getattr(layer, name), _ORDERS[name], options


def _level(sigma: Any, x: Tensor, dtype: torch.dtype) -> Tensor:
    """With as many axes as x. As in deepinv, a row of values is one per sample."""
    level = as_tensor("sigma", sigma, dtype, x.device)
    # A trained level can dip below zero. It then acts as zero, with a gradient to come back by.
    level = checked_nonnegative("sigma", level - level.detach().clamp(max=0))
    if level.ndim == x.ndim and all(n in (1, m) for n, m in zip(level.shape, x.shape, strict=True)):
        return level
    if level.squeeze().shape not in ((), x.shape[:1]):
        raise ValueError(
            f"sigma of shape {tuple(level.shape)} does not fit x of shape {tuple(x.shape)}: give "
            "a number, one value per sample, or a map that broadcasts to x"
        )
    return level.reshape(-1, *[1] * (x.ndim - 1))
