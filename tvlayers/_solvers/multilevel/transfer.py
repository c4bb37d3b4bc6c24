"""Between two grids: a problem's tensors go down, and its solution comes up as a guess."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ..._ir.transforms import hartley
from ..._problem.grid.spectra import eigenvalues
from ..._problem.grid.stencils import border_of
from ..._problem.grid.terms import IMAGE, Form, Grid, Unknown, order_of
from ..._problem.problem import Problem
from ..driver import Tensors
from ..method import GUESS, Method
from . import resampling
from .resampling import Axis, Placement

NO_TRUST = 1e-6  # what a hole counts for in an average


class Map(NamedTuple):
    """A tensor of one level as a linear function of one of its neighbour."""

    source: str
    factor: float = 1.0
    axes: tuple[Axis, ...] = ()
    spectral: bool = False  # whether it is held in the Hartley basis

    def __call__(self, x: Tensor, fused: bool, adjoint: bool = False) -> Tensor:
        x = hartley(x, x.ndim - 2) if self.spectral else x
        if fused and self.axes:
            x = resampling.by_kernel(x, self.axes, self.factor, adjoint)
        else:
            x = x if self.factor == 1 else x * self.factor
            x = (resampling.transposed if adjoint else resampling.resampled)(x, self.axes)
        return hartley(x, x.ndim - 2) if self.spectral else x


@dataclass(frozen=True, eq=False)
class Transfer:
    """Between a level and the next coarser one, which halves the axes of the finest spacing.

    That level keeps a finest spacing of one, and so the same kernels: its weights shrink instead.
    """

    method: Method
    fine: tuple[int, ...]
    fused: bool  # whether the CPU backend's kernels make the moves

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

    @cached_property
    def _known(self) -> dict[tuple[str, tuple[bool, ...]], Map]:
        return {}

    def _down(self, name: str, tensors: Mapping[str, Tensor]) -> Map:
        key = name, tuple([bool(n > 1) for n in tensors[name].shape[2:]])
        if key not in self._known:
            self._known[key] = self._find_down(name, tensors)
        return self._known[key]

    def _find_down(self, name: str, tensors: Mapping[str, Tensor]) -> Map:
        problem, sizes = self.method.problem, tensors[name].shape[2:]
        kind, _, term = name.rpartition(".")[0].partition(":")
        periodic, varying = problem.grid.periodic, [a for a in self.axes if sizes[a] > 1]

        def by(rule: resampling.Rule) -> tuple[Axis, ...]:
            return tuple(Axis(a, self.fine[a], self.coarse[a], rule) for a in varying)

        match kind:
            case "weights" | "strengths":
                factor = self.length ** -order_of(problem.terms[int(term)])
                return Map(name, factor, by(resampling.average))
            case "hubers":
                return Map(name, self.length ** order_of(problem.terms[int(term)]))
            case "extent":
                return Map(name, 1 / self.length)
            case "compliance":
                return Map(
                    name, 1.0, by(resampling.low_waves if periodic else resampling.low_cosines)
                )
            case "blur_even" | "blur_odd":
                return Map(name, 1.0, by(resampling.low_waves))
            case "blur_force":
                return Map(name, 1.0, by(resampling.average), spectral=True)
            case "typical_compliance" if problem.data.sobolev:
                whole = self._down(name.removeprefix("typical_"), tensors)
                pick = resampling.typical_frequency(self.coarse, periodic)
                return whole._replace(axes=whole.axes + pick)
        return Map(name, 1.0, by(resampling.average))

    def restricted(self, tensors: Mapping[str, Tensor]) -> Tensors:
        """The coarse level's inputs."""
        found, fused = {}, self.fused
        for name in self.method.input_names:
            if name.startswith("eigenvalues"):  # made anew below
                continue
            down = self._down(name, tensors)
            if trust := _trust_in(name, tensors):
                weight = trust[1]
                found[name] = down(weight * tensors[name], fused) / down(weight, fused)
            else:
                found[name] = down(tensors[down.source], fused)
        grid = self.problem.grid
        if self.method.problem.given.eigenvalues:
            tables = eigenvalues(grid, found["f.0"])
            found |= {f"eigenvalues:{axis}.0": table for axis, table in enumerate(tables)}
        return found

    def restricted_adjoint(
        self, seeds: Tensors, fine: Tensors, coarse: Tensors
    ) -> list[tuple[str, Tensor]]:
        """From the gradients to the coarse inputs, parts of those to the fine ones."""
        found, fused = [], self.fused
        for name, seed in seeds.items():
            down = self._down(name, fine)
            seed = seed.sum_to_size(*seed.shape[:2], *coarse[name].shape[2:])
            if trust := _trust_in(name, fine):
                mask_name, weight = trust
                seed = seed / down(weight, fused)
                spread = down(seed, fused, adjoint=True)
                to_mask = fine[name] * spread - down(seed * coarse[name], fused, adjoint=True)
                to_mask = to_mask.sum_to_size(*seed.shape[:2], *fine[mask_name].shape[2:])
                found += [(name, weight * spread), (mask_name, to_mask)]
            else:
                found.append((down.source, down(seed, fused, adjoint=True)))
        return found

    @cached_property
    def _up(self) -> dict[str, Map]:
        problem, maps = self.method.problem, {}
        boundary = "periodic" if problem.grid.periodic else "neumann"
        for name, (role, row) in self.method.roles.items():
            taps, edge, power = 2, boundary, 0
            if isinstance(role, Unknown):
                places, power = _places_of_unknown(problem, role), -role.order
                edge = boundary if role.order else problem.grid.boundary
            elif isinstance(role, str):
                places = [Placement()] * len(self.fine)
            else:
                places = _places_of_row(problem, problem.terms[role].rows[row])
                power = order_of(problem.terms[role])
                taps = 4 if power > 1 else 2
            # The last axis first, while the field is small: it is the slowest to gather along.
            rule = resampling.interpolation
            axes = tuple(
                Axis(a, self.coarse[a], self.fine[a], rule, (places[a], taps, edge))
                for a in reversed(self.axes)
            )
            maps[GUESS + name] = Map(name, self.length**power, axes)
        return maps

    def prolonged(self, found: Mapping[str, Tensor]) -> Tensors:
        """From what the coarse level hands on to the fine one's guess."""
        return {name: up(found[up.source], self.fused) for name, up in self._up.items()}

    def prolonged_adjoint(self, seeds: Tensors) -> Tensors:
        """Takes the guess's gradients out of `seeds`."""
        return {
            up.source: up(seeds.pop(name), self.fused, adjoint=True)
            for name, up in self._up.items()
        }


def _trust_in(name: str, tensors: Mapping[str, Tensor]) -> tuple[str, Tensor] | None:
    """If the field is masked data, its mask's name and the weights of its average."""
    kind, _, channel = name.partition(".")
    if kind != "f" or "mask.0" not in tensors:
        return None
    mask = f"mask.{channel}" if f"mask.{channel}" in tensors else "mask.0"
    return mask, (tensors[mask] + NO_TRUST).expand(-1, -1, *tensors[name].shape[2:])


def _places_of_unknown(problem: Problem, unknown: Unknown) -> list[Placement]:
    """It lives where the part of the image does that it is compared with."""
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
