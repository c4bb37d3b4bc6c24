"""The units in which a problem is solved: data, trust, gain and the finest spacing all near one.

So a solve takes the same steps in whatever units it was posed, and no square leaves float32.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.algorithms.step import DATA_DUAL, Role
from .._support import torch_private
from .grid.terms import IMAGE, Chain, Form, Grid, Term, Unknown, parts_of
from .problem import Given, Problem

Factor = Tensor | float
_SAFE_SIZES = 1e-4, 1e9  # of samples that can stay as they are


@lru_cache(maxsize=512)
def at_unit_spacing(problem: Problem) -> tuple[Problem, tuple[float, ...]]:
    """The problem with a finest spacing of one, and the factor by which each Kx grows with that."""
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
    # Rounded, so that a spacing in other units finds the same kernels.
    spacing = tuple(float(f"{h / length:.14g}") for h in problem.grid.spacing)
    grid = Grid(spacing, problem.grid.boundary)
    return replace(problem, grid=grid, terms=tuple(terms)), tuple(growths)


def _power(chain: Chain, unknown: Unknown) -> int:
    return unknown.order + sum(link.kind in ("D", "B") for link in chain)


class Units(NamedTuple):
    """A quantity in the user's units is the solver's times its unit."""

    data: Factor  # per sample, a power of two, which changes no digit
    force: Factor  # of the data term's gradient, per sample
    gain: Factor  # of the kernel or the operator
    length: float
    growths: tuple[float, ...]

    def of(self, role: Role) -> Factor:
        """Of an unknown, of a term's weight and duals, or of another dual."""
        if isinstance(role, Unknown):
            return over(over(self.data, self.gain), self.length**role.order)
        if role == DATA_DUAL:
            return self.force
        on_image = times(self.force, self.gain)
        return on_image if isinstance(role, str) else times(on_image, self.growths[role])

    def of_energy(self, energy: Tensor) -> Tensor:
        """Per sample, in the user's units."""
        return times(times(energy, _flat(self.data)), _flat(self.force)).detach()

    def of_distance(self, distance: Tensor) -> Tensor:
        return times(distance, _flat(self.data))


def normalised(
    problem: Problem, given: Given[Tensor], gain: Factor, detached: bool
) -> tuple[Problem, Given[Tensor], Units]:
    """An implicit gradient wants the units `detached`: the minimiser does not depend on them."""
    length, (problem, growths) = min(problem.grid.spacing), at_unit_spacing(problem)
    data = _size(given.f)
    trust: Factor = 1.0
    if given.mask is not None:
        trust = _trust(given.mask.detach() if detached else given.mask)
    force = times(trust, data) if problem.data.fidelity == "l2" else trust
    units = Units(data, force, gain, length, growths)
    if length == 1 and type(data) is type(trust) is type(gain) is float:
        return problem, given, units

    largest = torch.finfo(given.f.dtype).max
    given = given._replace(
        f=over(given.f, data),
        weights=tuple(over(w, units.of(k)).clamp(max=largest) for k, w in enumerate(given.weights)),
        hubers=tuple(
            times(over(times(huber, gain), data), growth)
            for huber, growth in zip(given.hubers, growths, strict=False)
        ),
        mask=None if given.mask is None else over(given.mask, trust),
        offset=None if given.offset is None else over(over(given.offset, data), force),
        low=None if given.low is None else over(given.low, units.of(IMAGE)),
        high=None if given.high is None else over(given.high, units.of(IMAGE)),
    )
    return problem, given, units


def _size(f: Tensor) -> Factor:
    if torch_private.is_readable(f):  # a look is cheaper than a copy
        if f.shape[0] == 1 and not f.is_complex():  # the quickest, for the sake of small calls
            low, high = (f.detach() if f.requires_grad else f).aminmax()
            sizes = [max(-low.item(), high.item())]
        else:
            sizes = torch.linalg.vector_norm(f.detach(), dim=tuple(range(1, f.ndim))).tolist()
        if min(sizes) > _SAFE_SIZES[0] and sum(sizes) < _SAFE_SIZES[1]:
            return 1.0
    peak = f.detach().abs().amax(tuple(range(1, f.ndim)), keepdim=True)
    peak = torch.where((peak > 0) & peak.isfinite(), peak, 1.0)
    return peak.clamp(min=torch.finfo(f.dtype).tiny).log2().floor().exp2()


def _trust(mask: Tensor) -> Tensor:
    """A typical value where the mask is not zero, per sample."""
    sample = tuple(range(1, mask.ndim))
    peak = mask.detach().amax(sample, keepdim=True)
    blank = peak == 0
    peak = peak.masked_fill(blank, 1.0)
    mask = (mask / peak).masked_fill(blank, 1.0)
    return peak * mask.square().sum(sample, keepdim=True) / mask.sum(sample, keepdim=True)


def gain_of(kernel: Tensor, coupled: bool) -> Tensor:
    """The size of its sum, unless that is nearly zero, as for a derivative."""
    space = tuple(range(2, kernel.ndim))
    net, gross = kernel.sum(space, keepdim=True).abs(), kernel.abs().sum(space, keepdim=True)
    gain = torch.where(net > 0.05 * gross, net, gross)
    return gain.mean(1, keepdim=True) if coupled else gain


def times(x: Factor, factor: Factor) -> Tensor:
    return x if type(factor) is float and factor == 1 else x * factor  # type: ignore[return-value]


def over(x: Factor, factor: Factor) -> Tensor:
    return x if type(factor) is float and factor == 1 else x / factor  # type: ignore[return-value]


def _flat(factor: Factor) -> Factor:
    return factor.flatten() if isinstance(factor, Tensor) else factor
