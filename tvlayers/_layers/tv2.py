from typing import Unpack

from .._problem.operators import Grid
from .._problem.problem import Term
from .._solvers.step import Pace
from .layer import Layer
from .model import Model, Tuning
from .options import LayerKeywords
from .weights import Weight


def terms(grid: Grid) -> list[Term]:
    return [Term("mu", grid.hessian(grid.u))]


class TV2(Layer):
    """Minimises ½‖u - f‖² + mu ‖Hu‖.

    Keeps ramps without a staircase and bridges wide gaps in inpainting, but softens edges.

    Args:
        mu: The weight of the Hessian, in the units of f.
        **options: See `Options`, and `learnable`.

    Example:
        >>> ramp = torch.tensor([0.0, 1.0, 2.0, 3.0])
        >>> tvlayers.TV2(mu=0.5, dims=1, boundary="free")(ramp)
        tensor([0., 1., 2., 3.])

    Bergounioux and Piffet, "A second-order model for image denoising", 2010.
    """

    model = Model(
        terms,
        tunings={
            "pdhg": Tuning(Pace(1.7, 0.55, relaxation=1.95), 130),
            "admm": Tuning(Pace(1.2, 2.0, 0.3, limit=50, relaxation=1.85), 40),
        },
    )
    weight_names = ("mu",)

    def __init__(self, mu: Weight = 0.04, **options: Unpack[LayerKeywords]) -> None:
        super().__init__({"mu": mu}, options)
