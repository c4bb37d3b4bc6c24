from typing import ClassVar, Unpack

import torch
from torch import Tensor

from .._problem.spectra import eigenvalues
from .._solvers.step import Pace
from . import rof
from .layer import Layer
from .minimise import with_bregman
from .model import Model, Tuning
from .options import LayerKeywords, flag, positive
from .outcome import Outcome
from .request import Request, Sobolev
from .weights import Weight


class TVHs(Layer):
    """Minimises ½⟨u - f, W(u - f)⟩ + lam ‖Du‖ with W = (I + scale² L)^(-s).

    Oscillations are cheap in the residual, so texture leaves u and contrast stays in it.

    Args:
        lam: The weight, in the units of f. It should fall as `s` and `scale` grow.
        s: The order of the Sobolev norm, zero or more. Zero gives ROF. It can be learned, and may
            differ between channels and samples.
        scale: The length, in the units of `spacing`, below which oscillations are discounted.
        homogeneous: Use W = (scale² L)^(-s), whose residual has zero mean.
        **options: See `Options`, and `learnable`. It takes no `mask` and no `fidelity`.

    Example:
        >>> layer = tvlayers.TVHs(lam=0.03, s=1.0, learnable=True)
        >>> layer(torch.rand(1, 32, 32)).shape
        torch.Size([1, 32, 32])

    Lieu and Vese, "Image restoration and decomposition via bounded total variation and negative
    Hilbert-Sobolev spaces", 2008.
    """

    model = Model(
        rof.terms,
        "admm",
        {
            "admm": Tuning(Pace(1.1, 0.5, 0.02, limit=35, relaxation=1.85), 40),
            "pdhg": Tuning(Pace(1.0, 0.12, limit=500), 150),
        },
    )
    weight_names = ("lam",)
    _constants: ClassVar = {"scale": positive, "homogeneous": flag}
    _refused = ("fidelity", "mask")

    def __init__(
        self,
        lam: Weight = 0.03,
        s: Weight = 1.0,
        scale: float = 1.0,
        homogeneous: bool = False,
        **options: Unpack[LayerKeywords],
    ) -> None:
        super().__init__(
            {"lam": lam, "s": s}, {"scale": scale, "homogeneous": homogeneous, **options}
        )

    @classmethod
    def _minimise(cls, request: Request) -> Outcome:
        s, grid = request.weights["s"], request.options.grid
        if any(n != 1 for n in s.shape[2:]):
            raise ValueError("s cannot vary over space: give one value per sample or channel")
        scale, homogeneous = request.constants["scale"], request.constants["homogeneous"]

        def compliance(laplacian: Tensor) -> Tensor:
            base = scale**2 * laplacian
            if not homogeneous:
                return ((1 + base).log() * s).exp()
            return (base.masked_fill(base == 0, 1.0).log() * s).exp().masked_fill(base == 0, 0.0)

        first, *others = eigenvalues(request.f, grid.spacing, grid.periodic)
        typical = torch.full_like(s, sum(0.5 / h**2 for h in grid.spacing))
        sobolev = Sobolev(compliance(sum(others, first)), 1 / compliance(typical))
        weights = {"lam": request.weights["lam"]}
        return with_bregman(cls.model, request._replace(weights=weights), sobolev)
