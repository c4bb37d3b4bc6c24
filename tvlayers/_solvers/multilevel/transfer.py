"""Restriction of a problem's numbers to a coarser grid, and prolongation of its solution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import Tensor

from ..._backends.gather import AxisMap
from ..._ir.derivative import Cotangent, tangent_name, without_tangents
from ..._ir.expr import Name
from ..._ir.jets import Jet, jets_in, tensors_in
from ..._ir.transforms import ADJOINT, TRANSFORMS
from ..._problem.grid.spectra import keyed_eigenvalues
from ..._problem.grid.stencils import border_of
from ..._problem.grid.terms import IMAGE, Form, Grid, Unknown, order_of
from ..._problem.keys import MASK, F, Key, Sampling, Unit
from ..._problem.problem import Problem
from ..._support.tensors import Tensors, summed_to
from ..method import Method
from ..state import guess_name
from . import resampling
from .resampling import Axis, Placement

_BASES = {Sampling.PIXELS_AS_COSINES: "cosine", Sampling.PIXELS_AS_WAVES: "hartley"}
NO_TRUST = 1e-6  # what a hole counts for in an average


@dataclass(frozen=True)
class Map:
    """A tensor of one level as a linear function of one of its neighbour."""

    source: Name
    factor: float = 1.0
    axes: tuple[Axis, ...] = ()
    basis: str | None = None  # in which it is held, if not in pixels

    def __call__(self, x: Tensor, gather: type[AxisMap] | None, adjoint: bool = False) -> Tensor:
        x = TRANSFORMS[ADJOINT[self.basis]](x, x.ndim - 2) if self.basis else x
        if gather and self.axes:
            x = resampling.by_kernel(x, self.axes, self.factor, adjoint, gather)
        else:
            x = x if self.factor == 1 else x * self.factor
            x = (resampling.transposed if adjoint else resampling.resampled)(x, self.axes)
        return TRANSFORMS[self.basis](x, x.ndim - 2) if self.basis else x


@dataclass(frozen=True, eq=False)
class Transfer:
    """The maps to and from the next coarser level, which halves the axes of the finest spacing.

    That level keeps a finest spacing of one, and so the same kernels: its weights shrink instead.
    """

    method: Method
    fine: tuple[int, ...]
    gather: type[AxisMap] | None  # the backend's kernel for the maps, or None for plain torch

    @cached_property
    def axes(self) -> list[int]:
        spacing = self.method.problem.grid.spacing
        long = [axis for axis, n in enumerate(self.fine) if n > 1]
        return [axis for axis in long if spacing[axis] < 1.5 * min(spacing[a] for a in long)]

    @cached_property
    def coarse(self) -> tuple[int, ...]:
        return tuple((n + 1) // 2 if a in self.axes else n for a, n in enumerate(self.fine))

    @cached_property
    def _spacing(self) -> list[float]:
        spacing = self.method.problem.grid.spacing
        return [2 * h if a in self.axes or self.fine[a] == 1 else h for a, h in enumerate(spacing)]

    @cached_property
    def problem(self) -> Problem:
        problem, least = self.method.problem, min(self._spacing)
        grid = Grid(tuple(h / least for h in self._spacing), problem.grid.boundary)
        return replace(problem, grid=grid)

    @cached_property
    def length(self) -> float:
        """The coarse level's unit of length. An odd size shrinks by a little less than two."""
        fine, coarse = (sum(sizes[a] for a in self.axes) for sizes in (self.fine, self.coarse))
        return min(self._spacing) * fine / (2 * coarse)

    def _growth(self, key: Key) -> float:
        """Return the factor by which a number grows when the unit of length does."""
        problem = self.method.problem
        match key.unit:
            case Unit.UNKNOWN:
                return self.length ** problem.unknowns[key.place].order
            case Unit.SLOPE:
                return self.length ** order_of(problem.terms[key.place])
            case Unit.WEIGHT:
                return self.length ** -order_of(problem.terms[key.place])
        return 1.0

    @cached_property
    def _known(self) -> dict[tuple[Key, tuple[bool, ...]], Map]:
        return {}

    def _restriction(self, key: Key, tensors: Tensors) -> Map:
        layout = key, tuple([bool(n > 1) for n in tensors[key].shape[2:]])
        if layout not in self._known:
            self._known[layout] = self._find_restriction(key, tensors)
        return self._known[layout]

    def _find_restriction(self, key: Key, tensors: Tensors) -> Map:
        periodic, sizes = self.method.problem.grid.periodic, tensors[key].shape[2:]
        rule = {
            Sampling.FREQUENCIES: resampling.low_waves if periodic else resampling.low_cosines,
            Sampling.WAVES: resampling.low_waves,
        }.get(key.sampling, resampling.average)
        axes = tuple(Axis(a, self.fine[a], self.coarse[a], rule) for a in self.axes if sizes[a] > 1)
        return Map(key, self._growth(key), axes, _BASES.get(key.sampling))

    def restricted(self, tensors: Tensors) -> Tensors:
        """Return the coarse level's inputs. This and the other maps carry tangents along."""
        fine, found = jets_in(tensors), dict[Name, Jet]()
        for key in self.problem.keys:
            if key.sampling is Sampling.EIGENVALUES:  # made anew below
                continue
            down = partial(self._restriction(key, tensors), gather=self.gather)
            if trust := _trust_in(key, fine):
                found[key] = (trust[1] * fine[key]).mapped(down) / trust[1].mapped(down)
            else:
                found[key] = fine[key].mapped(down)
        coarse = tensors_in(found)
        if self.problem.eigenvalues:
            coarse |= keyed_eigenvalues(self.problem.grid, coarse[F])
        return coarse

    def restricted_adjoint(
        self, cotangents: Tensors, fine: Tensors, coarse: Tensors
    ) -> list[Tensors]:
        """Turn the gradients to the coarse inputs into parts of those to the fine ones."""
        above, below, found = jets_in(fine), jets_in(coarse), list[dict[Name, Jet]]()
        for key, jet in jets_in(cotangents).items():
            assert isinstance(key, Key)
            down = partial(self._restriction(key, fine), gather=self.gather)
            up, cotangent = partial(down, adjoint=True), jet.mapped(partial(summed_to, coarse[key]))
            if trust := _trust_in(key, above):
                mask, weight = trust
                cotangent = cotangent / weight.mapped(down)
                spread = cotangent.mapped(up)
                to_mask = above[key] * spread - (cotangent * below[key]).mapped(up)
                to_mask = to_mask.mapped(partial(summed_to, fine[mask]))
                found.append({key: weight * spread, mask: to_mask})
            else:
                found.append({key: cotangent.mapped(up)})
        return list(map(tensors_in, found))

    @cached_property
    def _prolongations(self) -> list[Map]:
        problem, maps = self.method.problem, []
        boundary = "periodic" if problem.grid.periodic else "neumann"
        for key in self.method.lasting_keys:
            taps, edge, places = 2, boundary, [Placement()] * len(self.fine)
            if key.unit is Unit.UNKNOWN:
                unknown = problem.unknowns[key.place]
                places = _places_of_unknown(problem, unknown)
                edge = boundary if unknown.order else problem.grid.boundary
            elif key.unit is Unit.WEIGHT:
                term = problem.terms[key.place]
                places = _places_of_row(problem, term.rows[key.row])
                taps = 4 if order_of(term) > 1 else 2
            # The last axis first, while the field is small: it is the slowest to gather along.
            rule = resampling.interpolation
            axes = tuple(
                Axis(a, self.coarse[a], self.fine[a], rule, (places[a], taps, edge))
                for a in reversed(self.axes)
            )
            maps.append(Map(guess_name(key), 1 / self._growth(key), axes))
        return maps

    def prolonged(self, found: Tensors) -> Tensors:
        """Interpolate the coarse level's result, as the fine one's guess."""
        jets, gather = jets_in(found), self.gather
        maps = {up.source: partial(up, gather=gather) for up in self._prolongations}
        return tensors_in({name: jets[name].mapped(up) for name, up in maps.items()})

    def prolonged_adjoint(self, gradients: Tensors) -> Tensors:
        """Take the gradients to the guess out of some, and return the coarse cotangents."""
        maps, found = {up.source: up for up in self._prolongations}, {}
        for name in list(gradients):
            guess, directions = without_tangents(name)
            if guess in maps:
                cotangent = maps[guess](gradients.pop(name), self.gather, adjoint=True)
                found[tangent_name(Cotangent(guess), directions)] = cotangent
        return found


