"""Figures of the data that step sizes follow, computed so that autograd sees them."""

from functools import partial

from torch import Tensor

from .._support.tensors import squared
from .convolution import EVEN, MULTIPLIER
from .functionals.data_term import Statistics
from .keys import COUNTS, MASK, F, Numbers
from .observation import Observation
from .problem import Problem


def statistics(problem: Problem, numbers: Numbers) -> Statistics:
    """Return the mean of f, and its standard deviation where it is known, or one if it is flat."""
    f, mean = numbers[F], partial(mean_of, problem)
    level = f.mean(tuple(range(2, f.ndim)), keepdim=True)
    variance = mean(squared(f - level))
    if problem.data.masked:  # the holes hold the mean
        variance = variance / mean((numbers[MASK] > 0).to(variance.dtype)).clamp(min=1e-6)
    if problem.has_blur:  # how far the start is from the right brightness
        spectrum = numbers[MULTIPLIER if problem.observation is Observation.MIRRORED_BLUR else EVEN]
        excess = spectrum[:, :, *[slice(1)] * (f.ndim - 2)] - 1
        variance = variance + mean(squared(excess * level))
    level = mean(numbers.get(COUNTS, level))
    return Statistics(level, variance.masked_fill(variance < 1e-24, 1.0).sqrt())


def mean_of(problem: Problem, x: Tensor) -> Tensor:
    """Average over all that one solve couples."""
    if x.numel() == 1:
        return x
    return x.mean(tuple(range(1 if problem.ties_channels else 2, x.ndim)), keepdim=True)
