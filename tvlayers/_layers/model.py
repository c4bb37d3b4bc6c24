"""A regulariser, with the solvers that can minimise it and how fast each should go."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from .._problem.operators import Grid
from .._problem.problem import Term, has_spectrum, unknowns_of
from .._solvers.step import Pace
from .options import Options, listing
from .weights import axis_name


class Tuning(NamedTuple):
    """Step sizes, and the default count of iterations."""

    pace: Pace
    iterations: int


DENOISING = {
    "pdhg": Tuning(Pace(1.5, 0.5), 200),
    "admm": Tuning(Pace(1.3, 1.4, 0.02, limit=80, relaxation=1.85), 60),
    "fista": Tuning(Pace(1.0), 400),
    "chambolle": Tuning(Pace(1.0), 2000),
}
# With a mask, a blur or the L¹ term the pace is scaled by the weights over the spread of f.
RESTORING = {
    ("pdhg", "mask"): Tuning(Pace(10.0, 0.1, limit=200), 500),
    ("pdhg", "l1"): Tuning(Pace(10.0, 0.1, limit=200), 500),
    ("pdhg", "blur"): Tuning(Pace(10.0, 0.1, limit=200), 500),
    ("pdhg", "split blur"): Tuning(Pace(10.0, 0.1, limit=200), 500),
    ("admm", "mask"): Tuning(Pace(10.0, 0.1, limit=200, relaxation=1.8), 300),
    ("admm", "l1"): Tuning(Pace(10.0, 0.1, limit=200, relaxation=1.8), 300),
    ("admm", "blur"): Tuning(Pace(10.0, 0.1, limit=200, relaxation=1.8), 300),
    ("admm", "split blur"): Tuning(Pace(10.0, 0.1, limit=200, relaxation=1.8), 300),
}


@dataclass(frozen=True, eq=False)
class Model:
    terms: Callable[[Grid], list[Term]]
    auto: str = "pdhg"  # the solver for denoising
    tunings: Mapping[str, Tuning] = field(default_factory=dict)


class Setup(NamedTuple):
    terms: tuple[Term, ...]
    solver: str
    tuning: Tuning


def solvers_for(model: Model, grid: Grid, denoising: bool) -> list[str]:
    terms = model.terms(grid)
    spectral = ["admm"] if has_spectrum(grid, terms) else []
    dual = ["fista", "chambolle"] if denoising and len(unknowns_of(terms)) == 1 else []
    return ["pdhg", *spectral, *dual]


@lru_cache(maxsize=512)
def set_up(
    model: Model, options: Options, per_axis: bool, masked: bool, blurred: bool, sobolev: bool
) -> Setup:
    grid, l1 = options.grid, options.fidelity == "l1"
    terms = model.terms(grid)
    if options.boundary == "free" and terms == model.terms(Grid(grid.spacing)):
        raise ValueError(
            "boundary='free' applies only to models with a Hessian (TV2, TVTV2, InfConv); "
            "this one takes 'neumann' or 'periodic'"
        )
    if per_axis:
        terms = [
            Term(axis_name(term.weight, axis), [row])
            for term in terms
            for axis, row in enumerate(term.rows)
        ]
    if options.norm == "isotropic":
        terms = [term.merged() for term in terms]

    denoising = not (masked or blurred or l1)
    usable = solvers_for(model, grid, denoising)
    solver = model.auto if options.solver == "auto" else options.solver
    if solver not in usable:
        raise ValueError(
            f"solver={solver!r} does not work with this model and these options"
            f"{'' if denoising else ' (a mask, a kernel or the L¹ term)'}; "
            f"these do: {listing(['auto', *usable])}"
        )
    if denoising:
        return Setup(tuple(terms), solver, model.tunings.get(solver, DENOISING[solver]))
    split = masked or sobolev or (solver == "admm" and not grid.periodic)
    kind = "l1" if l1 else "mask" if not blurred else "split blur" if split else "blur"
    return Setup(tuple(terms), solver, RESTORING[solver, kind])
