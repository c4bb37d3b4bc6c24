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
from .._problem.statistics import statistics
from .._problem.units import Units, normalised
from .choice import Choice
from .steps.frozen.adaptation import step_factors


def prepared(
    problem: Problem,
    choice: Choice,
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
        numbers |= convolution.numbers_of(kernel / gain, numbers[F], problem.mirrored)
        if implicit:
            numbers[convolution.NORM_BOUND] = numbers[convolution.NORM_BOUND].detach()
    factors: Numbers = {}
    if operator is not None:
        assert isinstance(gain, Tensor)
        with unrolled_only():
            start = scaled_backprojection(operator, numbers[F], numbers.get(MASK), 1 / gain)
        factors = {START: start, INVERSE_NORM: 1 / gain}
        numbers |= _in_rows(numbers, paired=problem.data.parts == 2)
    with unrolled_only():
        if choice.adaptive:
            factors |= _curvature(problem, numbers)
        elif operator is None:
            factors = step_factors(problem, choice.algorithm, numbers)
    numbers.pop(CURVATURE, None)
    numbers |= {key: x.detach() for key, x in factors.items()} if implicit else factors

    if choice.algorithm == "admm" or problem.has_auxiliary_image:
        tables = eigenvalues(problem.grid, numbers[problem.origin_key])
        numbers |= {EIGENVALUES.at(axis): table for axis, table in enumerate(tables)}
    return problem, numbers, units


def _curvature(problem: Problem, numbers: Numbers) -> Numbers:
    """Return the data term's typical curvature, unless that is one."""
    if problem.quadratic:
        return {CURVATURE: numbers[CURVATURE]} if problem.sobolev else {}
    data = statistics(problem, numbers)
    return {CURVATURE: problem.data.curvature(data) * torch.ones_like(data.spread)}


def _in_rows(numbers: Numbers, paired: bool) -> Numbers:
    """Lay the measurement and its mask out as the kernels on that side of an operator read them."""
    y, mask = numbers[F], numbers.get(MASK)
    if mask is None:
        return {F: in_a_row(y, paired)}
    mask = in_a_row(mask.expand(y.shape), paired)
    twice = y.is_complex() and not paired
    return {F: in_a_row(y, paired), MASK: mask.repeat_interleave(2, 2) if twice else mask}
