"""The state from which a call starts: the one that a `Solution` holds, or that of an image.

Stored solutions depend on its layout. First comes what the steps remember: the age of the solve,
or with an operator the primal weights. Then come the method's fields, in the user's units.
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from .._ir.transforms import ADJOINT, TRANSFORMS
from .._problem.fields import split_fields
from .._problem.grid.spectra import basis_of
from .._problem.keys import MASK, F, Key
from .._problem.spaces import Space
from .._problem.units import Units
from .._solvers.algorithms import ALGORITHMS
from .._solvers.calls import grid_of
from .._solvers.goals import AGE, Goal, Start
from .._solvers.method import Method
from .._solvers.state import PRIMAL
from .._solvers.steps.frozen.primal_weights import PRIMAL_WEIGHTS
from .._solvers.steps.frozen.schedules import OLDEST_START
from .._support.tensors import Tensors, is_outlying, per_sample
from .shapes import canonical


def stored(
    method: Method, algorithm: str, tensors: Tensors, counts: Tensor, units: Units
) -> list[Tensor]:
    """Return the state as an `algorithm` holds it, for which ADMM may have stood in."""
    f, grid = tensors[F], method.problem.grid
    if algorithm != method.algorithm.name:
        method = method.variant(algorithm=ALGORITHMS[algorithm](method.problem, method.schedule))
        to_pixels = TRANSFORMS[ADJOINT[basis_of(grid)]]
        spectra = (key for key in method.lasting_keys if key.family == PRIMAL)
        tensors = tensors | {key: to_pixels(tensors[key], len(grid.axes)) for key in spectra}
    if method.problem.has_operator:
        state = [tensors[PRIMAL_WEIGHTS]]
    else:
        count = per_sample(counts.to(f), f)
        age = tensors[AGE] if method.start is Start.STATE else 0 * count
        state = [count + age if method.schedule else count.maximum(age)]
    for key in method.lasting_keys:
        field = units.to_user(key, tensors[key])
        field = field.flatten(2) if _is_measured(method, key) else field
        state += field.split(1, 1) if _by_channel(method) else [field]
    return [x.detach() for x in state]


def restored(
    method: Method, tensors: Tensors, start: Iterator[Tensor], same: Tensor | None, units: Units
) -> Tensors:
    """Take one solve's share of a stored state out of `start`."""
    origin = tensors[method.problem.origin_key]
    found: Tensors = dict.fromkeys(method.state_keys, origin.detach())  # for what does not last
    if method.problem.has_operator:
        (found[PRIMAL_WEIGHTS],) = taken(start, 1, tensors[PRIMAL_WEIGHTS])
        found[AGE] = origin.new_zeros([1] * origin.ndim)
    else:
        (age,) = taken(start, 1, origin.new_empty(len(origin), *[1] * (origin.ndim - 1)))
        # A monitor takes the age for how slow the problem is, whatever the data. But the late
        # steps of a schedule are too short to follow new data.
        if method.schedule:
            age = age.clamp(max=OLDEST_START) * (True if same is None else same)
        found[AGE] = age
    for key in method.lasting_keys:
        like = _like(method, tensors, key)
        if _is_measured(method, key):
            field = taken(start, 1, like.flatten(2))[0].reshape(like.shape)
        elif _by_channel(method):
            field = torch.cat(taken(start, origin.shape[1], origin[:, :1]), 1)
        else:
            (field,) = taken(start, 1, like)
        found[key] = units.to_solver(key, field).detach()
    return found


def at_image(method: Method, tensors: Tensors, guess: Tensor, units: Units) -> Tensors:
    """Return the state of a cold start, but with another image. Gradients flow into that."""
    problem = method.problem
    origin, keys = tensors[problem.origin_key], problem.origin_key.channels(len(problem.origin))
    found: Tensors = {AGE: origin.new_zeros([1] * origin.ndim)}
    for key in method.state_keys:
        found[key] = origin.new_zeros(_like(method, tensors, key).shape)
    guess = units.to_solver(PRIMAL, guess + 0j if problem.complex else guess)
    fields = split_fields(guess, problem.splits_channels, problem.complex)
    for key, state_key, field in zip(keys, PRIMAL.channels(len(keys)), fields, strict=True):
        found[state_key] = field - tensors[key]
        if method.goal in (Goal.DEFAULT, Goal.TOL):  # the minimiser does not depend on the start
            lacking = _lacks_data(method, tensors, key, field)
            found[state_key] = found[state_key].masked_fill(lacking, 0.0)
        if method.algorithm.spectral:
            to_spectrum = TRANSFORMS[basis_of(problem.grid)]
            found[state_key] = to_spectrum(found[state_key], len(problem.grid.axes))
    return found


def _lacks_data(method: Method, tensors: Tensors, key: Key, start: Tensor) -> Tensor:
    """Tell where a start is not finite, or holds a no-data value in a hole of the mask.

    Such a value would swell ‖u - f‖, by which the stopping test divides the error.
    """
    if not method.problem.data.masked or method.problem.indirect:
        return ~start.isfinite()
    mask = tensors.get(MASK._replace(channel=key.channel), tensors[MASK])
    return ~start.isfinite() | ((mask == 0) & is_outlying(start, tensors[key]))


def is_same(f: Tensor, signal: Tensor, earlier: Tensor, dims: int) -> Tensor:
    """Tell for each sample whether f's `signal` is the `earlier` u + residual, but for rounding."""
    coarsest = max(torch.finfo(x.dtype).eps for x in (f, earlier))
    rounding = max(4 * coarsest, 64 * min(coarsest, torch.finfo(torch.float32).eps))

    def peak(x: Tensor) -> Tensor:  # what a mask hides may be NaN
        sizes = x.detach().abs().nan_to_num(0.0, 0.0, 0.0)
        return sizes.amax(tuple(range(1, sizes.ndim)), keepdim=True)

    return peak(signal - canonical(earlier.to(f.device), f.shape, dims)) <= rounding * peak(signal)


def _like(method: Method, tensors: Tensors, key: Key) -> Tensor:
    """Return an input with the shape of one of the state's fields."""
    return tensors[grid_of(method.problem, method.problem.space_of(key))]


def _is_measured(method: Method, key: Key) -> bool:
    return method.problem.space_of(key) is Space.MEASUREMENTS


def _by_channel(method: Method) -> bool:
    """Tell whether channels that the norm reduces are stored one by one, as split ones are."""
    return method.problem.norm.reduces_channels and not method.problem.calls_python


def taken(start: Iterator[Tensor], count: int, like: Tensor) -> list[Tensor]:
    state = [tensor.detach().to(like) for tensor in islice(start, count)]
    if len(state) != count or state[0].shape != like.shape:
        raise misfit_start()
    return state


def misfit_start() -> ValueError:
    return ValueError(
        "init must be the Solution of the same model and solver, on an f of the same shape, "
        "with the same use of mask, kernel and operator, and under ADMM of bounds. A transform "
        "must give the same shape too"
    )
