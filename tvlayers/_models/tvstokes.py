import math
from typing import ClassVar, Unpack

import torch

from .._layer import differences
from .._layer.layer import Layer
from .._layer.minimise import minimise, with_bregman
from .._layer.model import Model
from .._layer.options import LayerKeywords, positive
from .._layer.statement import Data, Minimiser
from .._layer.weights import Weight
from .._problem.functionals.squared import CURVATURE, VARIANCE
from .._problem.grid.spectra import laplacian
from .._problem.grid.terms import Form, Grid, Term
from .._problem.keys import DATA_SHIFT, ERROR_GAIN, OFFSET

# The relative error that the first step causes in u, over its own. It is an estimate: the bound has
# the factor lam / eps, which only slopes near eps attain. `error_bound` takes that one.
NORMAL_GAIN = 1.6


class TVStokes(Layer):
    """Smooths the directions of the level lines, then fits an image to them.

        g = argmin ½‖Dg - Df‖² + mu Σ_a ‖D D_a g‖,     n = Dg / sqrt(|Dg|² + eps²)
        u = argmin ½‖u - f‖² + lam (‖Du‖ - ⟨Du, n⟩)

    Keeps edges and smooth level lines. Shading still turns into terraces along those lines.

    Args:
        lam: The weight of the second step, in the units of f.
        mu: The weight of the first step, in the units of f.
        eps: Slopes below this, in the units of f, give a short normal. A tiny value makes the
            result and its gradient jump.
        **options: The options that the layers share, such as `dims`, `tol` and `learnable`. Of
            those that change the energy it takes only `spacing`. `iterations` and `tol` hold for
            each of the two steps.

    Example:
        >>> solution = tvlayers.TVStokes(lam=0.12, mu=0.15).solve(torch.rand(1, 32, 32))
        >>> solution.normal.shape
        torch.Size([1, 2, 32, 32])

    The model follows Elo (2009).
    """

    _switched_off_by = ("lam",)
    _sobolev = True
    _constants: ClassVar = {"eps": positive}
    _refused = (
        *("boundary", "norm", "couple_channels", "huber"),
        *("fidelity", "bounds", "kernel_boundary", "mask", "kernel", "operator", "direction"),
        *("coefficients", "background"),
    )
    _vector_parts = ("normal",)
    _data_orders: ClassVar = {"mu": 2}

    def __init__(
        self,
        lam: Weight = 0.12,
        mu: Weight = 0.15,
        eps: float = 0.01,
        **options: Unpack[LayerKeywords],
    ) -> None:
        super().__init__({"lam": lam, "mu": mu}, eps=eps, **options)

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        """Step 2's term, and then step 1's: the variation of each component of Dg."""

        def row(a: int, b: int) -> Form:
            second = grid.forward(grid.forward(grid.u, a), b)
            return second.trimmed(a, 0, 2) if a == b else second

        first_step = [Term("mu", [row(a, b) for b in grid.axes]) for a in grid.axes]
        return [Term("lam", grid.gradient(grid.u)), *first_step]

    @staticmethod
    def _minimise(model: Model, data: Data, certify: bool) -> Minimiser:
        f, grid, eps = data.f, model.options.grid, model.constants["eps"]
        lam, mu = data.weights["lam"], data.weights["mu"]
        # In a default call each step gets half of the promise, and so its error counts twice.
        is_default = not (model.options.iterations or model.options.tol)
        steepest = sum(4 / h**2 for h in grid.spacing)  # ‖D‖²

        # Times the finest spacing squared, step 1's energy has the units of the usual one.
        area = min(grid.spacing) ** 2
        spectrum = area * laplacian(grid, f)
        inverse = 1 / spectrum.masked_fill(spectrum == 0, math.inf)
        curvature = spectrum.new_full([1] * f.ndim, area * steepest)
        numbers = {VARIANCE: inverse, CURVATURE: curvature}
        if is_default:
            numbers[ERROR_GAIN] = torch.full_like(curvature, 2 * NORMAL_GAIN)
        first = data._replace(weights={"mu": area * mu}, numbers=numbers)
        potential = minimise(model, first._replace(potential=True, guess=None), certify)

        gradient = grid.gradient(grid.u)
        slope = differences.apply(grid, gradient, potential.u) / eps
        normal = slope / ((slope.conj() * slope).real.sum(2, keepdim=True) + 1).sqrt()
        # Completing the square makes step 2 ROF of other data, up to a constant.
        pull = differences.adjoint(grid, gradient, lam.unsqueeze(2) * normal)
        axes = tuple(range(2, f.ndim))
        centred = f - f.mean(axes, keepdim=True)
        offset = -(pull.conj() * (centred + pull / 2)).real.mean(axes, keepdim=True).detach()
        numbers = {OFFSET: offset}
        if is_default:  # the promise is a share of ‖u - f‖, and the pull can be many times that
            numbers[DATA_SHIFT] = pull.detach()
            numbers[ERROR_GAIN] = torch.full_like(curvature, 2.0)
        second = data._replace(f=f + pull, weights={"lam": lam}, numbers=numbers)
        fit = with_bregman(model, second, certify)

        certificate = fit.certificate
        if certificate and potential.certificate:
            # The bound on g is that on Dg times the root of L⁻¹'s peak. n is 1/eps-Lipschitz in
            # Dg, and each fit is nonexpansive.
            peak = (area * inverse.amax()).clamp(min=1 / steepest)
            slope_error = potential.certificate.error_bound / peak.sqrt()
            gain = (1 + model.options.bregman) * math.sqrt(steepest) / eps
            carried = gain * lam.detach().flatten(1).amax(1) * slope_error
            worse = certificate.error_estimate.maximum(potential.certificate.error_estimate)
            certificate = certificate.after(potential.certificate, carried)
            if is_default:  # each is doubled already, so the larger one bounds their sum
                certificate = certificate._replace(error_estimate=worse)
        return Minimiser(fit.u, {"normal": normal}, certificate, potential.state + fit.state)
