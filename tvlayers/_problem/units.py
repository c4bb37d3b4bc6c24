"""The units in which a problem is solved: data, trust, gain and the finest spacing all near one.

So a solve takes the same steps in whatever units it was posed, and no square leaves float32.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ir.formula import parameter
from .._support import torch_private
from .._support.constants import constant
from .._support.unchecked import is_unchecked
from .functionals.box import HIGH, LOW
from .grid.terms import Chain, Form, Grid, Term, Unknown, parts_of
from .keys import MASK, F, Key, Numbers, Unit
from .problem import Problem

Factor = Tensor | float
_SAFE_SIZES = 1e-4, 1e9  # of samples that can stay as they are


@lru_cache(maxsize=512)
def at_unit_spacing(problem: Problem) -> tuple[Problem, tuple[float, ...]]:
    """Return the problem with a finest spacing of one, and the factor by which each Kx grows."""
    length = min(problem.grid.spacing)
    terms, growths = [], []
    for term in problem.terms:
        least = min(_power(chain, unknown) for chain, unknown, _ in parts_of(term))
        rows = (
            Form(tuple((c, j, x * length ** (least - _power(c, j))) for c, j, x in row.parts))
            for row in term.rows
        )
        terms.append(Term(term.weight, rows))
        growths.append(length**least)
    # Rounded, so that a spacing in other units gives the same iterates.
    spacing = tuple(float(f"{h / length:.14g}") for h in problem.grid.spacing)
    grid = Grid(spacing, problem.grid.boundary)
    return replace(problem, grid=grid, terms=tuple(terms)), tuple(growths)


def at_any_spacing(problem: Problem) -> Problem:
    """Return the problem with a parameter for each spacing but one, which needs no arithmetic."""
    return replace(problem, grid=with_any_spacing(problem.grid))


def with_any_spacing(grid: Grid) -> Grid:
    spacing: tuple[Any, ...] = tuple(
        h if h == 1 else parameter(a) for a, h in enumerate(grid.spacing)
    )
    return Grid(spacing, grid.boundary)


def _power(chain: Chain, unknown: Unknown) -> int:
    return unknown.order + sum(link.kind in ("D", "B") for link in chain)


class Units(NamedTuple):
    """A quantity in the user's units is the solver's times its unit."""

    data: Factor  # per sample, a power of two, which changes no digit
    trust: Factor  # of the mask, per sample
    data_dual: Factor  # of the data term's gradient
    gain: Factor  # of the kernel or the operator
    lengths: tuple[float, ...]  # the finest spacing, to the order of each unknown
    growths: tuple[Factor, ...]  # of each term

    def to_solver(self, key: Key, x: Tensor) -> Tensor:
        for factor in self._factors(key):
            x = _over(x, factor)
        return x

    def to_user(self, key: Key, x: Tensor) -> Tensor:
        for factor in self._factors(key):
            x = _times(x, factor)
        return x

    def _factors(self, key: Key) -> tuple[Factor, ...]:
        match key.unit:
            case Unit.DATA:
                return (self.data,)
            case Unit.MASK:
                return (self.trust,)
            case Unit.DATA_DUAL:
                return (self.data_dual,)
            case Unit.ENERGY:  # in two steps, as their product may overflow
                return self.data, self.data_dual
            case Unit.UNKNOWN:
                return (_over(_over(self.data, self.gain), self.lengths[key.place]),)
            case Unit.SLOPE:
                return (_over(_over(self.data, self.gain), self.growths[key.place]),)
            case Unit.IMAGE_DUAL:
                return (_times(self.data_dual, self.gain),)
            case Unit.WEIGHT:
                return (_times(_times(self.data_dual, self.gain), self.growths[key.place]),)
        return ()


def normalised(
    problem: Problem, numbers: Numbers, gain: Factor, growth: Factor, detached: bool
) -> tuple[Problem, Numbers, Units]:
    """Return the problem and its numbers in the solver's units, and those units.

    A is divided by its `gain`, and a user's transform is multiplied by its `growth`.
    An implicit gradient wants the units `detached`, since the minimiser does not depend on them.
    """
    length, (problem, growths) = min(problem.grid.spacing), at_unit_spacing(problem)
    data, mask = _size(numbers[F]), numbers.get(MASK)
    trust = 1.0 if mask is None else _trust(mask.detach() if detached else mask)
    data_dual = _times(data, trust) if problem.data.degree == 2 else trust
    lengths = tuple([length**unknown.order for unknown in problem.unknowns])
    units = Units(
        data, trust, data_dual, gain, lengths, tuple([_times(growth, x) for x in growths])
    )
    if length == 1 and type(data) is type(trust) is type(gain) is type(growth) is float:
        return problem, numbers, units

    def converted(key: Key, x: Tensor) -> Tensor:
        if key in (LOW, HIGH) and isinstance(gain, Tensor):
            return _bound_to_solver(key, x, units)
        x = units.to_solver(key, x)
        return x.clamp(max=torch.finfo(x.dtype).max) if key.unit is Unit.WEIGHT else x

    return problem, {key: converted(key, x) for key, x in numbers.items()}, units


def _bound_to_solver(key: Key, x: Tensor, units: Units) -> Tensor:
    """Convert a bound so that an infinite or huge entry gives the gain no gradient of 0 · ∞."""
    value = units.to_solver(key, x).detach()
    far = value.abs() > torch.finfo(x.dtype).max ** 0.5
    return value.where(far, units.to_solver(key, torch.where(far, 0.0, x)))


def _size(f: Tensor) -> Factor:
    if torch_private.is_readable(f):  # a look is cheaper than a copy
        if f.shape[0] == 1 and not f.is_complex():  # the quickest, for the sake of small calls
            low, high = (f.detach() if f.requires_grad else f).aminmax()
            sizes = [max(-low.item(), high.item())]
        else:
            sizes = torch.linalg.vector_norm(f.detach(), dim=tuple(range(1, f.ndim))).tolist()
        if min(sizes) > _SAFE_SIZES[0] and sum(sizes) < _SAFE_SIZES[1]:
            return 1.0
    elif f.device.type in ("cpu", "cuda") and torch_private.has_values([f]):
        return 1.0 if is_unchecked() else _size_in_three_launches(f.detach())
    peak = f.detach().abs().amax(tuple(range(1, f.ndim)), keepdim=True)
    peak = torch.where((peak > 0) & peak.isfinite(), peak, 1.0)
    return peak.clamp(min=torch.finfo(f.dtype).tiny).log2().floor().exp2()


def _size_in_three_launches(f: Tensor) -> Tensor:
    """Return the power of two below each sample's peak. Zero, infinity and NaN give a half."""
    peak = torch.linalg.vector_norm(f, torch.inf, tuple(range(1, f.ndim)), keepdim=True)
    half = constant("half", peak, lambda: peak.new_full((), 0.5))
    return half.expand_as(peak).ldexp(peak.frexp().exponent)


def _trust(mask: Tensor) -> Tensor:
    """Return a typical value of each sample's mask, where that is not zero."""
    sample = tuple(range(1, mask.ndim))
    peak = mask.detach().amax(sample, keepdim=True)
    blank = peak == 0
    peak = peak.masked_fill(blank, 1.0)
    mask = (mask / peak).masked_fill(blank, 1.0)
    return peak * mask.square().sum(sample, keepdim=True) / mask.sum(sample, keepdim=True)


def _times(x: Factor, factor: Factor) -> Tensor:
    return x if type(factor) is float and factor == 1 else x * factor  # type: ignore[return-value]


def _over(x: Factor, factor: Factor) -> Tensor:
    return x if type(factor) is float and factor == 1 else x / factor  # type: ignore[return-value]
