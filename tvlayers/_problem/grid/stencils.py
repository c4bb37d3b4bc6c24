"""What follows from a form's chains: its action, its adjoint and its norm.

No operator has code of its own.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

from ..._ir.expr import Symbolic, add_up, drop, materialise, materialise_cotangent, shift
from .terms import Chain, Form, Grid, Link, Unknown, drops


def apply(grid: Grid, form: Form, x: Mapping[Unknown, Symbolic]) -> Symbolic:
    terms = []
    for chain, sizes in form.by_chain().items():
        lead = next(iter(sizes.values()))  # pulled out, so that chains share their input
        source = add_up(size / lead * x[unknown] for unknown, size in sizes.items())
        terms.append(lead * _run(grid, chain, source))
    return materialise_cotangent(add_up(terms))


def adjoint(
    grid: Grid, forms: Iterable[Form], duals: Iterable[Symbolic], unknown: Unknown
) -> Symbolic:
    terms = []
    for form, dual in zip(forms, duals, strict=True):
        for chain, target, size in form.parts:
            if target == unknown:
                back = tuple(link.transpose() for link in reversed(chain))
                terms.append(size * _run(grid, back, dual))
    return materialise_cotangent(add_up(terms))


def _run(grid: Grid, chain: Chain, x: Symbolic) -> Symbolic:
    x = materialise(x) if chain else x
    for link in chain:
        border = () if grid.periodic and link.kind != "drop" else border_of(link)
        if link.transposed:
            x = _combined(link, _dropped(x, border), -1)
        else:
            x = _dropped(_combined(link, x, 1), border)
        if link.kind in ("D", "B"):
            x = x * (1 / grid.spacing[link.axis])
    return x


def border_of(link: Link) -> Chain:
    """Return the indices at which a link is zero, as it cannot reach the neighbours."""
    if link.kind == "stencil":
        columns = enumerate(zip(*(offset for offset, _ in link.taps), strict=True))
        return sum((drops(axis, -min(steps), max(steps)) for axis, steps in columns), ())
    return (link,) if link.kind == "drop" else drops(link.axis, link.kind == "B", link.kind == "D")


def _dropped(x: Symbolic, border: Chain) -> Symbolic:
    for each in border:
        x = drop(x, axis=each.axis, index=each.position)
    return x


def _combined(link: Link, x: Symbolic, sign: int) -> Symbolic:
    """Sum over the link's neighbours, or with a negative sign over the opposite ones."""
    match link.kind:
        case "D":
            return shift(x, axis=link.axis, step=sign) - x
        case "B":
            return x - shift(x, axis=link.axis, step=-sign)
        case "stencil":
            return add_up(size * _moved(x, [sign * n for n in at]) for at, size in link.taps)
    return x


def _moved(x: Symbolic, offset: Sequence[int]) -> Symbolic:
    for axis, steps in enumerate(offset):
        x = shift(x, axis=axis, step=steps) if steps else x
    return x


def norm_bound(grid: Grid, chain: Chain) -> float:
    differences = (2 / grid.spacing[link.axis] for link in chain if link.kind in ("D", "B"))
    stencils = (sum(abs(size) for _, size in link.taps) for link in chain if link.kind == "stencil")
    return math.prod([*differences, *stencils])
