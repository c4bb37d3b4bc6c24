from typing import Unpack

from .._layer.layer import Layer
from .._layer.options import LayerKeywords
from .._layer.weights import PerAxis, Weight
from .._problem.grid.terms import Grid, Term


class TGV(Layer):
    """Minimises ½‖u - f‖² + lam ‖Du - w‖ + mu ‖Ew‖ over u and the slope w.

    Keeps both edges and ramps. Best on piecewise smooth images.

    Args:
        lam: The weight of jumps, in the units of f.
        mu: The weight of changes in slope, in the units of f. Usually about twice `lam`.
        **options: The options that the layers share, such as `dims`, `tol` and `learnable`.

    Example:
        >>> solution = tvlayers.TGV(lam=0.08, mu=0.16).solve(torch.rand(3, 32, 32))
        >>> solution.u.shape, solution.slope.shape
        (torch.Size([3, 32, 32]), torch.Size([3, 2, 32, 32]))

    The model follows Bredies, Kunisch and Pock (2010).
    """

    _switched_off_by = ("lam", "mu")

    def __init__(
        self,
        lam: Weight | PerAxis = 0.08,
        mu: Weight | PerAxis = 0.16,
        **options: Unpack[LayerKeywords],
    ) -> None:
        super().__init__({"lam": lam, "mu": mu}, **options)

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        w = grid.unknown("slope", components=len(grid.axes), order=1)
        return [Term("lam", grid.gradient(grid.u) - w), Term("mu", grid.strain(w))]
