"""The tensors that a step reads beside f and the weights. Autograd sees how they are made."""

from functools import partial

import torch
from torch import Tensor

from .._problem.problem import Problem
from .._problem.spectra import eigenvalues, kernel_spectrum
from .._solvers.dual import softness
from .._solvers.step import MOST_AGILE
from .model import Setup
from .request import Request, Sobolev


def tables_for(setup: Setup, request: Request, sobolev: Sobolev | None) -> dict[str, Tensor]:
    options, _, f, weights, mask, kernel, _, _ = request
    tables = {} if mask is None else {"mask": mask}
    if kernel is not None:
        tables |= _blur_tables(f, kernel)
    l1, coupled = options.fidelity == "l1", options.couple_channels
    if tables or l1:
        on_image = [weights[name] for name in setup.image_weights]
        tables["balance"] = _balance(f, on_image, mask, kernel, l1, coupled)
    if setup.other_weights:
        lam, mu = weights[setup.image_weights[0]], weights[setup.other_weights[0]]
        tables["agility"] = _agility(f, lam, mu, min(options.grid.spacing), l1, coupled)
    dual = setup.solver in ("fista", "chambolle")
    if setup.spectral or (sobolev and dual):
        grid = options.grid
        spectrum = eigenvalues(f, grid.spacing, grid.periodic)
        tables |= {f"eigen{axis}": table for axis, table in enumerate(spectrum)}
    if sobolev:
        tables["compliance"] = sobolev.compliance
        if dual:
            bare = Problem(grid, setup.terms, options.pointwise_norm, options.fidelity, ())
            tables["softness"] = softness(bare, sobolev.compliance, spectrum)
        else:
            tables.setdefault("balance", sobolev.balance)
    if options.backward == "implicit":  # the minimiser does not depend on the step sizes
        steps = "balance", "agility", "softness", "gain"
        tables |= {name: tables[name].detach() for name in steps if name in tables}
    return tables


def fill_holes(f: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """f with its image's mean where the mask is zero, and the mask with no gradient there."""
    hole = (mask == 0).expand(f.shape)
    axes = tuple(range(2, f.ndim))
    known = (~hole).sum(axes, keepdim=True).clamp(min=1)
    mean = f.masked_fill(hole, 0.0).sum(axes, keepdim=True) / known
    return torch.where(hole, mean, f), mask.masked_fill(mask == 0, 0.0)


def convolve(u: Tensor, kernel: Tensor) -> Tensor:
    axes = tuple(range(2, u.ndim))
    spectrum = kernel_spectrum(kernel, u, len(axes)) * torch.fft.fftn(u, dim=axes)
    return torch.fft.ifftn(spectrum, dim=axes).real


def _blur_tables(f: Tensor, kernel: Tensor) -> dict[str, Tensor]:
    axes = tuple(range(2, f.ndim))
    spectrum = kernel_spectrum(kernel, f, len(axes))
    force = spectrum.conj() * (spectrum - 1) * torch.fft.fftn(f, dim=axes, norm="ortho")
    return {
        "even": spectrum.real.contiguous(),
        "odd": -spectrum.imag,
        "force": force.real - force.imag,
        "gain": kernel.abs().sum(axes, keepdim=True),
    }


def _balance(
    f: Tensor,
    weights: list[Tensor],
    mask: Tensor | None,
    kernel: Tensor | None,
    l1: bool,
    coupled: bool,
) -> Tensor:
    """The size of the duals over that of the unknown, which the step sizes should follow.

    Only the plain squared term has a curvature that sets this scale by itself.
    """
    spatial = tuple(range(2, f.ndim))
    mean = partial(_mean, coupled=coupled)
    variance = mean((f - f.mean(spatial, keepdim=True)).square())
    if mask is not None:  # the holes hold the mean
        variance = variance / mean((mask > 0).to(f.dtype)).clamp(min=1e-6)
    if kernel is not None:  # how far the start is from the right brightness
        excess = kernel.sum(spatial, keepdim=True) - 1
        variance = variance + mean((excess * f.mean(spatial, keepdim=True)).square())
    flat = variance < 1e-24
    spread = variance.masked_fill(flat, 1.0).sqrt()
    trust = 1.0 if mask is None else mean(mask.square()) / mean(mask).clamp(min=1e-12) + 1e-12
    unit = trust if l1 else trust * spread
    strength = sum(map(mean, weights[1:]), mean(weights[0])) / unit
    # Bounded at both ends, smoothly: zero and huge weights need finite steps too.
    strength = (strength + (1e-2 if l1 else 1e-4)) / (1 + strength / 30)
    if kernel is not None and not l1:  # the data's own dual is then the slow one at small weights
        strength = (0.005 * strength).sqrt() + 0.2 * strength
    return strength * unit / spread


def _agility(f: Tensor, lam: Tensor, mu: Tensor, spacing: float, l1: bool, coupled: bool) -> Tensor:
    """By what factor the unknowns beside the image should move faster, from 1 to MOST_AGILE.

    They have far to go when their own weight mu is small beside both lam and the jumps in f.
    """
    own, other = _mean(mu, coupled), _mean(lam, coupled)
    if spacing != 1:
        own, other = own / spacing**2, other / spacing

    def over(bottom: Tensor) -> Tensor:
        return own / bottom.add(own, alpha=1e-3).clamp(min=1e-18)

    ratio = over(other)
    stiffness = torch.addcmul(own.new_full((), 1 / (MOST_AGILE - 1)), ratio, ratio, value=0.25)
    if not l1 and f.shape[-1] > 1:  # the weights of l1 have no units to compare with f
        jumps = f.diff()
        if coupled:  # like the coupled norm, blind to a rotation of the channels
            jumps = torch.linalg.vector_norm(jumps, dim=1, keepdim=True)
        ratio = over(_mean(jumps.abs(), coupled))
        stiffness = torch.addcmul(stiffness, ratio, ratio, value=0.16)
    return (stiffness.pow(-2) + 1).sqrt()


def _mean(x: Tensor, coupled: bool) -> Tensor:
    """Over all that one solve couples."""
    if x.numel() == 1:
        return x
    return x.mean(tuple(range(1 if coupled else 2, x.ndim)), keepdim=True)
