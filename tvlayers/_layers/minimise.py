"""Minimises one energy: picks the task, solves it, and turns its certificate into figures."""

import math
import sys
from collections.abc import Mapping, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from .._backends import choose
from .._gradients import autograd, direct
from .._gradients.task import Task
from .._problem.problem import Input, Problem, field_names
from .._solvers.method import method_for
from . import prepare
from .model import Model, set_up
from .options import Options
from .outcome import Figures, Outcome, error_bound
from .request import Request, Sobolev

MOST_ITERATIONS = 100_000  # with `tol` and no `iterations`
MOST_ADJOINT_ITERATIONS = 10_000
UNSTATED_TOL = 1e-4  # what `converged` means without `tol`
OLDEST_START = 40  # a warm start resumes the pace, but not at steps too small to follow new data


def minimise(
    model: Model, request: Request, sobolev: Sobolev | None = None, offset: Tensor | None = None
) -> Outcome:
    """`offset` is a constant added to the energy at each pixel."""
    options, _, f, weights, mask, kernel, warm, full = request
    per_axis = any("_axis" in name for name in weights)
    flags = per_axis, mask is not None, kernel is not None, sobolev is not None
    setup = set_up(model, options, *flags)
    if setup.solver == "direct":
        return _directly(request)
    tensors = {"f": f, **weights} | prepare.tables_for(setup, request, sobolev)
    if offset is not None:
        tensors["offset"] = offset
    if warm:
        tensors["age"] = warm[0].to(f)

    inputs = []
    fields: list[Tensor] = []
    for name, tensor in tensors.items():
        split = tensor.split(1, 1) if options.couple_channels else (tensor,)
        uniform = name != "f" and all(n == 1 for n in tensor.shape[2:])
        inputs.append(Input(name, bool(uniform), len(split)))
        fields += split
    exporting = "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()
    backend = "torch" if exporting else choose(options.backend, f.device)
    task = _task(model, options, flags, tuple(inputs), backend, full, exporting)
    if warm:
        fields += _checked_state(warm, task, fields[0])

    outputs, counts = autograd.solve(task, fields)
    found = dict(zip(task.output_names, outputs, strict=True))
    u = _gather(found, "u0", inputs[0].channels)
    if not full:
        return Outcome(u, {}, None, [])

    components: dict[str, list[Tensor]] = {}
    for unknown in task.method.problem.unknowns[1:]:
        gathered = _gather(found, f"{unknown.name}{unknown.component}", inputs[0].channels)
        components.setdefault(unknown.name, []).append(gathered)
    parts = {name: torch.stack(each, 2) for name, each in components.items()}
    if counts is None:
        counts = f.new_full(f.shape[:1], task.iterations, dtype=torch.int64)
    state = [found[name].detach() for name in task.method.state_names]
    energy, gap, shortfall, noise = autograd.certify(task, fields, state, counts)
    bound = error_bound(request, sobolev, u.detach(), gap + noise)
    figures = Figures(energy, gap, bound, counts, shortfall <= (options.tol or UNSTATED_TOL))
    age = counts.to(f.dtype).reshape(-1, *[1] * (f.ndim - 1)) + tensors.get("age", 0.0)
    return Outcome(u, parts, figures, [age.clamp(max=OLDEST_START), *state], gap + noise)


def _directly(request: Request) -> Outcome:
    f, (lam,) = request.f, request.weights.values()
    if request.warm:
        raise ValueError("init does not apply to solver='direct', which is exact")
    if not (f.is_cpu or f.is_meta):
        raise ValueError(f"solver='direct' needs CPU tensors, but f is on {f.device}: use 'auto'")
    weight = lam / request.options.grid.spacing[0]
    u = direct.solve(f, weight)
    if not request.full:
        return Outcome(u, {}, None, [])
    energy, gap = (each.to(f.dtype) for each in direct.energy_and_gap(f, weight, u))
    bound = error_bound(request, None, u.detach(), gap + 16 * torch.finfo(gap.dtype).eps * energy)
    counts = torch.zeros_like(energy, dtype=torch.int64)
    return Outcome(u, {}, Figures(energy, gap, bound, counts, energy.isfinite()), [counts])


@lru_cache(maxsize=512)
def _task(
    model: Model,
    options: Options,
    flags: tuple[bool, ...],
    inputs: tuple[Input, ...],
    backend: str,
    full: bool,
    exporting: bool,
) -> Task:
    terms, solver, tuning, *_ = set_up(model, options, *flags)
    if exporting and options.tol is not None:
        raise ValueError("ONNX export needs a fixed number of iterations: leave out tol")
    problem = Problem(options.grid, terms, options.pointwise_norm, options.fidelity, inputs)
    iterations = options.iterations or (MOST_ITERATIONS if options.tol else tuning.iterations)
    implicit = options.backward == "implicit" and not exporting
    # The gap is about the square of the error, hence the root.
    backward_tol = options.backward_tol or (options.tol and math.sqrt(options.tol) / 10)
    return Task(
        method=method_for(problem, solver, tuning.pace),
        backend=backend,
        iterations=iterations,
        tol=options.tol,
        implicit=implicit,
        backward_iterations=options.backward_iterations
        or (MOST_ADJOINT_ITERATIONS if backward_tol else iterations),
        backward_tol=backward_tol,
        keep_state=full or implicit,
    )


def _checked_state(warm: Sequence[Tensor], task: Task, like: Tensor) -> list[Tensor]:
    state = warm[1:]
    if len(state) != len(task.method.state_names) or state[0].shape != like.shape:
        raise ValueError(
            "init must be the Solution of the same model and solver, on an f of the same shape, "
            "with the same use of mask and kernel"
        )
    return [tensor.detach().to(like) for tensor in state]


def _gather(found: Mapping[str, Tensor], name: str, channels: int) -> Tensor:
    fields = [found[each] for each in field_names(name, channels)]
    return fields[0] if channels == 1 else torch.cat(fields, 1)


def with_bregman(
    model: Model, request: Request, sobolev: Sobolev | None = None, offset: Tensor | None = None
) -> Outcome:
    """`minimise`, and then `options.bregman` times: add the residual back, and solve again."""
    outcome, data = minimise(model, request, sobolev, offset), request.f
    for _ in range(request.options.bregman):
        seen = outcome.u if request.kernel is None else prepare.convolve(outcome.u, request.kernel)
        data = data + (request.f - seen)
        earlier, outcome = outcome, minimise(model, request._replace(f=data), sobolev)
        if outcome.figures and earlier.figures:  # one minus a proximal map is nonexpansive
            figures = outcome.figures.after(earlier.figures, earlier.figures.error_bound)
            outcome = outcome._replace(figures=figures)
    return outcome
