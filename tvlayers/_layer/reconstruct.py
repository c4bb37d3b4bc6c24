"""Minimises an energy whose data term sees the image through an operator."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._backends import choose
from .._gradients import interleaved as gradients
from .._linops.norm import norm_from, strongest_image
from .._linops.operator import Measurement
from .._problem.grid.terms import Grid
from .._problem.problem import DataTerm, Given, Problem
from .._problem.units import Units, normalised, over, times
from .._solvers import interleaved
from .._solvers.algorithms.step import DATA_DUAL
from .._solvers.driver import Tensors, warn_if_far, warn_if_short
from .._solvers.interleaved import DATA, OPERATOR, Budget, Interleaved, flat_fields
from .._solvers.method import method_for
from .._solvers.steps import schedules
from .._solvers.steps.adaptation import with_eigenvalues
from .._solvers.steps.balancing import Balance
from .._support import torch_private
from .._support.tensors import inner, length
from .model import Model
from .solution import Certificate
from .statement import Data, Minimiser, checked_state, stated, unknowns_from


def observed(measurement: Measurement, x: Tensor, adjoint: bool = False) -> Tensor:
    return gradients.Followed.operator(measurement, x, adjoint, dict(measurement.tensors))


def reconstruct(model: Model, data: Data, certify: bool) -> Minimiser:
    options, measurement = model.options, data.operator
    assert measurement is not None
    implicit = options.backward == "implicit"
    # The minimiser depends on neither the start nor the steps, so an implicit gradient skips them.
    unrolled_only = torch.no_grad if implicit else nullcontext
    like = data.f.new_empty(measurement.image.working_shape, dtype=measurement.image.working_dtype)

    # State the problem, in units near one.
    problem, name, given = stated(model, data, like)
    with unrolled_only():
        gain = _norm(measurement, like)
    problem, given, units = normalised(problem, given, gain, implicit)
    with unrolled_only():
        start = _scaled_adjoint(measurement, given, 1 / gain)
    iteration, tensors, on_image = _split(problem, name, given, start, 1 / gain, measurement, model)
    with unrolled_only():
        guess = Balance(iteration.method).guess(on_image)
    distances = guess
    if data.start is None:
        tensors |= _zero_state(iteration, tensors)
    else:
        distances = _resume(iteration, tensors, data.start, units, guess)

    # Solve it.
    count = iteration.method.schedule.count
    limit = options.iterations or (schedules.MOST_ITERATIONS if options.tol else count)
    budget = Budget(limit, options.tol, 0 if data.start is None else count)
    with unrolled_only():
        advance = partial(gradients.advance, iteration)
        settled, distances = interleaved.run(iteration, advance, tensors, guess, distances, budget)
    if options.tol:
        warn_if_short(settled, "the solve", "tol", options.tol, "iterations", limit)
    elif not options.iterations and like.is_cpu:
        warn_if_far(settled.shortfall.sqrt())
    tensors = settled.tensors
    if implicit:
        most, tol = schedules.adjoint_budget(
            options.tol, options.backward_iterations, options.backward_tol
        )
        found = gradients.finish_implicitly(iteration, tensors, most or limit, tol)
    else:
        found = gradients.finish(iteration, tensors)
    u, unknowns = unknowns_from(iteration.method.problem, found, units, options.bounds, certify)
    if not certify:
        return Minimiser(u, {}, None, [])

    # Certify it. An operator leaves no dual point that proves a gap.
    energy = units.of_energy(iteration.energy(tensors, found))
    unproven = torch.full_like(energy, torch.inf)
    converged = settled.shortfall <= (options.tol or schedules.UNSTATED_TOL)
    certificate = Certificate(energy, unproven, unproven.clone(), settled.counts, converged)
    return Minimiser(u, unknowns, certificate, _state(iteration, tensors, units, distances))


def _norm(measurement: Measurement, like: Tensor) -> Tensor:
    forward, adjoint = partial(observed, measurement), partial(observed, measurement, adjoint=True)
    if (norm := measurement.held.operator.norm) is not None:
        return like.real.new_full([1] * like.ndim, norm)
    return norm_from(forward(strongest_image(forward, adjoint, like)))


def _scaled_adjoint(measurement: Measurement, given: Given[Tensor], attenuation: Tensor) -> Tensor:
    """The multiple of Aᵀf that fits f best, from which the solve starts."""
    trust = 1.0 if given.mask is None else given.mask
    direction = observed(measurement, trust * given.f, adjoint=True) * attenuation
    seen = observed(measurement, direction) * attenuation
    stated_norm = measurement.held.operator.norm
    if stated_norm is not None and torch_private.is_readable(seen):
        excess = (length(seen.detach()) / length(direction.detach())).nan_to_num()
        if excess.max() > 1.01:
            raise ValueError(
                f"the operator's norm is at least {stated_norm * excess.max():.4g}, but it was "
                f"given as {stated_norm:.4g}: leave it out to have it estimated"
            )
    fit = inner(seen, trust * seen)
    return direction * (inner(direction, direction) / fit.masked_fill(fit == 0, 1.0))


def _split(
    problem: Problem,
    name: str,
    given: Given[Tensor],
    start: Tensor,
    attenuation: Tensor,
    measurement: Measurement,
    model: Model,
) -> tuple[Interleaved, Tensors, Given[Tensor]]:
    """Into what lives on the image and what lives on the measurement."""
    kind, y, mask = problem.data, given.f, given.mask
    paired = y.is_complex() and kind.fidelity == "l1"
    if mask is not None:
        mask = mask.expand(y.shape).reshape(len(y), 1, -1)
        mask = mask.repeat_interleave(2, -1) if y.is_complex() and not paired else mask
    flat = y.reshape(len(y), 1, -1) if paired else flat_fields(y, paired)[0]
    factor = attenuation.reshape(-1, 1, 1)
    inputs, fields = Given(flat, mask=mask, attenuation=factor, steps=(factor,)).as_fields(False)
    term = DataTerm(kind.fidelity, kind.masked, complex=paired)
    data = Problem(Grid((1.0,)), (), problem.norm, term, inputs)
    tensors = {DATA + n: x.contiguous() for n, x in zip(data.input_names, fields, strict=True)}
    tensors |= {OPERATOR + n: x for n, x in measurement.tensors.items()}

    # The steps get their values as the solve goes. ADMM has one more for the bounds.
    count = len(problem.unknowns) + len(problem.terms) + 1 + (kind.bounded and name == "admm")
    given = given._replace(
        f=start, mask=None, attenuation=attenuation, steps=(attenuation,) * count
    )
    given = with_eigenvalues(problem, name, given)
    inputs, fields = given.as_fields(problem.norm.splits_channels)
    schedule = schedules.schedule_for(problem, name)
    problem = replace(problem, data=kind._replace(fidelity="l2", masked=False), inputs=inputs)
    tensors |= {n: x.contiguous() for n, x in zip(problem.input_names, fields, strict=True)}
    method = method_for(problem, name, schedule)
    backend = choose(model.options.backend, y.device)
    return Interleaved(method, data, measurement, backend, gradients.Followed()), tensors, given


def _zero_state(iteration: Interleaved, tensors: Tensors) -> Tensors:
    image, data = (torch.zeros_like(tensors[side + "f.0"]) for side in ("", DATA))
    state = dict.fromkeys(iteration.method.state_names, image)
    return state | dict.fromkeys(iteration.dual_names, data)


def _state(
    iteration: Interleaved, tensors: Tensors, units: Units, distances: Tensor
) -> list[Tensor]:
    """In the user's units."""
    roles, force = iteration.method.roles, units.of(DATA_DUAL)
    state = [times(tensors[name], units.of(role)) for name, (role, _) in roles.items()]
    state += [times(tensors[name], _per_row(force)) for name in iteration.dual_names]
    return [x.detach() for x in (distances, *state)]


def _resume(
    iteration: Interleaved, tensors: Tensors, start: Iterator[Tensor], units: Units, guess: Tensor
) -> Tensor:
    """Puts an earlier state into `tensors`, and returns its distances."""
    roles, names = iteration.method.roles, iteration.dual_names
    (distances,) = checked_state(start, 1, guess)
    for name, x in zip(roles, checked_state(start, len(roles), tensors["f.0"]), strict=True):
        tensors[name] = over(x, units.of(roles[name][0])).detach()
    for name, x in zip(names, checked_state(start, len(names), tensors[DATA + "f.0"]), strict=True):
        tensors[name] = over(x, _per_row(units.of(DATA_DUAL))).detach()
    return distances


def _per_row(factor: Tensor | float) -> Tensor | float:
    return factor.reshape(-1, 1, 1) if isinstance(factor, Tensor) else factor
