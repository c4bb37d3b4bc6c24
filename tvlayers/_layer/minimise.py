"""Minimises one energy: gathers its numbers, has the solver run, and certifies the result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from .._backends import choose
from .._problem.convolution import convolve
from .._problem.problem import Given, Input, Problem, with_blur
from .._problem.units import gain_of, normalised, over, times
from .._solvers.certificate.quality import error_bound
from .._solvers.solver import Solver, per_sample
from .._solvers.steps import schedules
from .._solvers.steps.adaptation import adapted
from .._support.notices import one_call
from .._torch import autograd, direct
from .._torch import onnx as onnx_loop
from . import slips
from .model import Model
from .reconstruct import observed, reconstruct
from .solution import Certificate
from .statement import (
    Data,
    Minimiser,
    checked_state,
    restored_state,
    stated,
    stored_state,
    unknowns_from,
)


def with_bregman(model: Model, data: Data, certify: bool) -> Minimiser:
    return (_bregman if model.options.bregman else minimise)(model, data, certify)


@one_call()
def _bregman(model: Model, data: Data, certify: bool) -> Minimiser:
    """`minimise`, and then `bregman` times: add the residual back, and solve again."""
    found, f = minimise(model, data, certify), data.f
    for _ in range(model.options.bregman):
        f = f + (data.f - seen(data, found.u))
        before, found = found.certificate, minimise(model, data._replace(f=f, offset=None), certify)
        if before and found.certificate:  # one minus a proximal map is nonexpansive
            found = found._replace(certificate=found.certificate.after(before, before.error_bound))
    return found


def seen(data: Data, u: Tensor) -> Tensor:
    """What the data term compares with f."""
    if data.operator is not None:
        return observed(data.operator, u)
    return u if data.kernel is None else convolve(u, data.kernel)


def minimise(model: Model, data: Data, certify: bool) -> Minimiser:
    """Without `certify`, it gives u alone."""
    if data.operator is not None:
        return reconstruct(model, data, certify)
    options, f, exporting = model.options, data.f, onnx_loop.is_exporting()

    # State the problem.
    problem, method, given = stated(model, data, f, on_cpu=f.is_cpu and not exporting)
    slips.idle_l1_weights(problem, given)
    if method == "direct":
        return _directly(problem, given, data.start, certify)

    # Bring it to the solver's units, and fit the steps to it.
    implicit = options.backward == "implicit"
    kernel, coupled = data.kernel, options.couple_channels
    gain = 1.0 if kernel is None else gain_of(kernel.detach() if implicit else kernel, coupled)
    problem, given, units = normalised(problem, given, gain, detached=implicit)
    if kernel is not None:
        given = with_blur(given, kernel / gain)
    if data.curvature is not None:
        given = given._replace(balance=data.curvature)
    if data.start is not None:
        (age,) = checked_state(data.start, 1, f.real.new_empty(len(f), *[1] * (f.ndim - 1)))
        given = given._replace(age=age)
    given = adapted(problem, method, given, detached=implicit)

    # Solve it.
    inputs, fields = given.as_fields(problem.norm.splits_channels)
    backend = "torch" if exporting else choose(options.backend, f.device)
    solver = _solver(problem, inputs, method, model, backend, certify, exporting)
    roles = solver.method.roles
    if data.start is not None:
        start = zip(
            restored_state(problem, data.start, len(roles), fields[0]), roles.values(), strict=True
        )
        fields += [over(x, units.of(role)).detach() for x, (role, _) in start]
    outputs, counts = autograd.solve(solver, fields)
    found = dict(zip(solver.output_names, outputs, strict=True))
    u, unknowns = unknowns_from(solver.method.problem, found, units, options.bounds, certify)
    if not certify:
        return Minimiser(u, {}, None, [])

    # Certify it.
    counts = per_sample(counts, f)
    quality = autograd.certify(solver, fields, [found[name] for name in roles], counts)
    bound = error_bound(problem, given, over(u, units.data), quality.gap + quality.noise)
    certificate = Certificate(
        energy=units.of_energy(quality.energy),
        gap=units.of_energy(quality.gap),
        error_bound=units.of_distance(bound),
        iterations=counts,
        converged=quality.shortfall <= (options.tol or schedules.UNSTATED_TOL),
    )
    age = counts.to(fields[0].dtype).reshape(-1, *[1] * (f.ndim - 1))
    age = (age if given.age is None else age + given.age).clamp(max=schedules.OLDEST_START)
    state = [times(found[name], units.of(role)).detach() for name, (role, _) in roles.items()]
    return Minimiser(u, unknowns, certificate, [age, *stored_state(problem, state)])


@lru_cache(maxsize=512)
def _solver(
    problem: Problem,
    inputs: tuple[Input, ...],
    method: str,
    model: Model,
    backend: str,
    certify: bool,
    exporting: bool,
) -> Solver:
    options = model.options
    if exporting and options.tol is not None:
        raise ValueError("ONNX export needs a fixed number of iterations: leave out tol")
    return Solver.of(
        replace(problem, inputs=inputs),
        method,
        backend,
        iterations=options.iterations,
        tol=options.tol,
        implicit=options.backward == "implicit" and not exporting,
        backward_iterations=options.backward_iterations,
        backward_tol=options.backward_tol,
        keep_state=certify,
    )


def _directly(
    problem: Problem, given: Given[Tensor], start: Iterator[Tensor] | None, certify: bool
) -> Minimiser:
    f, weight = given.f, given.weights[0] / problem.grid.spacing[0]
    if start is not None:  # of no use here, but it must fit as it must on a GPU
        next(start)
        checked_state(start, 2, f)
    if not (f.is_cpu or f.is_meta):
        raise ValueError(f"solver='direct' needs CPU tensors, but f is on {f.device}: use 'auto'")
    u = direct.solve(f, weight)
    if not certify:
        return Minimiser(u, {}, None, [])
    energy, gap, dual = (each.to(f.dtype) for each in direct.certify(f, weight, u))
    bound = error_bound(problem, given, u, gap + 16 * torch.finfo(gap.dtype).eps * energy)
    counts = torch.zeros_like(energy, dtype=torch.int64)
    age = torch.full_like(energy, schedules.OLDEST_START).reshape(-1, 1, 1)
    state = [age, (u - f).detach(), dual * problem.grid.spacing[0]]  # as "pdhg" would hold it
    return Minimiser(u, {}, Certificate(energy, gap, bound, counts, energy.isfinite()), state)