def _trust_in(key: Key, jets: Mapping[Name, Jet]) -> tuple[Key, Jet] | None:
    """If a field is masked data, return its mask's key and the weights of its average."""
    if key.sampling is not Sampling.MASKED_PIXELS or MASK not in jets:
        return None
    own = MASK._replace(channel=key.channel)
    mask, spatial = own if own in jets else MASK, jets[key].parts[()].shape[2:]
    weights = Jet({**jets[mask].parts, (): jets[mask].parts[()] + NO_TRUST})
    return mask, weights.mapped(lambda x: x.expand(-1, -1, *spatial))


def _places_of_unknown(problem: Problem, unknown: Unknown) -> list[Placement]:
    """Place an unknown where the part of the image lies that it is compared with."""
    for row in (row for term in problem.terms for row in term.rows if unknown != IMAGE):
        of_image = Form(tuple(part for part in row.parts if part[1] == IMAGE))
        if of_image.parts and ((), unknown) in [part[:2] for part in row.parts]:
            return [Placement(place.shift) for place in _places_of_row(problem, of_image)]
    return [Placement()] * len(problem.grid.axes)


def _places_of_row(problem: Problem, row: Form) -> list[Placement]:
    places = []
    for axis in problem.grid.axes:
        shifts, befores, afters = [], [], []
        for chain, unknown, _ in row.parts:
            shift, zeros = _places_of_unknown(problem, unknown)[axis].shift, set[int]()
            for link in chain:
                low, high = link.span(axis)
                shift += low + high
                zeros = zeros if low == high == 0 else set()  # a difference fills them again
                if not link.transposed:
                    zeros |= {each.position for each in border_of(link) if each.axis == axis}
            shifts.append(shift)
            befores.append(sum(index >= 0 for index in zeros))
            afters.append(len(zeros) - befores[-1])
        places.append(Placement(round(math.fsum(shifts) / len(shifts)), min(befores), min(afters)))
    return places
