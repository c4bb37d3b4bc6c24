from typing import Unpack

from .._layer.layer import Layer
from .._layer.options import LayerKeywords
from .._layer.weights import PerAxis, Weight
from .._problem.grid.terms import Grid, Term


class TVTV2(Layer):
    """Minimises ½‖u - f‖² + lam ‖Du‖ + mu ‖Hu‖.

    ROF with less of a staircase, at little extra cost. A good choice for photographs.

    Args:
        lam: The weight of the gradient, in the units of f.
        mu: The weight of the Hessian, in the units of f.
        **options: The options that the layers share, such as `dims`, `tol` and `learnable`.

    Example:
        >>> layer = tvlayers.TVTV2(lam=0.05, mu=0.015, learnable=True)
        >>> layer(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])

    The model follows Papafitsoros and Schönlieb (2014).
    """

    def __init__(
        self,
        lam: Weight | PerAxis = 0.05,
        mu: Weight | PerAxis = 0.015,
        **options: Unpack[LayerKeywords],
    ) -> None:
        super().__init__({"lam": lam, "mu": mu}, **options)

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        return [Term("lam", grid.gradient(grid.u)), Term("mu", grid.hessian(grid.u))]
