"""A model: a layer's class with its checked keywords. It holds all of a layer but the weights."""

import ast
import inspect
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from .._backends import CPU_NAMES
from .._problem.functionals.box import Box
from .._problem.functionals.data_term import DataTerm
from .._problem.functionals.norms import HuberNorm, Norm
from .._problem.functionals.squared import Sobolev
from .._problem.grid.spectra import basis_of
from .._problem.grid.terms import (
    Form,
    Grid,
    Term,
    is_gradient,
    merged,
    takes_transform,
    unknowns_of,
)
from .._problem.keys import MASK, Key
from .._problem.observation import Observation
from .._problem.problem import Problem
from .._solvers.choice import Choice, algorithm_for, choose, usable_solvers
from .bounds import box_of
from .options import CALL_ARGUMENTS, NAMES, Options, data_term_of, is_least_squares, listing, parse
from .terms import checked_terms
from .weights import axis_name, check_per_axis, row_weight_name

Kind = Any  # a subclass of `Layer`, which is built on this module

REVISION = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
)
_classes: dict[str, Kind] = {}


def register(kind: Kind) -> str:
    """Name a class, so that compiled and exported programs find each of its definitions."""
    home = "tvlayers" if kind.__module__.startswith("tvlayers.") else kind.__module__
    name = f"{home}.{kind.__qualname__}"
    while _classes.setdefault(name, kind) is not kind:
        name += "'"
    return name


class Model:
    def __init__(self, kind: Kind, keywords: Mapping[str, Any]) -> None:
        self.kind, self.key, self.keywords = kind, kind._key, dict(keywords)
        self.literal = repr(self.keywords)
        self.constants = {name: keywords[name] for name in kind._constants}
        self.options = parse({n: v for n, v in keywords.items() if n not in self.constants})
        self.refuse(self.options.changed())
        self.terms = checked_terms(kind.terms, self.options.grid)
        self.has_transform = takes_transform(self.terms[0])
        self.weight_names = tuple(dict.fromkeys(term.weight for term in self.terms))
        self.call_arguments = tuple(n for n in CALL_ARGUMENTS if n not in self.weight_names)
        # torch.compile caches on disk what an operator decomposed into, under its arguments.
        # With this among them, other code or other terms do not find those entries.
        self.revision = zlib.crc32(repr(self.terms).encode(), REVISION)

        data_term = data_term_for(self, sobolev=kind._sobolev)
        self.plain_problem = problem_for(
            self, self.weight_names, data_term, box_of(self.options.bounds)
        )
        choice_for(self, self.plain_problem)  # refuses a solver that suits no call
        # What two solves must share for their states to mean the same.
        method = algorithm_for(self.plain_problem, self.options.solver)
        self.origin = f"{kind.__name__}(solver={method!r}, boundary={self.options.boundary!r})"

    def refuse(self, given: Iterable[str]) -> None:
        for name in given:
            if name in self.kind._refused:
                taken = listing(n for n in (*NAMES, *CALL_ARGUMENTS) if n not in self.kind._refused)
                raise ValueError(f"{self.kind.__name__} does not take {name}; it takes {taken}")

    def check_per_axis(self, names: Iterable[str]) -> None:
        """Check the `names` of some weights, among which each axis of a PerAxis has its own."""
        whole = self.weight_names + self.kind._data_weights
        if not (spread := [name for name in names if name not in whole]):
            return
        for name, count in Counter(each.rpartition("_axis")[0] for each in spread).items():
            if name not in self.weight_names or self.has_transform:
                raise ValueError(f"{name} weighs no differences, so it cannot be a PerAxis")
            check_per_axis(count, self.options)

    def blank_parts(self, u: torch.Tensor) -> dict[str, torch.Tensor]:
        """Return parts of the right shapes, where there is nothing to solve."""
        found = dict.fromkeys(self.kind._vector_parts, torch.stack([u] * self.options.dims, 2))
        for j in unknowns_of(self.terms)[1:]:
            found[j.name] = u if j.component is None else torch.stack([u] * (j.component + 1), 2)
        return self.kind.parts(u, **found)


@lru_cache(maxsize=128)
def defaults_of(kind: Kind) -> dict[str, Any]:
    """Read the defaults of a class from its signature, which is the one place that has them."""
    parameters = inspect.signature(kind.__init__).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def model_for(kind: Kind, keywords: Mapping[str, Any]) -> Model:
    """Check the keywords. Equal ones give the same object, on which the caches are keyed."""
    own = {name: check(name, keywords[name]) for name, check in kind._constants.items()}
    known = *defaults_of(kind), *own, "learnable", *CALL_ARGUMENTS
    options = parse({name: value for name, value in keywords.items() if name not in own}, known)
    return _model(kind, repr(own | options.changed()))


