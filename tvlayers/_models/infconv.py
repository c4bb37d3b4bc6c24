from typing import Unpack

from torch import Tensor

from .._layer.layer import Layer
from .._layer.options import LayerKeywords
from .._layer.weights import PerAxis, Weight
from .._problem.grid.terms import Grid, Term


class InfConv(Layer):
    """Minimises ½‖c + v - f‖² + lam ‖Dc‖ + mu ‖Hv‖ and returns u = c + v.

    Splits an image into a cartoon c with the jumps and a smooth part v with the shading.

    Args:
        lam: The weight of the cartoon's gradient, in the units of f.
        mu: The weight of the smooth part's Hessian, in the units of f.
        **options: The options that the layers share, such as `dims`, `tol` and `learnable`.

    Example:
        >>> parts = tvlayers.InfConv(lam=0.08, mu=0.12).solve(torch.rand(1, 32, 32))
        >>> torch.allclose(parts.cartoon + parts.smooth, parts.u)
        True

    The model follows Bergounioux (2015).
    """

    _switched_off_by = ("lam", "mu")
    _summands = ("cartoon", "smooth")

    def __init__(
        self,
        lam: Weight | PerAxis = 0.08,
        mu: Weight | PerAxis = 0.12,
        **options: Unpack[LayerKeywords],
    ) -> None:
        super().__init__({"lam": lam, "mu": mu}, **options)

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        v = grid.unknown("smooth")
        return [Term("lam", grid.gradient(grid.u - v)), Term("mu", grid.hessian(v))]

    @staticmethod
    def parts(u: Tensor, /, **unknowns: Tensor) -> dict[str, Tensor]:
        cartoon = u - unknowns["smooth"]
        cartoon = cartoon - cartoon.mean(tuple(range(2, u.ndim)), keepdim=True)
        return {"cartoon": cartoon, "smooth": u - cartoon}
