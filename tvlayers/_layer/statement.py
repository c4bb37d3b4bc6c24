"""What goes into a minimisation, what comes out, and the problem that it states."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from torch import Tensor

from .._linops.linear_map import LinearMap
from .._problem.functionals.box import HIGH, LOW
from .._problem.functionals.norms import CHANNEL_SHARE, ENTRY_SHARE, MOST_SPLIT_CHANNELS, THRESHOLD
from .._problem.functionals.squared import VARIANCE
from .._problem.keys import COUNTS, DIRECTION, ERROR_GAIN, MASK, WEIGHT, F, Key, Numbers
from .._problem.observation import Observation
from .._problem.problem import Problem
from .._solvers.choice import Choice
from .._support.accuracy import error_share
from .._support.checks import fitting
from .bounds import Sides, box_of
from .model import Model, choice_for, data_term_for, problem_for
from .options import Options, bounds_in
from .solution import Certificate
from .weights import weight_named


class Data(NamedTuple):
    """The tensors of a call, each of shape (batch, channels, *spatial) or broadcasting to it."""

    f: Tensor
    weights: Mapping[str, Tensor]
    mask: Tensor | None = None
    kernel: Tensor | None = None
    operator: LinearMap | None = None  # with it, f and the mask have a shape of their own
    transform: LinearMap | None = None  # with it, the weight has the shape of its sites
    coefficients: Tensor | None = None  # with an axis for the channels of f, then one for u's
    background: Tensor | None = None  # until `as_known` takes it off f
    direction: tuple[Tensor, ...] = ()  # per axis
    bounds: Sides | None = None  # those of the call, if it replaces the layer's
    guess: Tensor | None = None  # an image to start from, or else
    start: Iterator[Tensor] | None = None  # an earlier state, of which each solve takes its share
    same: Tensor | None = None  # per sample, whether that state belongs to this very f
    numbers: Mapping[Key, Tensor] = {}  # further ones, for a model with a data term of its own
    potential: bool = False  # whether only the gradient of u will be used

    @property
    def tensors(self) -> list[Tensor]:
        """Those of the user's call, but for an operator's and a stored state.

        Infinite bounds are valid, and so are made finite here.
        """
        sides = (x.nan_to_num(math.nan) for x in self.bounds or () if x is not None)
        optional = self.mask, self.kernel, self.coefficients, self.background, self.guess
        given = self.f, *self.weights.values(), *self.direction, *sides, *optional
        return [x for x in given if x is not None]

    @property
    def image(self) -> Tensor:
        """A tensor with the shape and the type of the result."""
        if self.operator is not None:
            return self.operator.domain.blank()
        if self.coefficients is None:
            return self.f
        return self.f[:, :1].expand(-1, self.coefficients.shape[2], *self.f.shape[2:])


class Minimiser(NamedTuple):
    u: Tensor
    unknowns: dict[str, Tensor]  # the auxiliary ones; a vector's components follow the channels
    certificate: Certificate | None
    state: list[Tensor]


def stated(model: Model, data: Data, on_cpu: bool) -> tuple[Problem, Choice, Numbers]:
    """Return the problem, the choice of its solver, and its numbers."""
    image = data.image
    problem = _problem(model, data, image)
    preconditioned = data.operator is not None and data.operator.preconditioner is not None
    choice = choice_for(model, problem, on_cpu, preconditioned, resumed=data.start is not None)
    return problem, choice, _numbers(problem, model.options, data, image)


def _problem(model: Model, data: Data, image: Tensor) -> Problem:
    options, is_complex = model.options, image.is_complex()
    box = box_of(data.bounds or options.bounds)
    if box and is_complex:
        raise ValueError("bounds apply only to a real image, but this one is complex")
    data_term = data_term_for(
        model,
        sobolev=VARIANCE in data.numbers,
        masked=data.mask is not None,
        complex=data.f.is_complex(),
        background=COUNTS in data.numbers,
    )
    observation = _observation(data, options)
    couples = options.couple_channels and observation is not Observation.COEFFICIENTS
    share = CHANNEL_SHARE if couples and image.shape[1] > MOST_SPLIT_CHANNELS else 1.0
    sites = data.transform and data.transform.codomain
    if sites and sites.working_shape[1] > 1 and options.norm == "isotropic":
        share = ENTRY_SHARE
    return problem_for(
        model,
        tuple(data.weights),
        data_term,
        box,
        observation,
        share=share,
        directed=bool(data.direction),
        complex=is_complex,
        complex_sites=bool(sites and sites.working_dtype.is_complex),
        potential=data.potential,
    )


def _numbers(problem: Problem, options: Options, data: Data, image: Tensor) -> Numbers:
    numbers = {F: data.f, **data.numbers}
    constants: dict[Key, float | Tensor] = dict(problem.data.constants)
    for place, term in enumerate(problem.terms):
        numbers[WEIGHT.at(place)] = weight_named(term.weight, data.weights)
        if options.huber:
            constants[THRESHOLD.at(place)] = fitting("huber", options.huber, image.dtype)
    for axis, component in enumerate(data.direction):
        numbers[DIRECTION.at(axis)] = component
    if data.mask is not None:
        numbers[MASK] = data.mask
    if problem.bounds:
        sides = data.bounds or bounds_in(options.bounds or (), image.dtype)
        constants |= {key: x for key, x in zip((LOW, HIGH), sides, strict=True) if x is not None}
    if isinstance(share := problem.norm.share, Key):
        planes = data.transform.codomain.working_shape[1] if data.transform else image.shape[1]
        constants[share] = 1 / planes
    if error_share() < 1 and not (options.iterations or options.tol):
        constants[ERROR_GAIN] = 1 / error_share()
    made: dict[float, Tensor] = {}  # each costs a GPU a launch, and all terms have one threshold
    for key, value in constants.items():
        if not isinstance(value, Tensor) and value not in made:
            made[value] = image.real.new_full([1] * image.ndim, value)
        numbers[key] = value if isinstance(value, Tensor) else made[value]
    return numbers


def _observation(data: Data, options: Options) -> Observation:
    if data.operator is not None:
        return Observation.OPERATOR
    if data.coefficients is not None:
        return Observation.COEFFICIENTS
    if data.kernel is None:
        return Observation.IDENTITY
    mirrored = options.kernel_boundary == "reflect"
    return Observation.MIRRORED_BLUR if mirrored else Observation.CIRCULAR_BLUR
