"""Step sizes that are safe, from bounds on the norms of the operators."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple, overload

import numpy as np

from ..._ir.expr import Expr, Field, Fields, FieldsLike
from ..._ir.formula import Formula, Number, spectral_norm
from ..._problem.fields import symbols
from ..._problem.functionals.squared import CURVATURE
from ..._problem.grid.terms import order_of, takes_image
from ..._problem.keys import Key
from ..._problem.problem import Problem
from ..state import BOX_DUAL, DATA_DUAL, DUAL, PRIMAL, State

LIPSCHITZ_FACTOR = Key("Lipschitz factor")  # by which a Sobolev data term changes ‖K‖²
STEP = Key("step")  # per unknown, per term, then for a data term and for bounds that are split off

# What a `ratio` of 1 stands for, for an auxiliary image and for a slope: that unknown's step,
# and the dual step of a term that takes such unknowns alone, per order above the first.
_AT_RATIO_ONE = {"image": (1.0, 50.0), "slope": (0.028, 27.0)}


class Steps(NamedTuple):
    primal: Sequence[FieldsLike]  # per unknown
    dual: Sequence[FieldsLike]  # per term
    data: FieldsLike | None = None  # for the dual of a split-off data term, at a row bound of 1
    box: FieldsLike | None = None  # for the dual of split-off bounds
    relaxation: Field = 1.0
    centre: Fields | float = 0.0  # a constant per channel, subtracted from u before K is applied


def unit_steps(problem: Problem, ratio: Fields | float = 1.0) -> Steps:
    """Return steps in proportions that suit any spacing."""
    slope = sum(4 / h**2 for h in problem.grid.spacing)
    scale = np.array([slope ** (unknown.order / 2) for unknown in problem.unknowns])
    own, others = _AT_RATIO_ONE["slope" if problem.unknowns[-1].order else "image"]
    norms = [spectral_norm(problem.norm_bounds(t) * scale) for t in problem.terms]
    first = order_of(problem.terms[0])
    return Steps(
        [1.0, *(size**2 * own * ratio for size in scale[1:].tolist())],
        [
            1 / norm**2
            if takes_image(term)
            else others ** (order_of(term) - first) / norm**2 / ratio
            for term, norm in zip(problem.terms, norms, strict=True)
        ],
    )


def lipschitz(problem: Problem, primal: Any, dual: Any, data: float | None = None) -> Number:
    """Bound ‖√dual K √primal‖². `data` is the step of one more row that takes the image."""
    rows = [s**0.5 * problem.norm_bounds(t) for s, t in zip(dual, problem.terms, strict=True)]
    rows.append(np.sqrt(data or 0.0) * np.eye(1, len(primal)))
    return spectral_norm(np.concatenate(rows) * [x**0.5 for x in primal]) ** 2


def ascent_steps(problem: Problem) -> Sequence[FieldsLike]:
    """Return the largest steps that are safe for an iteration on the dual alone."""
    units = unit_steps(problem)
    size = 1 / (
        lipschitz(problem, units.primal, units.dual) * problem.symbols.get(LIPSCHITZ_FACTOR, 1.0)
    )
    return [unit * size for unit in units.dual]


def given_steps(problem: Problem, data: bool, box: bool, relaxation: Field) -> Steps:
    """Return steps that change as the solve goes, from the symbols STEP.

    The data term's curvature is a separate factor, so that autograd can differentiate through it.
    """
    given, curvature = (symbols(STEP.at(n), uniform=True) for n in count()), curvature_of(problem)
    return Steps(
        [next(given) / curvature for _ in problem.unknowns],
        [next(given) * curvature for _ in problem.terms],
        next(given) * curvature if data else None,
        next(given) * curvature if box else None,
        relaxation,
    )


class Variables:
    """The primal and dual variables that each have a step. A vector counts as one.

    With distances d for the unknowns and e for the duals, and the norms N of the blocks of K,

        τⱼ = dⱼ / Σₖ Nₖⱼ eₖ,    σₖ = eₖ / Σⱼ Nₖⱼ dⱼ

    are safe steps whatever the distances are, by Schur's test (Pock and Chambolle 2011). The
    method's error bound is least if each distance is how far its variable has to go.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        split = [key for key, x in ((DATA_DUAL, state.y), (BOX_DUAL, state.b)) if x is not None]
        names = np.array([unknown.name for unknown in problem.unknowns])
        groups = list(dict.fromkeys(names))
        duals = [*(DUAL.at(k) for k in range(len(problem.terms))), *split]
        # The variable of each key, in the order of STEP.
        self.of = {PRIMAL.at(place): groups.index(name) for place, name in enumerate(names)}
        self.of |= {key: index for index, key in enumerate(duals, len(groups))}
        # A row per dual and a column per unknown.
        self.norms = [
            [spectral_norm(bounds[:, names == name]) for name in groups]
            for bounds in map(problem.norm_bounds, problem.terms)
        ] + [[1.0] + [0.0] * len(groups[1:])] * len(split)
        self.primal_count, self.term_count = len(groups), len(problem.terms)
        self.formulas = [x for row in self.norms for x in row if isinstance(x, Formula)]

    def index(self, key: Key) -> int:
        return self.of[key.family.at(key.place)]

    def safe_steps(self, d: list[Any], e: list[Any], values: Mapping[Any, Any] = {}) -> list[Any]:
        """Return a step per variable, from expressions, or tensors and the formulas' `values`."""
        rows = list(zip(([values.get(x, x) for x in row] for row in self.norms), e, strict=True))
        primal = [far / sum(norms[j] * x for norms, x in rows) for j, far in enumerate(d)]
        return primal + [x / dot(norms, d) for norms, x in rows]

    def keyed(self, steps: list[Any]) -> dict[Key, Any]:
        return {STEP.at(place): steps[index] for place, index in enumerate(self.of.values())}


@overload
def dot(a: Sequence[Expr], b: Sequence[Field]) -> Expr: ...
@overload
def dot(a: Sequence[Field], b: Sequence[Expr]) -> Expr: ...
@overload
def dot(a: Sequence[Field], b: Sequence[Field]) -> Field: ...
@overload
def dot(a: Sequence[FieldsLike], b: Sequence[Fields]) -> Fields: ...
@overload
def dot(a: Sequence[FieldsLike], b: Sequence[FieldsLike]) -> FieldsLike: ...
def dot(a: Sequence[FieldsLike], b: Sequence[FieldsLike]) -> FieldsLike:
    return sum(x * y for x, y in zip(a, b, strict=True))


def curvature_of(problem: Problem) -> Expr | float:
    return problem.scalar_or_one(CURVATURE)
