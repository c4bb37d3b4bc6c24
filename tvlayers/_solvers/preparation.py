"""Adds to a problem's numbers all that its solver needs beside them."""

from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from .._linops.backprojection import scaled_backprojection
from .._linops.linear_map import LinearMap
from .._linops.norm import estimated_norm, norm_of, scaling_of
from .._problem import convolution, mixing
from .._problem.fields import in_a_row
from .._problem.functionals.box import HIGH, LOW
from .._problem.functionals.squared import CURVATURE
from .._problem.grid.spectra import keyed_eigenvalues
from .._problem.keys import (
    CONVEXITY,
    COUNTS,
    INVERSE_NORM,
    MASK,
    ROW_BOUND,
    START,
    TERM_BOUND,
    TERM_INVERSE_NORM,
    F,
    Numbers,
)
from .._problem.observation import Observation
from .._problem.problem import Problem
from .._problem.statistics import statistics
from .._problem.units import Units, normalised
from .._support.tensors import per_sample
from .choice import Choice
from .goals import Goal
from .steps.frozen.adaptation import step_factors


def prepared(
    problem: Problem,
    choice: Choice,
    numbers: Numbers,
    linear: Tensor | LinearMap | None,
    transform: LinearMap | None,
    implicit: bool,
) -> tuple[Problem, Numbers, Units]:
    """Bring a problem to the solver's units, and find its start and what its steps follow.

    `linear` is its kernel, its coefficients or its operator. The minimiser depends on none of what
    is found here, so an `implicit` gradient does not follow it.
    """
    unrolled_only = torch.no_grad if implicit else nullcontext
    with unrolled_only():
        gain = _gain(problem, linear)
    if implicit and isinstance(gain, Tensor):
        gain = gain.detach()  # as forward mode goes on without grad mode
    of_term = _for_transform(problem, transform) if transform else {}
    growth = of_term.get(TERM_INVERSE_NORM, 1.0)
    problem, numbers, units = normalised(problem, numbers | of_term, gain, growth, implicit)
    if problem.bounds:
        numbers = numbers | _finite_bounds(numbers)

    guides: Numbers = {}
    if isinstance(linear, LinearMap):
        assert isinstance(gain, Tensor)
        with unrolled_only():
            guides = _for_operator(linear, numbers, gain)
        numbers, guides = (_in_rows(problem, each, numbers[F]) for each in (numbers, guides))
    elif linear is not None and problem.mixes_channels:
        matrix = (linear.flatten(1, 2) / gain).unflatten(1, linear.shape[1:3])
        numbers[mixing.COEFFICIENTS] = matrix.flatten(1, 2)
        with unrolled_only():
            guides = _for_coefficients(matrix, numbers)
    elif linear is not None:
        mirrored = problem.observation is Observation.MIRRORED_BLUR
        numbers |= convolution.numbers_of(linear / gain, numbers[F], mirrored)
        guides = {ROW_BOUND: numbers[ROW_BOUND]}
    with unrolled_only():
        if choice.adaptive:
            guides |= _curvature(problem, numbers)
        elif not problem.has_operator:
            guides |= step_factors(problem, choice.algorithm, numbers)
    if choice.goal is Goal.DEFAULT:
        guides |= _convexity(problem, numbers)
    numbers.pop(CURVATURE, None)
    numbers |= {key: x.detach() for key, x in guides.items()} if implicit else guides

    if choice.algorithm == "admm" or problem.has_auxiliary_image:
        numbers |= keyed_eigenvalues(problem.grid, numbers[problem.origin_key])
    return problem, numbers, units


def _finite_bounds(numbers: Numbers) -> Numbers:
    """Make the infinite entries of maps finite, so that a coarser grid can average them."""
    found, far = {}, torch.finfo(numbers[F].dtype).max / 4
    for key in (LOW, HIGH):
        if key in numbers and any(n != 1 for n in numbers[key].shape[2:]):
            found[key] = numbers[key].clamp(-far, far)
    return found


def _gain(problem: Problem, linear: Tensor | LinearMap | None) -> Tensor | float:
    if linear is None:
        return 1.0
    if isinstance(linear, LinearMap):
        return norm_of(linear)
    if problem.mixes_channels:
        return mixing.gain_of(linear)
    return convolution.gain_of(linear, problem.ties_channels)


def _for_operator(operator: LinearMap, numbers: Numbers, norm: Tensor) -> Numbers:
    found, trust = {INVERSE_NORM: 1 / norm}, numbers.get(MASK, 1.0)
    if (weights := operator.preconditioner) is not None:
        found[ROW_BOUND] = estimated_norm(operator, weights.sqrt()) / norm * weights.rsqrt()
        trust = trust / found[ROW_BOUND].square()

    def scaled(x: Tensor, adjoint: bool = False) -> Tensor:
        return operator(x, adjoint) * found[INVERSE_NORM]

    stated_norm = operator.binding.operator.norm
    return found | {START: scaled_backprojection(scaled, numbers[F], trust, stated_norm)}


def _for_transform(problem: Problem, transform: LinearMap) -> Numbers:
    norm, bounds = scaling_of(transform, grouped=problem.norm.reduces_channels)
    return {TERM_INVERSE_NORM: 1 / norm} | ({} if bounds is None else {TERM_BOUND: bounds})


def _for_coefficients(matrix: Tensor, numbers: Numbers) -> Numbers:
    start = scaled_backprojection(partial(mixing.mix, matrix), numbers[F], numbers.get(MASK, 1.0))
    return {START: start, ROW_BOUND: mixing.row_bounds(matrix)}


def _curvature(problem: Problem, numbers: Numbers) -> Numbers:
    """Return the data term's typical curvature, unless that is one."""
    if problem.quadratic:
        return {CURVATURE: numbers[CURVATURE]} if problem.sobolev else {}
    data = statistics(problem, numbers)
    return {CURVATURE: problem.data.curvature(data) * torch.ones_like(data.spread)}


def _convexity(problem: Problem, numbers: Numbers) -> Numbers:
    """Return the data term's least curvature, unless that is always zero or one."""
    if not problem.observes_pixels or problem.least_squares:
        return {}
    # A potential's error is measured in the norm of its data term.
    least = 1.0 if problem.potential else problem.data.strong_convexity(numbers)
    if not isinstance(least, Tensor):
        return {CONVEXITY: numbers[F].real.new_full([1] * numbers[F].ndim, least)} if least else {}
    return {CONVEXITY: per_sample(least.detach(), numbers[F])}


def _in_rows(problem: Problem, numbers: Numbers, y: Tensor) -> Numbers:
    """Lay the numbers of the measurement out as the kernels on that side read them."""
    paired, found = problem.data.parts == 2, dict(numbers)
    for key in numbers.keys() & {F, COUNTS, MASK, ROW_BOUND}:
        row = in_a_row(numbers[key].expand(y.shape), paired)
        twice = y.is_complex() and not (paired or numbers[key].is_complex())
        found[key] = row.repeat_interleave(2, 2) if twice else row
    return found
