"""The numbers per image that adapt a schedule's steps to the weights and the data.

Autograd sees how they are made from the tensors of a call.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...._problem.functionals.squared import CURVATURE, VARIANCE
from ...._problem.grid.spectra import eigenvalues, gram
from ...._problem.grid.terms import IMAGE
from ...._problem.keys import MASK, WEIGHT, F, Numbers
from ...._problem.problem import Problem
from ...._problem.statistics import mean_of, statistics
from ..sizes import LIPSCHITZ_FACTOR, lipschitz, unit_steps
from .schedules import AUXILIARY_RATIO, MOST_RATIO, STEP_RATIO, follows_curvature


def step_factors(problem: Problem, method: str, numbers: Numbers) -> Numbers:
    """Return those of STEP_RATIO, AUXILIARY_RATIO and LIPSCHITZ_FACTOR that a method needs."""
    found = {}
    if method in ("fista", "chambolle"):
        return {LIPSCHITZ_FACTOR: _lipschitz_factor(problem, numbers)} if problem.sobolev else {}
    if not follows_curvature(problem, method):
        found[STEP_RATIO] = _step_ratio(problem, numbers)
    elif problem.sobolev:
        found[STEP_RATIO] = numbers[CURVATURE]
    elif not problem.quadratic:
        data = statistics(problem, numbers)
        found[STEP_RATIO] = problem.data.curvature(data) * torch.ones_like(data.spread)
    if not all(problem.on_image):
        found[AUXILIARY_RATIO] = _auxiliary_ratio(problem, numbers)
    return found


def _step_ratio(problem: Problem, numbers: Numbers) -> Tensor:
    """Estimate the size of the duals over that of the unknown."""
    mask, smooth = numbers.get(MASK), problem.data.smooth
    data, mean = statistics(problem, numbers), partial(mean_of, problem)
    trust = 1.0 if mask is None else mean(mask.square()) / mean(mask).clamp(min=1e-12) + 1e-12
    curvature = trust * problem.data.curvature(data)
    terms = enumerate(problem.on_image)
    first, *others = (mean(numbers[WEIGHT.at(k)]) for k, on_image in terms if on_image)
    strength = sum(others, first) / (curvature * data.spread)
    # Bounded at both ends, smoothly: zero and huge weights need finite steps too.
    strength = (strength + (1e-4 if smooth else 1e-2)) / (1 + strength / 30)
    if problem.has_blur and smooth:  # the data's own dual is then the slow one at small weights
        strength = (0.005 * strength).sqrt() + 0.2 * strength
    return strength * curvature


def _auxiliary_ratio(problem: Problem, numbers: Numbers) -> Tensor:
    """Return a ratio from 1 to MOST_RATIO.

    The auxiliary unknowns have far to go when their own weight is small beside both the image's
    and the jumps in f.
    """
    f, mean = numbers[F], partial(mean_of, problem)
    own, other = (mean(numbers[WEIGHT.at(problem.on_image.index(x))]) for x in (False, True))

    def over(bottom: Tensor) -> Tensor:
        return own / bottom.add(own, alpha=1e-3).clamp(min=1e-18)

    ratio = over(other)
    inverse = torch.addcmul(own.new_full((), 1 / (MOST_RATIO - 1)), ratio, ratio, value=0.25)
    if problem.data.degree == 2 and f.shape[-1] > 1:  # other weights are not in f's units
        jumps = f.diff()
        if problem.norm.couples_channels:  # like that norm, blind to a rotation of the channels
            jumps = torch.linalg.vector_norm(jumps, dim=1, keepdim=True)
        ratio = over(mean(jumps.abs()))
        inverse = torch.addcmul(inverse, ratio, ratio, value=0.16)
    return (inverse.pow(-2) + 1).sqrt()


def _lipschitz_factor(problem: Problem, numbers: Numbers) -> Tensor:
    f, units = numbers[F], unit_steps(problem)
    tables = eigenvalues(problem.grid, f)
    steps: Sequence[Any] = units.dual  # floats, as the spacing and the ratio are
    spectrum: Any = sum(
        step * gram(problem.grid, term, IMAGE, IMAGE, tables)
        for step, term in zip(steps, problem.terms, strict=True)
    )
    peak = (numbers[VARIANCE] * spectrum).amax(tuple(range(2, f.ndim)), keepdim=True)
    return torch.where(peak > 0, peak / lipschitz(problem, units.primal, units.dual), 1.0)
