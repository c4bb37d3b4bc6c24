"""min over u and auxiliary unknowns of  data(u) + Σ_k weight_k ‖K_k x‖."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._ir.expr import Fields, symbol
from .._support.tensors import by_parts
from .convolution import kernel_spectrum
from .data import Absolute, Blur, Box, Loss, Poisson, Quadratic, Squared
from .functionals.norms import Norm
from .grid import stencils
from .grid.terms import Grid, Term, Unknown, is_gradient, takes_image, unknowns_of

T = TypeVar("T")


class Given(NamedTuple, Generic[T]):
    """The numbers of a problem: tensors in a call, and symbols while a step is written down."""

    f: T
    weights: tuple[T, ...] = ()  # per term
    hubers: tuple[T, ...] = ()  # per term
    mask: T | None = None
    compliance: T | None = None  # W⁻¹ of a Sobolev data term ½⟨r, W r⟩; zero pins a frequency
    offset: T | None = None  # a constant that is added to the energy at each pixel
    low: T | None = None  # the bounds on u
    high: T | None = None
    direction: tuple[T, ...] = ()  # per axis
    channel_share: T | None = None  # one over the count of looped channels, which share each norm
    attenuation: T | None = None  # one over an operator's norm
    # A blur k, in the Hartley basis.
    blur_even: T | None = None
    blur_odd: T | None = None
    blur_force: T | None = None  # kᵀ(k f - f)
    blur_bound: T | None = None  # on its norm
    # What the step sizes follow.
    eigenvalues: tuple[T, ...] = ()  # of DᵀD, per axis
    balance: T | None = None
    auxiliary_ratio: T | None = None
    softness: T | None = None
    # What they follow from coarse to fine, on each level.
    strengths: tuple[T, ...] = ()  # per term, the mean weight over the spread of f
    typical_compliance: T | None = None  # one over the data term's curvature
    extent: T | None = None  # the grid's longest side
    blend: T | None = None  # from 0 to 1: how much of a coarse image replaces f in the guess
    age: T | None = None  # the iteration at which a warm start takes up the schedule
    stop: T | None = None  # the iteration from which on a sample's state stays as it is
    # With an operator, the steps themselves: per unknown, per term, the data term's, the bounds'.
    steps: tuple[T, ...] = ()

    def as_fields(self, coupled: bool) -> tuple[tuple[Input, ...], list[Tensor]]:
        """How the tensors are laid out, and their fields in a row."""
        counts: list[int | None] = []
        tensors: list[Any] = []
        for value in self:
            counts.append(len(value) if type(value) is tuple else None if value is None else -1)
            if value is not None:
                tensors += value if type(value) is tuple else (value,)
        point = (1,) * (tensors[0].ndim - 2)
        uniform = tuple([tensor.shape[2:] == point for tensor in tensors])
        paired = tensors[0].is_complex()
        if not (coupled or paired):
            return _inputs(tuple(counts), uniform, (1,) * len(tensors)), tensors
        channels = [split_fields(tensor, coupled, paired) for tensor in tensors]
        return _inputs(tuple(counts), uniform, tuple(map(len, channels))), [*chain(*channels)]

    @classmethod
    def from_names(cls, named: Mapping[str, T]) -> Given[T]:
        fields: dict[str, Any] = {}
        for key, value in named.items():
            name, is_item, _ = key.partition(":")
            fields[name] = (*fields.get(name, ()), value) if is_item else value
        return cls(**fields)


def split_fields(x: Tensor, coupled: bool, paired: bool) -> Sequence[Tensor]:
    """One real field per coupled channel, and two if the image is complex, or one for all."""
    channels = x.split(1, 1) if coupled else (x,)
    if x.is_complex():
        return [part for each in channels for part in (each.real, each.imag)]
    return [each for each in channels for _ in range(2)] if paired and channels[1:] else channels


def join_fields(fields: Sequence[Tensor], paired: bool) -> Tensor:
    if paired:
        fields = [torch.complex(*pair) for pair in zip(fields[::2], fields[1::2], strict=True)]
    return fields[0] if len(fields) == 1 else torch.cat(list(fields), 1)


@lru_cache(maxsize=512)
def _inputs(
    counts: tuple[int | None, ...], uniform: tuple[bool, ...], channels: tuple[int, ...]
) -> tuple[Input, ...]:
    """`counts` has the length of each tuple of `Given`, -1 for a tensor, and None for None."""
    names = []
    for name, count in zip(Given._fields, counts, strict=True):
        names += [name] if count == -1 else [f"{name}:{index}" for index in range(count or 0)]
    layouts = zip(names, uniform, channels, strict=True)
    return tuple(Input(name, flat and name != "f", count) for name, flat, count in layouts)


def with_blur(given: Given[Tensor], kernel: Tensor) -> Given[Tensor]:
    axes = tuple(range(2, given.f.ndim))
    spectrum = kernel_spectrum(kernel, given.f, len(axes))

    def force(f: Tensor) -> Tensor:
        fourier = spectrum.conj() * (spectrum - 1) * torch.fft.fftn(f, dim=axes, norm="ortho")
        return fourier.real - fourier.imag

    return given._replace(
        blur_even=spectrum.real.contiguous(),
        blur_odd=-spectrum.imag,
        blur_force=by_parts(force, given.f),
        blur_bound=kernel.abs().sum(axes, keepdim=True),
    )


class Input(NamedTuple):
    """How one of the given tensors is laid out."""

    name: str
    uniform: bool  # one value per image, not per pixel
    channels: int  # more than one only where channels are coupled, or the image is complex


class DataTerm(NamedTuple):
    """Which kind of data term a problem has."""

    fidelity: str = "l2"
    masked: bool = False
    blurred: bool = False
    sobolev: bool = False
    bounded: bool = False
    complex: bool = False
    measured: bool = False  # whether it sees u through an operator, which runs between the steps

    @property
    def denoises(self) -> bool:
        """Whether it is a quadratic that sees every pixel as it is."""
        return self.is_alone("l2")

    def is_alone(self, fidelity: str) -> bool:
        """Whether it is that term, and sees every pixel as it is."""
        return self.fidelity == fidelity and not (self.masked or self.blurred or self.measured)


def field_names(name: str, channels: int) -> list[str]:
    return [f"{name}.{channel}" for channel in range(channels)]


def symbols(name: str, channels: int, uniform: bool = False) -> Fields:
    return np.array([symbol(each, uniform) for each in field_names(name, channels)], dtype=object)


@dataclass(frozen=True)
class Problem:
    """The structure of a problem, without its numbers. A step needs its `inputs` too."""

    grid: Grid
    terms: tuple[Term, ...]
    norm: Norm
    data: DataTerm
    inputs: tuple[Input, ...] = ()
    directed: bool = False  # whether its gradient terms see q - ξ⟨ξ, q⟩ in place of q

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, as every call looks its problem up."""
        return hash((self.grid, self.terms, self.norm, self.data, self.inputs, self.directed))

    @cached_property
    def unknowns(self) -> list[Unknown]:
        """The image first."""
        return unknowns_of(self.terms)

    @cached_property
    def on_image(self) -> list[bool]:
        """Whether each term takes the image, or else auxiliary unknowns alone."""
        return [takes_image(term) for term in self.terms]

    @cached_property
    def has_auxiliary_image(self) -> bool:
        """Whether the one auxiliary unknown is another image, as InfConv's smooth part is."""
        return [unknown.order for unknown in self.unknowns] == [0, 0]

    @property
    def has_weight_maps(self) -> bool:
        return any(name.startswith("weights") and not flat for name, flat, _ in self.inputs)

    @cached_property
    def is_rof(self) -> bool:
        """Whether the regulariser is ‖Du‖ alone, and the data term is taken in pixels."""
        rows = [term.rows for term in self.terms]
        return rows == [tuple(self.grid.gradient(self.grid.u))] and not (
            self.data.sobolev or self.directed
        )

    @cached_property
    def steered(self) -> list[bool]:
        """Whether each term follows the direction."""
        return [self.directed and is_gradient(term, self.grid) for term in self.terms]

    @cached_property
    def input_names(self) -> list[str]:
        return [each for name, _, count in self.inputs for each in field_names(name, count)]

    @cached_property
    def given(self) -> Given[Fields]:
        return Given.from_names({n: symbols(n, count, flat) for n, flat, count in self.inputs})

    @property
    def f(self) -> Fields:
        return self.given.f

    @property
    def weights(self) -> tuple[Fields, ...]:
        return self.given.weights

    @cached_property
    def norms(self) -> list[Norm]:
        """Per term, with its own symbol for Huber's threshold."""
        thresholds = self.given.hubers or [None] * len(self.terms)
        return [replace(self.norm, huber=None if x is None else x[0]) for x in thresholds]

    @cached_property
    def loss(self) -> Loss:
        if self.data.sobolev:
            return Quadratic(self.basis, compliance=self.given.compliance)
        mask = self.given.mask if self.data.masked else 1.0
        if self.data.fidelity == "l1":
            return Absolute(mask, 2 if self.data.complex else 1)
        return Poisson(mask, self.f) if self.data.fidelity == "poisson" else Squared(mask)

    @cached_property
    def box(self) -> Box | None:
        return Box(self.given.low, self.given.high) if self.data.bounded else None

    @property
    def basis(self) -> str:
        return "hartley" if self.grid.periodic else "cosine"

    @cached_property
    def blur(self) -> Blur | None:
        return Blur(self.given.blur_even, self.given.blur_odd) if self.data.blurred else None

    @property
    def least_squares(self) -> bool:
        """Whether the loss is the plain sum of squares."""
        data = self.data
        return data.fidelity == "l2" and not (data.masked or data.sobolev or data.measured)

    def observe(self, u: Fields) -> Fields:
        """The residual that the loss sees."""
        return (self.blur(u) if self.blur else u) - self.f

    def apply(self, x: Mapping[Unknown, Fields]) -> list[Fields]:
        """K_k x for each term, of shape (rows, channels)."""
        return self.steer(self.differences(x))

    def steer(self, vectors: Sequence[Fields], share: Fields = -1.0) -> list[Fields]:
        """q + share ξ⟨ξ, q⟩ for the terms that follow the direction. It is its own adjoint."""
        if not self.directed:
            return list(vectors)
        xi = np.stack(self.given.direction)
        return [
            q + xi * (share * (xi * q).sum(axis=0)) if steered else q
            for q, steered in zip(vectors, self.steered, strict=True)
        ]

    def differences(self, x: Mapping[Unknown, Fields]) -> list[Fields]:
        return [
            np.stack([stencils.apply(self.grid, row, x) for row in term.rows])
            for term in self.terms
        ]

    def adjoint(self, duals: Sequence[Fields]) -> dict[Unknown, Fields]:
        """Σ_k K_kᵀ p_k."""
        rows = [row for term in self.terms for row in term.rows]
        flat = np.concatenate(self.steer(duals))
        return {j: stencils.adjoint(self.grid, rows, flat, j) for j in self.unknowns}

    def norm_bounds(self, term: Term) -> np.ndarray:
        """A bound on the norm of each block of the operator, by row and unknown."""
        bounds = np.zeros((len(term.rows), len(self.unknowns)))
        for index, row in enumerate(term.rows):
            for links, unknown, size in row.parts:
                norm = stencils.norm_bound(self.grid, links)
                bounds[index, self.unknowns.index(unknown)] += abs(size) * norm
        return bounds
