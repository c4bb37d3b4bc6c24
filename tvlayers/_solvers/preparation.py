"""Adds to a problem's numbers all that its solver needs beside them."""

from contextlib import nullcontext

import torch
from torch import Tensor

from .._linops.backprojection import scaled_backprojection
from .._linops.measurement import Measurement
from .._linops.norm import norm_of
from .._problem import convolution
from .._problem.fields import in_a_row
from .._problem.functionals.squared import CURVATURE
from .._problem.grid.spectra import eigenvalues
from .._problem.keys import EIGENVALUES, INVERSE_NORM, MASK, START, F, Numbers
from .._problem.problem import Problem
from .._problem.units import Units, normalised
from .multilevel.strengths import cascade_factors
from .steps.adaptation import step_factors
from .steps.schedules import iteration_of


def prepared(
    problem: Problem,
    name: str,
    numbers: Numbers,
    kernel: Tensor | None,
    operator: Measurement | None,
    implicit: bool,
) -> tuple[Problem, Numbers, Units]:
    """Bring a problem to the solver's units, and find its start and what its steps follow.

    The minimiser depends on none of these, so an `implicit` gradient does not follow them.
    """
    unrolled_only = torch.no_grad if implicit else nullcontext
    gain: Tensor | float = 1.0
    with unrolled_only():
        if kernel is not None:
            gain = convolution.gain_of(kernel, problem.norm.couples_channels)
        elif operator is not None:
            gain = norm_of(operator)
    problem, numbers, units = normalised(problem, numbers, gain, detached=implicit)

    if kernel is not None:
        numbers |= convolution.numbers_of(kernel / gain, numbers[F])
        if implicit:
            numbers[convolution.NORM_BOUND] = numbers[convolution.NORM_BOUND].detach()
    with unrolled_only():
        if operator is not None:
            assert isinstance(gain, Tensor)
            start = scaled_backprojection(operator, numbers[F], numbers.get(MASK), 1 / gain)
            factors = {START: start, INVERSE_NORM: 1 / gain}
        elif name == "multigrid":
            factors = cascade_factors(problem, numbers)
        else:
            factors = step_factors(problem, name, numbers)
    numbers |= {key: x.detach() for key, x in factors.items()} if implicit else factors
    numbers.pop(CURVATURE, None)

    if operator is not None:
        numbers |= _in_rows(numbers, paired=problem.data.parts == 2)
    if iteration_of(problem, name) == "admm" or problem.has_auxiliary_image:
        tables = eigenvalues(problem.grid, numbers[problem.origin_key])
        numbers |= {EIGENVALUES.at(axis): table for axis, table in enumerate(tables)}
    return problem, numbers, units


def _in_rows(numbers: Numbers, paired: bool) -> Numbers:
    """Lay the measurement and its mask out as the kernels on that side of an operator read them."""
    y, mask = numbers[F], numbers.get(MASK)
    if mask is None:
        return {F: in_a_row(y, paired)}
    mask = in_a_row(mask.expand(y.shape), paired)
    twice = y.is_complex() and not paired
    return {F: in_a_row(y, paired), MASK: mask.repeat_interleave(2, 2) if twice else mask}
