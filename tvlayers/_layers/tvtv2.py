from typing import Unpack

from .._problem.operators import Grid
from .._problem.problem import Term
from .._solvers.step import Pace
from .layer import Layer
from .model import Model, Tuning
from .options import LayerKeywords
from .weights import Weight


def terms(grid: Grid) -> list[Term]:
    return [Term("lam", grid.gradient(grid.u)), Term("mu", grid.hessian(grid.u))]


class TVTV2(Layer):
    """Minimises ½‖u - f‖² + lam ‖Du‖ + mu ‖Hu‖.

    ROF with less of a staircase, at little extra cost. A good choice for photographs.

    Args:
        lam: The weight of the gradient, in the units of f.
        mu: The weight of the Hessian, in the units of f.
        **options: See `Options`, and `learnable`.

    Example:
        >>> layer = tvlayers.TVTV2(lam=0.05, mu=0.015, learnable=True)
        >>> layer(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])

    Papafitsoros and Schönlieb, "A combined first and second order variational approach for image
    reconstruction", 2014.
    """

    model = Model(terms, tunings={"pdhg": Tuning(Pace(1.5, 0.6, relaxation=1.95), 100)})
    weight_names = ("lam", "mu")

    def __init__(
        self, lam: Weight = 0.05, mu: Weight = 0.015, **options: Unpack[LayerKeywords]
    ) -> None:
        super().__init__({"lam": lam, "mu": mu}, options)
