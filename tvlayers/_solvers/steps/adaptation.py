"""The numbers per image that adapt the step sizes to the weights and the data.

Autograd sees how they are made from the tensors of a call.

- `balance` multiplies the dual steps and divides the primal ones.
- `auxiliary_ratio` multiplies the auxiliary unknowns' steps, and divides those of their terms.
- `softness` is the factor by which a Sobolev data term changes ‖K‖², for the dual iterations.
- From coarse to fine, `strengths` take the place of the first two.
"""

from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ..._problem.grid.spectra import eigenvalues, gram
from ..._problem.grid.terms import IMAGE
from ..._problem.problem import Given, Problem
from ..._support.tensors import squared
from ..._support.torch_private import tree_map_only
from ..multilevel.resampling import resampled, typical_frequency
from .schedules import iteration_of
from .sizes import MOST_RATIO, lipschitz, unit_steps


def adapted(problem: Problem, method: str, given: Given[Tensor], detached: bool) -> Given[Tensor]:
    """`given` with the numbers that adapt the steps to it.

    An implicit gradient wants them `detached`: the minimiser does not depend on the step sizes.
    """
    found: dict[str, Any] = {}
    softened = problem.data.sobolev and method in ("fista", "chambolle")
    given = with_eigenvalues(problem, method, given, softened)
    if method == "multigrid":
        age = None if given.age is None else 0 * given.age  # its steps suit a near start as it is
        given, found = given._replace(balance=None, age=age), _for_cascade(problem, given)
    elif softened:
        found = {"softness": _softness(problem, given)}
    elif problem.data.is_alone("poisson") and method == "pdhg":
        found = {"balance": 1 / _level(problem, given)}
    elif not problem.data.denoises:
        found = {"balance": _balance(problem, given)}
    if not (method == "multigrid" or all(problem.on_image)):
        found["auxiliary_ratio"] = _auxiliary_ratio(problem, given)
    given = given._replace(**found) if found else given
    if detached:
        sizes = {name: getattr(given, name) for name in (*found, "balance", "blur_bound")}
        given = given._replace(**tree_map_only(Tensor, Tensor.detach, sizes))
    return given


def with_eigenvalues(
    problem: Problem, method: str, given: Given[Tensor], anyway: bool = False
) -> Given[Tensor]:
    """Where the step or the certificate works in the spectrum."""
    if not (anyway or iteration_of(problem, method) == "admm" or problem.has_auxiliary_image):
        return given
    grid = problem.grid
    return given._replace(eigenvalues=tuple(eigenvalues(grid, given.f)))


def _for_cascade(problem: Problem, given: Given[Tensor]) -> dict[str, Any]:
    f, spread = given.f, _spread(problem, given)
    if problem.norm.couples_channels:  # as the length that the weights weigh
        spread = spread * f.shape[1] ** 0.5
    strengths = tuple((_mean(problem, w) / spread).clamp(max=1e12) for w in given.weights)
    one = spread.new_ones([1] * f.ndim)
    sides = [one * (n * h) for n, h in zip(f.shape[2:], problem.grid.spacing, strict=True)]
    found = {"strengths": strengths, "extent": reduce(torch.maximum, sides), "blend": one}
    strength = sum(strengths[1:], strengths[0])
    if not all(problem.on_image):
        strength = reduce(torch.minimum, strengths)
    if given.compliance is not None:
        typical = resampled(given.compliance, typical_frequency(f.shape[2:], problem.grid.periodic))
        found["typical_compliance"], strength = typical, strength * typical
    elif problem.data.fidelity != "l2":
        typical = spread if problem.data.fidelity == "l1" else _level(problem, given)
        found["typical_compliance"], strength = typical, strength * typical
    if not (problem.data.masked or problem.data.blurred):
        found["blend"] = 1 - 1 / (1 + 100 * strength.clamp(max=1e6).square())
    return found


