"""A regulariser, with the solvers that can minimise it and how fast each should go."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from .._problem.operators import IMAGE, Grid
from .._problem.problem import Term, has_spectrum, unknowns_of
from .._solvers.repair import wants_spectrum
from .._solvers.step import Pace
from .options import Options, listing
from .weights import axis_name


class Tuning(NamedTuple):
    """Step sizes, and the default count of iterations."""

    pace: Pace
    iterations: int


DENOISING = {
    "pdhg": Tuning(Pace(1.5, 0.5), 200),
    "admm": Tuning(Pace(1.3, 1.2, limit=40, relaxation=1.85), 80),
    "fista": Tuning(Pace(1.0), 400),
    "chambolle": Tuning(Pace(1.0), 2000),
    "direct": Tuning(Pace(1.0), 0),
}
# With a mask, a blur or the L¹ term the pace is scaled by the weights over the spread of f.
RESTORING = {
    ("pdhg", "mask"): Tuning(Pace(6.0, 0.02, limit=500), 600),
    ("pdhg", "l1"): Tuning(Pace(0.6, 0.3, limit=200), 400),
    ("pdhg", "blur"): Tuning(Pace(2.5, 0.4, limit=200), 200),
    ("pdhg", "split blur"): Tuning(Pace(7.0, 0.04, limit=200, data_share=0.7), 400),
    ("admm", "mask"): Tuning(Pace(35.0, 0.2, limit=200, relaxation=1.85, data_share=0.04), 200),
    ("admm", "l1"): Tuning(Pace(2.0, 1.0, limit=100, relaxation=1.85, data_share=0.1), 200),
    ("admm", "blur"): Tuning(Pace(10.0, 0.6, limit=100, relaxation=1.85), 100),
    ("admm", "split blur"): Tuning(
        Pace(12.0, 0.1, limit=200, relaxation=1.85, data_share=0.12), 200
    ),
}


@dataclass(frozen=True, eq=False)
class Model:
    terms: Callable[[Grid], list[Term]]
    auto: str = "pdhg"  # the solver for denoising
    tunings: Mapping[str, Tuning] = field(default_factory=dict)
    direct: bool = False  # whether it is ROF, which has a direct solver in one dimension


class Setup(NamedTuple):
    terms: tuple[Term, ...]
    solver: str
    tuning: Tuning
    spectral: bool  # whether the step or the certificate needs the grid's eigenvalues
    image_weights: list[str]  # of the terms that take the image
    other_weights: list[str]  # of those that take only further unknowns


def _solvers_for(model: Model, options: Options, denoising: bool, sobolev: bool) -> list[str]:
    grid = options.grid
    terms = model.terms(grid)
    spectral = ["admm"] if has_spectrum(grid, terms) else []
    dual = ["fista", "chambolle"] if denoising and len(unknowns_of(terms)) == 1 else []
    plain = denoising and not (sobolev or grid.periodic or options.huber or options.couple_channels)
    direct = ["direct"] if plain and model.direct and options.dims == 1 else []
    return ["pdhg", *spectral, *dual, *direct]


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
    usable = _solvers_for(model, options, denoising, sobolev)
    solver = model.auto if options.solver == "auto" else options.solver
    if solver not in usable:
        raise ValueError(
            f"solver={solver!r} does not work with this model and these options"
            f"{'' if denoising else ' (a mask, a kernel or the L¹ term)'}; "
            f"these do: {listing(['auto', *usable])}"
        )
    if solver == "direct":
        _check_direct(options)
    if denoising:
        tuning = model.tunings.get(solver, DENOISING[solver])
    else:
        split = masked or sobolev or (solver == "admm" and not grid.periodic)
        kind = "l1" if l1 else "mask" if not blurred else "split blur" if split else "blur"
        tuning = RESTORING[solver, kind]
    return Setup(
        terms=tuple(terms),
        solver=solver,
        tuning=tuning,
        spectral=solver == "admm" or wants_spectrum(unknowns_of(terms)),
        image_weights=[term.weight for term in terms if term.takes(IMAGE)],
        other_weights=[term.weight for term in terms if not term.takes(IMAGE)],
    )


def _check_direct(options: Options) -> None:
    for name in ("iterations", "tol", "backward_iterations", "backward_tol"):
        if getattr(options, name) is not None:
            raise ValueError(f"{name} does not apply to solver='direct', which is exact")
    if options.backend not in ("auto", "numba"):
        raise ValueError("solver='direct' runs only on backend='numba' or 'auto', on the CPU")
