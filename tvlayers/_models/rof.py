from typing import Unpack

from .._layer.layer import Layer
from .._layer.options import LayerKeywords
from .._layer.weights import PerAxis, Weight
from .._problem.grid.terms import Grid, Term


class ROF(Layer):
    """Minimises ½‖u - f‖² + lam ‖Du‖.

    Removes noise and keeps edges. Best on piecewise constant images; it turns ramps into stairs.

    Args:
        lam: The weight, in the units of f. About the noise's standard deviation.
        **options: The options that the layers share, such as `dims`, `tol` and `learnable`.

    Example:
        >>> step = torch.tensor([0.0, 0.0, 1.0, 1.0])
        >>> tvlayers.ROF(lam=0.2, dims=1)(step)
        tensor([0.1000, 0.1000, 0.9000, 0.9000])

    The model follows Rudin, Osher and Fatemi (1992).
    """

    def __init__(self, lam: Weight | PerAxis = 0.08, **options: Unpack[LayerKeywords]) -> None:
        super().__init__({"lam": lam}, **options)

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        return [Term("lam", grid.gradient(grid.u))]