def _spread(problem: Problem, given: Given[Tensor]) -> Tensor:
    """The standard deviation of f where it is known, or one if it is flat."""
    f, mean = given.f, partial(_mean, problem)
    level = f.mean(tuple(range(2, f.ndim)), keepdim=True)
    variance = mean(squared(f - level))
    if given.mask is not None:  # the holes hold the mean
        variance = variance / mean((given.mask > 0).to(variance.dtype)).clamp(min=1e-6)
    if given.blur_even is not None:  # how far the start is from the right brightness
        excess = given.blur_even[:, :, *[slice(1)] * (f.ndim - 2)] - 1
        variance = variance + mean(squared(excess * level))
    return variance.masked_fill(variance < 1e-24, 1.0).sqrt()


def _level(problem: Problem, given: Given[Tensor]) -> Tensor:
    """The mean count, which is one over the Poisson term's typical curvature."""
    level = _mean(problem, given.f)
    return level.masked_fill(level < 1e-12, 1.0)


def _balance(problem: Problem, given: Given[Tensor]) -> Tensor:
    """The size of the duals over that of the unknown.

    Only the plain squared term has a curvature that sets this scale by itself.
    """
    mask, l1 = given.mask, problem.data.fidelity == "l1"
    spread, mean = _spread(problem, given), partial(_mean, problem)
    trust = 1.0 if mask is None else mean(mask.square()) / mean(mask).clamp(min=1e-12) + 1e-12
    if problem.data.fidelity == "poisson":
        trust = trust / _level(problem, given)
    unit = trust if l1 else trust * spread
    weights = zip(given.weights, problem.on_image, strict=True)
    first, *others = (mean(weight) for weight, on_image in weights if on_image)
    strength = sum(others, first) / unit
    # Bounded at both ends, smoothly: zero and huge weights need finite steps too.
    strength = (strength + (1e-2 if l1 else 1e-4)) / (1 + strength / 30)
    if problem.data.blurred and not l1:  # the data's own dual is then the slow one at small weights
        strength = (0.005 * strength).sqrt() + 0.2 * strength
    return strength * unit / spread


def _auxiliary_ratio(problem: Problem, given: Given[Tensor]) -> Tensor:
    """From 1 to MOST_RATIO.

    The auxiliary unknowns have far to go when their own weight is small beside both the image's
    and the jumps in f.
    """
    f, mean = given.f, partial(_mean, problem)
    weights, roles = given.weights, problem.on_image
    own, other = (mean(weights[roles.index(role)]) for role in (False, True))

    def over(bottom: Tensor) -> Tensor:
        return own / bottom.add(own, alpha=1e-3).clamp(min=1e-18)

    ratio = over(other)
    stiffness = torch.addcmul(own.new_full((), 1 / (MOST_RATIO - 1)), ratio, ratio, value=0.25)
    if problem.data.fidelity == "l2" and f.shape[-1] > 1:  # other weights are not in f's units
        jumps = f.diff()
        if problem.norm.couples_channels:  # like that norm, blind to a rotation of the channels
            jumps = torch.linalg.vector_norm(jumps, dim=1, keepdim=True)
        ratio = over(mean(jumps.abs()))
        stiffness = torch.addcmul(stiffness, ratio, ratio, value=0.16)
    return (stiffness.pow(-2) + 1).sqrt()


def _softness(problem: Problem, given: Given[Tensor]) -> Tensor:
    units = unit_steps(problem)
    spectrum: Any = sum(
        step * gram(problem.grid, term, IMAGE, IMAGE, given.eigenvalues)
        for step, term in zip(units.dual, problem.terms, strict=True)
    )
    peak = (given.compliance * spectrum).amax(tuple(range(2, given.f.ndim)), keepdim=True)
    return torch.where(peak > 0, peak / lipschitz(problem, units.primal, units.dual), 1.0)


def _mean(problem: Problem, x: Tensor) -> Tensor:
    """Over all that one solve couples."""
    if x.numel() == 1:
        return x
    return x.mean(tuple(range(1 if problem.norm.couples_channels else 2, x.ndim)), keepdim=True)
