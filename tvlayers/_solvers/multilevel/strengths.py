"""The numbers per image that a cascade's steps follow."""

from functools import reduce

import torch

from ..._problem.functionals.squared import VARIANCE
from ..._problem.keys import WEIGHT, F, Numbers
from ..._problem.problem import Problem
from ..steps.adaptation import mean_of, statistics
from ..steps.cascades import BLEND, EXTENT, STRENGTH, TYPICAL_VARIANCE
from .resampling import resampled, typical_frequency


def cascade_factors(problem: Problem, numbers: Numbers) -> Numbers:
    f, data = numbers[F], statistics(problem, numbers)
    if problem.norm.couples_channels:  # as the length that the weights weigh
        data = data._replace(spread=data.spread * f.shape[1] ** 0.5)
    weights = (mean_of(problem, numbers[WEIGHT.at(k)]) for k in range(len(problem.terms)))
    strengths = [(weight / data.spread).clamp(max=1e12) for weight in weights]
    one = data.spread.new_ones([1] * f.ndim)
    sides = [one * (n * h) for n, h in zip(f.shape[2:], problem.grid.spacing, strict=True)]
    found = {STRENGTH.at(k): x for k, x in enumerate(strengths)}
    found |= {EXTENT: reduce(torch.maximum, sides), BLEND: one}
    if problem.sobolev:
        frequency = typical_frequency(f.shape[2:], problem.grid.periodic)
        found[TYPICAL_VARIANCE] = resampled(numbers[VARIANCE], frequency)
    elif not problem.quadratic:
        found[TYPICAL_VARIANCE] = one / problem.data.curvature(data)
    if problem.denoises:
        strength = reduce(torch.add if all(problem.on_image) else torch.minimum, strengths)
        strength = strength * found.get(TYPICAL_VARIANCE, 1.0)
        found[BLEND] = 1 - 1 / (1 + 100 * strength.clamp(max=1e6).square())
    return found
