"""The state that a `Solution` holds, from which a later call can start.

Stored solutions depend on its layout. First comes what the steps remember: the age of a schedule,
or with an operator the distances. Then come the method's fields, in the user's units.
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from .._problem.keys import F, Key, Unit
from .._problem.units import Units
from .._solvers.method import AGE, Method
from .._solvers.steps.balancing import DISTANCES
from .._solvers.steps.cascades import Cascade
from .._solvers.steps.schedules import OLDEST_START
from .._support.tensors import Tensors, per_sample


def stored(method: Method, tensors: Tensors, counts: Tensor, units: Units) -> list[Tensor]:
    f = tensors[F]
    if method.balance:
        state = [tensors[DISTANCES]]
    else:
        state = [(per_sample(counts.to(f), f) + tensors.get(AGE, 0.0)).clamp(max=OLDEST_START)]
    for key in method.state_keys:
        field = units.to_user(key, tensors[key])
        field = field.flatten(2) if _is_measured(method, key) else field
        state += field.split(1, 1) if _by_channel(method) else [field]
    return [x.detach() for x in state]


def restored(method: Method, tensors: Tensors, start: Iterator[Tensor], units: Units) -> Tensors:
    """Take one solve's share of a stored state out of `start`."""
    origin = tensors[method.problem.origin_key]
    found: Tensors = {}
    if method.balance:
        (found[DISTANCES],) = taken(start, 1, tensors[DISTANCES])
    else:
        (age,) = taken(start, 1, origin.new_empty(len(origin), *[1] * (origin.ndim - 1)))
        # A cascade's steps suit a near start as they are.
        found[AGE] = 0 * age if isinstance(method.schedule, Cascade) else age
    for key in method.state_keys:
        if _is_measured(method, key):
            field = taken(start, 1, tensors[F].flatten(2))[0].reshape(tensors[F].shape)
        elif _by_channel(method):
            field = torch.cat(taken(start, origin.shape[1], origin[:, :1]), 1)
        else:
            (field,) = taken(start, 1, origin)
        found[key] = units.to_solver(key, field).detach()
    return found


def _is_measured(method: Method, key: Key) -> bool:
    return method.problem.measured and key.unit is Unit.DATA_DUAL


def _by_channel(method: Method) -> bool:
    """Tell whether looped channels are stored one by one, as if they had been split."""
    return method.problem.norm.looped and not method.problem.measured


def taken(start: Iterator[Tensor], count: int, like: Tensor) -> list[Tensor]:
    state = [tensor.detach().to(like) for tensor in islice(start, count)]
    if len(state) != count or state[0].shape != like.shape:
        raise misfit_start()
    return state


def misfit_start() -> ValueError:
    return ValueError(
        "init must be the Solution of the same model and solver, on an f of the same shape, "
        "with the same use of mask, kernel and operator"
    )
