"""Chooses a halo from surveys, and judges one that was given."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, product

from .._solvers.stopping.change import PROMISE
from .._support.notices import ConvergenceWarning, Notice
from ._solve import SHARE, TileSolver
from ._sources import Source
from ._survey import Survey, round_halos, surveyed
from ._tiling import CHUNK_VALUES, Halo, Tiling

TARGET = SHARE * PROMISE
SEAM_TARGET = 2 * TARGET


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a survey says of a halo."""

    typical_change: float
    notices: Sequence[Notice]


def chosen(
    solver: TileSolver, sources: Sequence[Source], tiling: Tiling, most: Halo | None
) -> tuple[Halo, Survey | None]:
    """Return the cheapest halo that a survey finds wide enough, or else the widest allowed.

    The survey's windows grow until they show such a halo. There is none if nothing is cut.
    """
    trials = list(_trials(tiling, most))
    for trial in trials:
        if not any(tiling.cuts(trial)):
            return trial, None
        survey = surveyed(solver, sources, tiling, trial).compute()
        allowed = [x for x in _enough(survey, tiling, trial) if all(map(int.__le__, x, trials[-1]))]
        if allowed:
            return allowed[0], survey
    return trials[-1], survey


def _trials(tiling: Tiling, most: Halo | None) -> Iterator[Halo]:
    """Yield halos that double from an eighth of a chunk, up to `most` or the default's memory."""
    halo = tuple(math.ceil(max(sides) / 8) for sides in tiling.chunks[-tiling.dims :])
    values = max(2**tiling.dims * math.prod(map(max, tiling.chunks)), 2 * CHUNK_VALUES)
    while True:
        yield (halo := tuple(map(min, halo, most or halo)))
        wider = tuple(2 * n if cut else n for n, cut in zip(halo, tiling.cuts(halo), strict=True))
        if most is None and math.prod(tiling.largest(wider)) > values:
            return
        if tuple(map(min, wider, most or wider)) == halo:
            return
        halo = wider


def _enough(survey: Survey, tiling: Tiling, halo: Halo) -> list[Halo]:
    """Return the halos that meet the target, those first that leave the fewest voxels to solve.

    The survey has not cut the axes that are whole under `halo`, so they must stay whole.
    """
    uncut = [
        1 if cut else n if len(sides) > 1 else 0
        for n, cut, sides in zip(
            halo, tiling.cuts(halo), tiling.chunks[-tiling.dims :], strict=True
        )
    ]
    lengths = [
        {max(n, least): sum(x.length for x in tiling.along(axis, max(n, least))) for n in tried}
        for axis, tried, least in zip(range(-tiling.dims, 0), survey.halos, uncut, strict=True)
    ]
    good = (survey.errors <= TARGET) & (survey.seam_errors <= SEAM_TARGET)
    found = (tuple(map(max, x, uncut)) for x in compress(product(*survey.halos), good.flat))
    return sorted(found, key=lambda each: math.prod(map(dict.__getitem__, lengths, each)))


def judged(tiling: Tiling, halo: Halo, survey: Survey) -> Verdict:
    """Warn if the survey expects more than the promised error of this halo."""
    index = tuple(bisect_right(tried, n) - 1 for tried, n in zip(survey.halos, halo, strict=True))
    error = survey.errors[index]
    if error <= PROMISE:
        return Verdict(survey.typical_change, [])
    if enough := _enough(survey, tiling, halo):
        needed = min(map(max, enough))
    else:
        widest = max(tried[-1] for tried in survey.halos)
        needed = widened(tiling, max(widest, *halo), survey.errors.flat[-1] / TARGET)
    finding = f"a sample of the chunks is about {100 * float(f'{error:.1g}'):g}% from the minimiser"
    return Verdict(survey.typical_change, [too_narrow(halo, finding, needed)])


def widened(tiling: Tiling, halo: int, excess: float) -> int:
    """Return the halo that takes the factor `excess` off an error, or else leaves nothing cut.

    Where flat regions are wider than the halo h, the error falls only like 1/√h.
    """
    return next(
        n
        for n in round_halos()
        if n > halo and (n >= max(halo, 1) * excess**2 or not any(tiling.cuts((n,) * tiling.dims)))
    )


def too_narrow(halo: Halo, finding: str, needed: int) -> Notice:
    shown = halo[0] if len(set(halo)) == 1 else halo
    message = f"with a halo of {shown}, {finding}: pass halo={needed}, which takes more memory"
    return message, ConvergenceWarning
