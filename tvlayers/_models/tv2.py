from typing import Unpack

from .._layer.layer import Layer
from .._layer.options import LayerKeywords
from .._layer.weights import PerAxis, Weight
from .._problem.grid.terms import Grid, Term


class TV2(Layer):
    """Minimises ½‖u - f‖² + mu ‖Hu‖.

    Keeps ramps without a staircase and bridges wide gaps in inpainting, but softens edges.

    Args:
        mu: The weight of the Hessian, in the units of f.
        **options: The options that the layers share, such as `dims`, `tol` and `learnable`.

    Example:
        >>> ramp = torch.tensor([0.0, 1.0, 2.0, 3.0])
        >>> tvlayers.TV2(mu=0.5, dims=1, boundary="free")(ramp)
        tensor([0., 1., 2., 3.])

    The model follows Bergounioux and Piffet (2010).
    """

    def __init__(self, mu: Weight | PerAxis = 0.04, **options: Unpack[LayerKeywords]) -> None:
        super().__init__({"mu": mu}, **options)

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        return [Term("mu", grid.hessian(grid.u))]
