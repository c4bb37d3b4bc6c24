"""What goes into a minimisation and what comes out, whichever way it is solved."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .._linops.operator import Measurement
from .._problem.functionals.norms import MOST_SPLIT_CHANNELS
from .._problem.grid.terms import IMAGE, Unknown
from .._problem.problem import DataTerm, Given, Problem, field_names, join_fields
from .._problem.units import Units, times
from .model import Model, problem_and_method
from .solution import Certificate
from .weights import weight_named


class Data(NamedTuple):
    """The tensors of a call, each of shape (batch, channels, *spatial) or broadcasting to it."""

    f: Tensor
    weights: Mapping[str, Tensor]
    mask: Tensor | None = None
    kernel: Tensor | None = None
    operator: Measurement | None = None  # with it, f and the mask have a shape of their own
    direction: tuple[Tensor, ...] = ()  # per axis
    start: Iterator[Tensor] | None = None  # an earlier state, of which each solve takes its share
    compliance: Tensor | None = None  # W⁻¹ of a Sobolev data term
    curvature: Tensor | None = None  # a typical value of W
    offset: Tensor | None = None  # a constant that is added to the energy at each pixel


class Minimiser(NamedTuple):
    u: Tensor
    unknowns: dict[str, Tensor]  # the auxiliary ones; a vector's components follow the channels
    certificate: Certificate | None
    state: list[Tensor]


def stated(
    model: Model, data: Data, image: Tensor, on_cpu: bool = False
) -> tuple[Problem, str, Given[Tensor]]:
    """The problem, its method and its numbers, for a u like `image`."""
    options = model.options
    if options.bounds and image.is_complex():
        raise ValueError("bounds apply only to a real image, but this one is complex")
    kind = DataTerm(
        options.fidelity,
        masked=data.mask is not None,
        blurred=data.kernel is not None,
        sobolev=data.compliance is not None,
        bounded=options.bounds is not None,
        complex=image.is_complex(),
        measured=data.operator is not None,
    )
    looped = options.couple_channels and bool(image.shape[1] > MOST_SPLIT_CHANNELS)
    names, directed = tuple(data.weights), bool(data.direction)
    problem, method = problem_and_method(model, names, kind, on_cpu, directed, looped)

    def uniform(value: float | None) -> Tensor | None:
        return None if value is None else image.real.new_full([1] * image.ndim, value)

    weights = tuple([weight_named(term.weight, data.weights) for term in problem.terms])
    huber, (low, high) = uniform(options.huber), map(uniform, options.bounds or (None, None))
    hubers = () if huber is None else (huber,) * len(weights)
    given = Given(
        data.f, weights, hubers, data.mask, data.compliance, data.offset, low, high, data.direction
    )
    if looped:
        given = given._replace(channel_share=uniform(1 / image.shape[1]))
    return problem, method, given


def unknowns_from(
    problem: Problem,
    fields: Mapping[str, Tensor],
    units: Units,
    bounds: tuple[float | None, float | None] | None,
    auxiliary: bool,
) -> tuple[Tensor, dict[str, Tensor]]:
    """u and, if asked for, the others: in the user's units."""

    def joined(unknown: Unknown) -> Tensor:
        parts = [fields[name] for name in field_names(unknown.label, problem.inputs[0].channels)]
        return times(join_fields(parts, problem.data.complex), units.of(unknown))

    others = {}
    for j in problem.unknowns[1:] if auxiliary else ():
        components = [joined(each) for each in problem.unknowns if each.name == j.name]
        others[j.name] = components[0] if j.component is None else torch.stack(components, 2)
    # A change of units can round a value past its bound.
    return joined(IMAGE).clamp(*bounds) if bounds else joined(IMAGE), others


def checked_state(start: Iterator[Tensor], count: int, like: Tensor) -> list[Tensor]:
    state = [tensor.detach().to(like) for tensor in islice(start, count)]
    if len(state) != count or state[0].shape != like.shape:
        raise misfit_start()
    return state


def stored_state(problem: Problem, fields: Sequence[Tensor]) -> list[Tensor]:
    """A `Solution` holds each coupled channel as a field of its own, however it was solved."""
    return [x for field in fields for x in field.split(1, 1)] if problem.norm.looped else [*fields]


def restored_state(
    problem: Problem, start: Iterator[Tensor], count: int, like: Tensor
) -> list[Tensor]:
    if not problem.norm.looped:
        return checked_state(start, count, like)
    return [torch.cat(checked_state(start, like.shape[1], like[:, :1]), 1) for _ in range(count)]


def misfit_start() -> ValueError:
    return ValueError(
        "init must be the Solution of the same model and solver, on an f of the same shape, "
        "with the same use of mask, kernel and operator"
    )