@lru_cache(maxsize=512)
def _model(kind: Kind, literal: str) -> Model:
    return Model(kind, ast.literal_eval(literal))


@lru_cache(maxsize=512)
def model_named(key: str, literal: str) -> Model:
    kind = _classes.get(key) or _classes.get(key.rstrip("'"))
    if kind is None:
        raise RuntimeError(f"this program uses the layer {key}: import or define that class first")
    return model_for(kind, ast.literal_eval(literal))


# Every call goes through the next three functions, so they keep their results.


@lru_cache(maxsize=1024)
def data_term_for(
    model: Model,
    sobolev: bool,
    masked: bool = False,
    complex: bool = False,
    background: bool = False,
) -> DataTerm:
    """Return the data term for an f that may have a mask or a background, or be complex."""
    options = model.options
    if sobolev:
        return Sobolev(basis=basis_of(options.grid))
    # A sum of squares takes the two parts of a complex number one by one.
    parts = 2 if complex and not is_least_squares(options) else 1
    term = data_term_of(options)(MASK if masked else 1.0, parts)
    return term.with_background() if background else term


@lru_cache(maxsize=1024)
def problem_for(
    model: Model,
    names: tuple[str, ...],
    data: DataTerm,
    box: Box | None,
    observation: Observation = Observation.IDENTITY,
    share: Key | float = 1.0,
    **fields: Any,
) -> Problem:
    """State the problem of the terms whose weights are named.

    `share` is the field of its `Norm`, and the other arguments are fields of the `Problem` itself.
    """
    options, grid, terms = model.options, model.options.grid, []
    anisotropic, coupled = options.norm == "anisotropic", options.couple_channels
    for term in model.terms:
        if term.weight in names:
            terms.append(term if anisotropic else merged(term))
        elif axis_name(term.weight, 0) in names:
            terms += _per_axis(term, grid)
    # Coefficients make fields of the image's channels. A transform's entries stay planes.
    by_channel = observation is Observation.COEFFICIENTS and not (coupled or model.has_transform)
    norm = (HuberNorm if options.huber else Norm)(anisotropic, coupled, share, by_channel)
    problem = Problem(grid, tuple(terms), norm, data, box, observation, **fields)
    if problem.directed and not any(
        is_gradient(term, grid) for term in terms if term.weight in model.weight_names
    ):
        raise ValueError(
            f"direction needs a term with the gradient and no PerAxis weight, as in ROF; this "
            f"{model.kind.__name__} has none"
        )
    return problem


@lru_cache(maxsize=1024)
def choice_for(
    model: Model,
    problem: Problem,
    on_cpu: bool = False,
    preconditioned: bool = False,
    resumed: bool = False,
) -> Choice:
    """Choose the solver of a problem. A solve is `resumed` if it starts from a stored state."""
    options = model.options
    usable, name = usable_solvers(problem), options.solver
    if name == "auto" and on_cpu and "direct" in usable and not _against_direct(options):
        name = "direct"
    if name not in ("auto", *usable):
        plain = problem.denoises and problem.quadratic and not problem.complex
        others = " and bounds" if problem.bounds else "" if plain else " and data"
        raise ValueError(
            f"solver={name!r} does not work with this model and these options{others}; these do: "
            f"{listing(['auto', *usable])}"
        )
    if name == "direct" and (fault := _against_direct(options)):
        raise ValueError(fault)
    return choose(problem, name, options.iterations, options.tol, preconditioned, resumed)


def _per_axis(term: Term, grid: Grid) -> list[Term]:
    """Make one term for each set of axes along which its rows take differences."""
    groups: dict[str, list[Form]] = {}
    for row in term.rows:
        groups.setdefault(row_weight_name(term.weight, row, grid), []).append(row)
    return [Term(name, rows) for name, rows in groups.items()]


def _against_direct(options: Options) -> str | None:
    for name in ("iterations", "tol", "backward_iterations", "backward_tol"):
        if getattr(options, name) is not None:
            return f"{name} does not apply to solver='direct', which is exact"
    if options.backend not in ("auto", *CPU_NAMES):
        return "solver='direct' runs only on backend='cpu' or 'auto', on the CPU"
    return None
