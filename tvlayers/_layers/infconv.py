from typing import Unpack

from .._problem.operators import Grid
from .._problem.problem import Term
from .._solvers.step import Pace
from .layer import Layer
from .minimise import with_bregman
from .model import Model, Tuning
from .options import LayerKeywords
from .outcome import Outcome
from .request import Request
from .weights import Weight


def terms(grid: Grid) -> list[Term]:
    (smooth,) = grid.unknown("smooth")
    return [
        Term("lam", grid.gradient(grid.u - smooth)),
        Term("mu", grid.hessian(smooth), share=50.0),
    ]


class InfConv(Layer):
    """Minimises ½‖c + v - f‖² + lam ‖Dc‖ + mu ‖Hv‖ and returns u = c + v.

    Splits an image into a cartoon c with the jumps and a smooth part v with the shading.

    Args:
        lam: The weight of the cartoon's gradient, in the units of f.
        mu: The weight of the smooth part's Hessian, in the units of f.
        **options: See `Options`, and `learnable`.

    Example:
        >>> parts = tvlayers.InfConv(lam=0.08, mu=0.12).solve(torch.rand(1, 32, 32))
        >>> torch.allclose(parts.cartoon + parts.smooth, parts.u)
        True

    Bergounioux, "Mathematical analysis of a inf-convolution model for image processing", 2015.
    """

    model = Model(terms, "admm", {"admm": Tuning(Pace(4.0, 2.5, limit=60, relaxation=1.85), 40)})
    weight_names = ("lam", "mu")
    _parts = ("cartoon", "smooth")

    def __init__(
        self, lam: Weight = 0.08, mu: Weight = 0.12, **options: Unpack[LayerKeywords]
    ) -> None:
        super().__init__({"lam": lam, "mu": mu}, options)

    @classmethod
    def _minimise(cls, request: Request) -> Outcome:
        outcome = with_bregman(cls.model, request)
        if not request.full:
            return outcome
        cartoon = outcome.u - outcome.parts["smooth"].squeeze(2)
        cartoon = cartoon - cartoon.mean(tuple(range(2, cartoon.ndim)), keepdim=True)
        return outcome._replace(parts={"cartoon": cartoon, "smooth": outcome.u - cartoon})
