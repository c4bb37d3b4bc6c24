"""Minimises one energy: states it, prepares it, has the solver run, and certifies the result."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from .._backends import choose, onnx
from .._backends.executor import Executor
from .._linops.adapters import reflected_blur
from .._linops.linear_map import LinearMap, LinearMaps
from .._linops.stability import Watch
from .._problem.convolution import convolve
from .._problem.fields import Input, as_fields, join_fields
from .._problem.keys import OFFSET, TERM_BOUND, WEIGHT, F, Key, Numbers
from .._problem.mixing import mix
from .._problem.problem import Problem
from .._problem.spaces import Parameter, Space
from .._problem.units import Units
from .._solvers.algorithms import ALGORITHMS
from .._solvers.calls import SAMPLE, SITES
from .._solvers.certificate.gap import ENERGY
from .._solvers.choice import Choice, adjoint_budget, algorithm_for
from .._solvers.goals import STOP, Start
from .._solvers.method import method_for
from .._solvers.preparation import prepared
from .._solvers.quality import error_bound, is_promised
from .._solvers.solver import Solver
from .._solvers.state import RESULT
from .._solvers.steps.frozen.primal_weights import GUESSED_WEIGHTS, PRIMAL_WEIGHTS, guessed_weights
from .._solvers.steps.frozen.schedules import OLDEST_START, schedule_for
from .._support.tensors import Tensors, per_sample
from .._torch import autograd, direct
from . import usage_warnings, warm
from .bounds import within
from .model import Model
from .options import bounds_in
from .solution import Certificate
from .statement import Data, Minimiser, stated


def with_bregman(model: Model, data: Data, certify: bool) -> Minimiser:
    """Minimise, and then `bregman` times add the residual back and solve again (Osher 2005)."""
    found, f = minimise(model, data, certify), data.f
    for _ in range(model.options.bregman):
        f, before = f + (data.f - seen(model, data, found.u)), found.certificate
        numbers = {key: x for key, x in data.numbers.items() if key != OFFSET}
        found = minimise(model, data._replace(f=f, numbers=numbers), certify)
        if before and found.certificate:  # one minus a proximal map is nonexpansive
            found = found._replace(certificate=found.certificate.after(before, before.error_bound))
    return found


def seen(model: Model, data: Data, u: Tensor) -> Tensor:
    """Return what the data term compares with f."""
    if data.operator is not None:
        return data.operator(u)
    if data.coefficients is not None:
        return mix(data.coefficients, u)
    if data.kernel is None:
        return u
    mirrored = model.options.kernel_boundary == "reflect" and u.numel()
    return reflected_blur(data.kernel, u)(u) if mirrored else convolve(u, data.kernel)


def minimise(model: Model, data: Data, certify: bool) -> Minimiser:
    """Find the minimiser. Only with `certify` does more than u come back."""
    options, f, operator, exporting = model.options, data.f, data.operator, onnx.is_exporting()

    # State the problem.
    problem, choice, numbers = stated(model, data, on_cpu=f.is_cpu and not exporting)
    usage_warnings.idle_weights(problem, numbers)
    if choice.algorithm == "direct":
        return _directly(problem, numbers, data.start, certify)

    # Prepare it.
    implicit = options.backward == "implicit"
    linear = operator or (data.coefficients if problem.mixes_channels else data.kernel)
    problem, numbers, units = prepared(problem, choice, numbers, linear, data.transform, implicit)
    if isinstance(units.data, Tensor):
        usage_warnings.vast_range(numbers[F])
    on_sites = (WEIGHT, TERM_BOUND) if problem.has_transform else ()
    inputs, fields = as_fields(numbers, problem.splits_channels, on_sites)
    backend = "torch" if exporting else choose(options.backend, f.device)
    start = Start.ZERO if data.start is None and data.guess is None else Start.STATE
    operator = operator and _watched(operator, data, units)
    maps = _linear_maps(operator, data.transform) if problem.calls_python else None
    parameters = tuple(maps.tensors) if maps else ()
    solver = _solver(problem, inputs, parameters, choice, model, backend, start, certify, exporting)
    method = solver.method
    tensors: Tensors = dict(zip(method.problem.keys, fields, strict=True))
    if maps:
        solver = replace(solver, executor=Executor(backend, maps))
        tensors = {key: x.contiguous() for key, x in tensors.items()} | maps.tensors
        tensors[SAMPLE] = per_sample(fields[0].new_zeros(len(f)), f)
    if operator is not None:
        guessed = guessed_weights(method.variables, numbers)
        tensors |= {PRIMAL_WEIGHTS: guessed, GUESSED_WEIGHTS: guessed}
    if data.transform is not None:
        tensors[SITES] = data.transform.codomain.blank().real
    if data.start is not None:
        tensors |= warm.restored(method, tensors, data.start, data.same, units)
    elif data.guess is not None:
        state = warm.at_image(method, tensors, data.guess, units)
        tensors |= {key: x.detach() for key, x in state.items()} if implicit else state

    # Solve it.
    tensors |= autograd.run_solver(solver, tensors)
    if operator is not None and operator.watch:
        operator.watch.end()
    u = _unknown(method.problem, tensors, units, 0)
    if data.bounds:  # units can round it past a bound
        u = within(u, data.bounds)
    elif options.bounds:
        u = u.clamp(*bounds_in(options.bounds, u.dtype))
    if not certify:
        return Minimiser(u, {}, None, [])

    # Certify it.
    counts = f.new_full(f.shape[:1], choice.budget.limit, dtype=torch.int64)
    counts = tensors[STOP].flatten(1).amax(1).long() if method.monitor else counts
    quality = autograd.certify(solver, tensors)
    bound = error_bound(problem, numbers, units.to_solver(F, u), quality.distance)

    def figure(key: Key, x: Tensor) -> Tensor:
        return units.to_user(key, per_sample(x, f)).flatten().detach()

    converged = (
        quality.criterion <= options.tol if options.tol else is_promised(quality.criterion.sqrt())
    )
    energy, gap = figure(ENERGY, quality.energy), figure(ENERGY, quality.gap)
    certificate = Certificate(energy, gap, figure(F, bound), counts, converged, quality.error)
    unknowns = _auxiliary_unknowns(method.problem, tensors, units)
    stored = warm.stored(method, algorithm_for(problem, options.solver), tensors, counts, units)
    return Minimiser(u, unknowns, certificate, stored)


@lru_cache(maxsize=512)
def _solver(
    problem: Problem,
    inputs: tuple[Input, ...],
    parameters: tuple[Parameter, ...],
    choice: Choice,
    model: Model,
    backend: str,
    start: Start,
    certify: bool,
    exporting: bool,
) -> Solver:
    options, problem = model.options, replace(problem, inputs=inputs, parameters=parameters)
    if exporting and options.tol is not None:
        raise ValueError("ONNX export needs the default or a fixed count: leave out tol")
    schedule, adjoint = None if choice.adaptive else schedule_for(problem, choice.algorithm), None
    if options.backward == "implicit" and not exporting:
        adjoint = adjoint_budget(choice, options.backward_iterations, options.backward_tol)
    return Solver(
        method_for(ALGORITHMS[choice.algorithm](problem, schedule), choice.goal, start),
        Executor(backend),
        choice.budget,
        adjoint,
        keep_state=certify or adjoint is not None,
        nested=options.solver == "multigrid",
    )


def _linear_maps(operator: LinearMap | None, transform: LinearMap | None) -> LinearMaps:
    given = {Space.MEASUREMENTS: operator, Space.SITES: transform}
    return LinearMaps({space: each for space, each in given.items() if each})


def _watched(operator: LinearMap, data: Data, units: Units) -> LinearMap:
    """Have a solve with an approximate adjoint watched, as it may be unstable."""
    if operator.binding.operator.exact:
        return operator
    trust = 1.0 if data.mask is None else data.mask.sqrt()
    watch = Watch(lambda seen: trust * (units.to_user(RESULT, seen) - data.f))
    return replace(operator, watch=watch)


def _unknown(problem: Problem, tensors: Tensors, units: Units, place: int) -> Tensor:
    key = RESULT.at(place)
    fields = [tensors[each] for each in key.channels(len(problem.origin))]
    return units.to_user(key, join_fields(fields, problem.complex))


def _auxiliary_unknowns(problem: Problem, tensors: Tensors, units: Units) -> dict[str, Tensor]:
    components: dict[str, list[Tensor]] = {}
    for place, j in enumerate(problem.unknowns[1:], start=1):
        components.setdefault(j.name, []).append(_unknown(problem, tensors, units, place))
    scalars = {j.name for j in problem.unknowns if j.component is None}
    return {name: x[0] if name in scalars else torch.stack(x, 2) for name, x in components.items()}


def _directly(
    problem: Problem, numbers: Numbers, start: Iterator[Tensor] | None, certify: bool
) -> Minimiser:
    f, weight = numbers[F], numbers[WEIGHT] / problem.grid.spacing[0]
    if start is not None:  # of no use here, but it must fit as it must on a GPU
        next(start)
        warm.taken(start, 2, f)
    if not (f.is_cpu or f.is_meta):
        raise ValueError(f"solver='direct' needs CPU tensors, but f is on {f.device}: use 'auto'")
    u = direct.denoise(f, weight)
    if not certify:
        return Minimiser(u, {}, None, [])
    energy, gap, dual = (each.to(f.dtype) for each in direct.certify(f, weight, u))
    distance = (2 * (gap + 16 * torch.finfo(gap.dtype).eps * energy)).sqrt()
    bound = error_bound(problem, numbers, u, distance)
    counts = torch.zeros_like(energy, dtype=torch.int64)
    age = torch.full_like(energy, OLDEST_START).reshape(-1, 1, 1)
    state = [age, (u - f).detach(), dual * problem.grid.spacing[0]]  # as "pdhg" would hold it
    return Minimiser(
        u, {}, Certificate(energy, gap, bound, counts, energy.isfinite(), 0 * energy), state
    )
