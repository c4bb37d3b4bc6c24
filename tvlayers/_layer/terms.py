"""Checks what a layer's `terms` gives, so that a slip is named here and not in a solver."""

import inspect
import math
from collections.abc import Callable, Sequence

from .._problem.grid.terms import IMAGE, Form, Grid, Link, Term, parts_of, takes_image, unknowns_of

LONGEST_OFFSET = 3


def checked_terms(terms: Callable[[Grid], Sequence[Term]], grid: Grid) -> tuple[Term, ...]:
    """Return the terms, with those that take the image first, as the certificate expects."""
    owner = getattr(terms, "__qualname__", "terms")
    try:
        inspect.signature(terms).bind(grid)
    except TypeError:
        raise TypeError(f"{owner} must be a @staticmethod that takes the grid") from None
    found = terms(grid)
    if not isinstance(found, list | tuple) or not found:
        raise TypeError(f"{owner} must return a list of one or more Terms, got {found!r:.80}")
    for index, term in enumerate(found):
        if not isinstance(term, Term):
            raise TypeError(f"item {index} of {owner} must be a Term, got {type(term).__name__}")
        if fault := _fault(term, grid):
            raise ValueError(f"the term {term.weight!r}, item {index} of {owner}, {fault}")
    if not any(map(takes_image, found)):
        raise ValueError(f"no term of {owner} takes grid.u, not even {found[0].weight!r}")
    kinds = {(j.name, j.component is None, j.order) for j in unknowns_of(found)}
    if len(kinds) > len({name for name, *_ in kinds}):
        raise ValueError(f"{owner} makes different unknowns of one name")
    if grid.boundary == "free" and list(found) == list(terms(Grid(grid.spacing))):
        raise ValueError(
            "boundary='free' applies only to models with a Hessian (TV2, TVTV2, InfConv) or "
            "grid.second; this one takes 'neumann' or 'periodic'"
        )
    return tuple(sorted(found, key=lambda term: not takes_image(term)))


def _fault(term: Term, grid: Grid) -> str | None:
    if not isinstance(term.weight, str):
        return "must start with the name of a weight"
    if not term.rows:
        return "has no rows"
    for index, row in enumerate(term.rows):
        if not isinstance(row, Form):
            cure = "make it from grid.u, and unpack a vector with *"
            return f"has a {type(row).__name__} as row {index}, which must be one field: {cure}"
        if not row.parts:
            return f"is zero in row {index}"
    for chain, unknown, size in parts_of(term):
        if not math.isfinite(size):
            return f"multiplies {'grid.u' if unknown == IMAGE else unknown.name} by {size}"
        if fault := next(filter(None, (_link_fault(link, grid) for link in chain)), None):
            return fault
    return None


def _link_fault(link: Link, grid: Grid) -> str | None:
    dims = len(grid.axes)
    if link.axis not in grid.axes:
        return f"uses axis {link.axis!r}, but with dims={dims} the axes are {list(grid.axes)}"
    for offset, size in link.taps:
        if len(offset) != dims:
            return f"has the offset {offset}, but dims={dims} needs {dims} numbers in each"
        if max(map(abs, offset)) > LONGEST_OFFSET:
            return f"has the offset {offset}, but a stencil reaches {LONGEST_OFFSET} pixels at most"
        if not math.isfinite(size):
            return f"has the tap {size} at {offset}"
    if link.kind == "stencil" and not any(size for _, size in link.taps):
        return "has a stencil with no tap other than zero"
    return None
