import math
from typing import ClassVar, Unpack

from .._problem.operators import Form, Grid
from .._problem.problem import Term
from .._problem.spectra import eigenvalues
from .._solvers.step import Pace
from . import rof, stencils
from .layer import Layer
from .minimise import minimise, with_bregman
from .model import Model, Tuning
from .options import LayerKeywords, positive
from .outcome import Outcome
from .request import Request, Sobolev
from .weights import Weight


def terms(grid: Grid) -> list[Term]:
    """Step 1: the variation of each component of the potential's gradient."""

    def row(a: int, b: int) -> Form:
        second = grid.forward(grid.forward(grid.u, a), b)
        return grid.drop(second, a, -2) if a == b else second

    return [Term("mu", [row(a, b) for b in grid.axes]) for a in grid.axes]


class TVStokes(Layer):
    """Smooths the directions of the level lines, then fits an image to them.

        g = argmin ½‖Dg - Df‖² + mu Σ_a ‖D D_a g‖,     n = Dg / sqrt(|Dg|² + eps²)
        u = argmin ½‖u - f‖² + lam (‖Du‖ - ⟨Du, n⟩)

    Keeps edges and smooth shading without ROF's staircase.

    Args:
        lam: The weight of the second step, in the units of f.
        mu: The weight of the first step, in the units of f.
        eps: Slopes below this, in the units of f, give a short normal. A tiny value makes the
            result and its gradient jump.
        **options: See `Options`, and `learnable`. Of those that change the energy it takes only
            `spacing`. `iterations` and `tol` hold for each step.

    Example:
        >>> solution = tvlayers.TVStokes(lam=0.12, mu=0.15).solve(torch.rand(1, 32, 32))
        >>> solution.normal.shape
        torch.Size([1, 2, 32, 32])

    Elo, "Image denoising algorithms based on the dual formulation of total variation", 2009.
    """

    model = Model(
        terms,
        "admm",
        {
            "admm": Tuning(Pace(1.0, 0.9, limit=100, relaxation=1.85), 150),
            "pdhg": Tuning(Pace(0.3, 0.02, limit=300), 1000),
        },
    )
    _fit = Model(rof.terms, tunings={"pdhg": Tuning(Pace(1.5, 0.6, relaxation=1.95), 150)})
    weight_names = ("lam", "mu")
    _constants: ClassVar = {"eps": positive}
    _refused = ("boundary", "norm", "couple_channels", "huber", "fidelity", "mask", "kernel")
    _parts = ("normal",)

    def __init__(
        self,
        lam: Weight = 0.12,
        mu: Weight = 0.15,
        eps: float = 0.01,
        **options: Unpack[LayerKeywords],
    ) -> None:
        super().__init__({"lam": lam, "mu": mu}, {"eps": eps, **options})

    @classmethod
    def _minimise(cls, request: Request) -> Outcome:
        f, grid, eps = request.f, request.options.grid, request.constants["eps"]
        lam, mu = request.weights["lam"], request.weights["mu"]
        steepest = sum(4 / h**2 for h in grid.spacing)  # ‖D‖²
        # The state holds step 1's tensors and then step 2's; each begins with a per-sample age.
        fit_size = 1 + len(grid.axes) * (1 + (request.options.solver == "fista"))
        fit_size += request.options.solver not in ("fista", "chambolle")
        warm = request.warm[:-fit_size], request.warm[-fit_size:]

        first, *others = eigenvalues(f, grid.spacing, periodic=False)
        laplacian = sum(others, first)
        inverse = 1 / laplacian.masked_fill(laplacian == 0, math.inf)
        sobolev = Sobolev(inverse, f.new_full([1] * f.ndim, steepest))
        potential = minimise(cls.model, request._replace(weights={"mu": mu}, warm=warm[0]), sobolev)

        gradient = grid.gradient(grid.u)
        slope = stencils.apply(grid, gradient, potential.u)
        normal = slope / (slope.square().sum(2, keepdim=True) + eps**2).sqrt()
        # Completing the square makes step 2 ROF of other data, up to a constant.
        pull = stencils.adjoint(grid, gradient, lam.unsqueeze(2) * normal)
        axes = tuple(range(2, f.ndim))
        centred = f - f.mean(axes, keepdim=True)
        offset = -(pull * (centred + pull / 2)).mean(axes, keepdim=True).detach()
        second = request._replace(f=f + pull, weights={"lam": lam}, warm=warm[1])
        fit = with_bregman(cls._fit, second, offset=offset)

        figures = fit.figures
        if figures and potential.figures and potential.slack is not None:
            # ½‖Dg - Dg*‖² ≤ gap, n is 1/eps-Lipschitz in Dg, and each fit is nonexpansive.
            slope_error = (2 * potential.slack / math.prod(f.shape[1:])).sqrt()
            gain = (1 + request.options.bregman) * math.sqrt(steepest) / eps
            carried = gain * lam.detach().flatten(1).amax(1) * slope_error
            figures = figures.after(potential.figures, carried)
        return Outcome(fit.u, {"normal": normal}, figures, potential.state + fit.state)
