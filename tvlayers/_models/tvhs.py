from typing import ClassVar, Unpack

import torch
from torch import Tensor

from .._layer.layer import Layer
from .._layer.minimise import with_bregman
from .._layer.model import Model
from .._layer.options import LayerKeywords, flag, positive
from .._layer.statement import Data, Minimiser
from .._layer.weights import PerAxis, Weight
from .._problem.functionals.squared import CURVATURE, VARIANCE
from .._problem.grid.spectra import laplacian
from .._problem.grid.terms import Grid, Term
from .._support.checks import fitting


class TVHs(Layer):
    """Minimises ½⟨u - f, W(u - f)⟩ + lam ‖Du‖ with W = (I + scale² L)^(-s).

    Oscillations are cheap in the residual, so texture leaves u and contrast stays in it.

    Args:
        lam: The weight, in the units of f. It should fall as `s` and `scale` grow.
        s: The order of the Sobolev norm, zero or more. Zero gives ROF. It can be learned, and may
            differ between channels and samples.
        scale: The length, in the units of `spacing`, below which oscillations are discounted.
        homogeneous: Use W = (scale² L)^(-s), whose residual has zero mean.
        **options: The options that the layers share, such as `dims`, `tol` and `learnable`. Of
            those that change the data term it takes only a `kernel`.

    Example:
        >>> layer = tvlayers.TVHs(lam=0.03, s=1.0, learnable=True)
        >>> layer(torch.rand(1, 32, 32)).shape
        torch.Size([1, 32, 32])

    The model follows Lieu and Vese (2008).
    """

    _sobolev = True
    _data_weights = ("s",)
    _constants: ClassVar = {"scale": positive, "homogeneous": flag}
    _refused = (
        *("fidelity", "bounds", "kernel_boundary"),
        *("mask", "operator", "coefficients", "background"),
    )

    def __init__(
        self,
        lam: Weight | PerAxis = 0.03,
        s: Weight = 1.0,
        scale: float = 1.0,
        homogeneous: bool = False,
        **options: Unpack[LayerKeywords],
    ) -> None:
        super().__init__({"lam": lam, "s": s}, scale=scale, homogeneous=homogeneous, **options)

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        return [Term("lam", grid.gradient(grid.u))]

    @staticmethod
    def _minimise(model: Model, data: Data, certify: bool) -> Minimiser:
        s, scale, grid = data.weights["s"], model.constants["scale"], model.options.grid
        if any(n != 1 for n in s.shape[2:]):
            raise ValueError("s cannot vary over space: give one value per sample or channel")

        def variance(eigenvalues: Tensor) -> Tensor:
            base = scale * scale * eigenvalues
            if not model.constants["homogeneous"]:
                return ((1 + base).log() * s).exp()
            return (base.masked_fill(base == 0, 1.0).log() * s).exp().masked_fill(base == 0, 0.0)

        eigenvalue = sum(0.5 / h**2 for h in grid.spacing)
        typical = torch.full_like(s, fitting("1 / spacing²", eigenvalue, s.dtype))
        numbers = {VARIANCE: variance(laplacian(grid, data.f)), CURVATURE: 1 / variance(typical)}
        return with_bregman(model, data._replace(numbers=numbers), certify)
