"""Chooses a halo from surveys, and judges one that was given."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .._solvers.stopping.change import PROMISE
from .._support.notices import ConvergenceWarning, Notice
from ._solve import SHARE, TileSolver
from ._sources import Source
from ._survey import Survey, surveyed
from ._tiling import CHUNK_VALUES, Halo, Tiling

# The relative errors that a chosen halo leaves: on all voxels, and on those at a seam, where the
# error peaks and so is allowed twice as much.
TARGET, SEAM_TARGET = SHARE * PROMISE, 2 * SHARE * PROMISE
# The step across any one seam from which it is reported, as a share of the typical |u - f|. Two
# sides at SEAM_TARGET differ by 2%, and the worst of many seams by about three times that.
LARGEST_STEP = 6 * PROMISE
WIDER_SEARCH = 8  # times the usual sample, if that was blank


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a survey says of a halo."""

    typical_change: float  # the root mean square of u - f
    notices: Sequence[Notice]


def chosen(
    solver: TileSolver, sources: Sequence[Source], tiling: Tiling, most: Halo | None
) -> tuple[Halo, Verdict]:
    """Return the narrowest halo that a survey finds wide enough, or else the widest allowed.

    A survey misses what reaches past its windows. So those grow until they are at least as large
    as the tiles of a halo that they find wide enough.
    """
    for halo in _trials(tiling, most):
        if not any(tiling.cuts(halo)):
            return halo, Verdict(0.0, [])
        survey = surveyed(solver, sources, tiling, halo).compute()
        if not survey.error.any():
            survey = surveyed(solver, sources, tiling, halo, WIDER_SEARCH).compute()
        if allowed := [x for x in _enough(survey) if all(map(int.__le__, x, halo))]:
            halo = allowed[0]
            break
    return halo, judged(tiling, halo, survey)


def _trials(tiling: Tiling, most: Halo | None) -> Iterator[Halo]:
    """Yield halos that double from an eighth of a chunk, up to `most` or the default's memory."""
    chunk = list(map(max, tiling.chunks))
    values = max(2**tiling.dims * math.prod(chunk), 2 * CHUNK_VALUES)
    spatial, whole = chunk[-tiling.dims :], [*chunk[: -tiling.dims], *tiling.shape[-tiling.dims :]]
    width, is_first = math.ceil(max(spatial) / 8), True
    while True:
        halo = tiling.halo_of(width)
        if most is None and 2 * width >= max(spatial) and math.prod(whole) <= values:
            # The whole array fits, and takes less work than tiles that are half halo.
            halo = tuple(whole[-tiling.dims :])
        halo = tuple(map(min, halo, most or halo))
        if not is_first and most is None and math.prod(tiling.largest(halo)) > values:
            return
        yield halo
        if halo == most or not any(tiling.cuts(halo)):
            return
        width, is_first = 2 * width, False


def _enough(survey: Survey) -> list[Halo]:
    """Return the halos that meet both targets, from the narrowest."""
    return sorted((halo for halo in survey.halos if _excess(survey, halo) <= 1), key=sum)


def _excess(survey: Survey, halo: Halo) -> float:
    error, seam_error = survey.relative(halo)
    return max(error / TARGET, seam_error / SEAM_TARGET)


def judged(tiling: Tiling, halo: Halo, survey: Survey) -> Verdict:
    """Warn if the survey expects this halo to break the promise, or to leave visible seams."""
    error, seam_error = survey.relative(halo)
    change = math.sqrt(survey.change[survey.halos.index(halo)])
    if error > PROMISE:
        finding = f"a sample is about {100 * float(f'{error:.1g}'):g}% from its minimiser"
    elif math.sqrt(2) * seam_error > LARGEST_STEP:  # the errors on its two sides are independent
        finding = "a sample shows seams"
    else:
        return Verdict(change, [])
    if wider := [x for x in _enough(survey) if sum(x) > sum(halo)]:
        needed = wider[0]
    else:
        widest = max(survey.halos, key=sum)
        needed = _widened(tiling, widest, _excess(survey, widest))
    return Verdict(change, [_too_narrow(halo, finding, needed)])


def seam_notices(tiling: Tiling, halo: Halo, step: float, change: float) -> list[Notice]:
    """Judge one seam from the root mean squares of its step, and of u - f."""
    if step <= LARGEST_STEP * change:
        return []
    needed = _widened(tiling, halo, 2 * step / (LARGEST_STEP * change) if change else math.inf)
    return [_too_narrow(halo, "neighbouring chunks disagree at their seam", needed)]


def _widened(tiling: Tiling, halo: Halo, excess: float) -> Halo:
    """Return the first usual halo that divides the error by `excess`, or that leaves nothing cut.

    In a flat signal u is the mean of f over a tile, whose noise falls only like 1/√h for a halo h.
    """
    least = excess * excess * max(sum(halo), 1)
    return next(x for x in tiling.usual_halos() if sum(x) >= least or not any(tiling.cuts(x)))


def _too_narrow(halo: Halo, finding: str, needed: Halo) -> Notice:
    used, cure = (x[0] if len(set(x)) == 1 else x for x in (halo, needed))
    message = f"with a halo of {used}, {finding}: pass halo={cure}, without any max_halo"
    return message, ConvergenceWarning


def read_notice(message: str) -> tuple[str, int]:
    """Return what `_too_narrow` has found, and the widest side of the halo that it asks for.

    For any other warning that is zero. From a worker, only a warning's text arrives.
    """
    finding, _, cure = message.partition(": pass halo=")
    return finding, max(map(int, re.findall(r"\d+", cure)), default=0)
