"""The schedules of the levels from coarse to fine, and their counts.

The figures come from minimising the distance to converged solves, by gradient descent through the
solver, on crops of photographs and drawings with noise of σ = 0.01 to 0.1, at a tenth to 25 times
the default weights. In doubt they err on the small side, which costs less. Unlike those of a fixed
count, they may change between releases.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..._problem.keys import OFFSET, WEIGHT, Key, Unit
from ..._problem.problem import Problem

STRENGTH = Key("strength", Unit.WEIGHT)  # per term, the mean weight over the spread of f
TYPICAL_VARIANCE = Key("typical variance")  # one over the data term's curvature
EXTENT = Key("extent", Unit.LENGTH)  # the grid's longest side
BLEND = Key("blend")  # from 0 to 1: how much of a coarse image replaces f in the guess
Powers = tuple[float, float, float]  # the coefficients of 1, √w and w


@dataclass(frozen=True)
class Auxiliary:
    """For unknowns beside the image, with terms of their own."""

    strength: float  # what those terms' strength counts for
    ratio: tuple[float, float]  # of the steps: coefficients of 1 and (other / own strength)²
    damping: Powers  # divides that ratio


@dataclass(frozen=True)
class Cascade:
    """A level starts near its solution, so its steps must suit the weights from the start.

    They follow the strength w: the weights over the spread of f, in the pixels of that level. The
    dual step at iteration k is proportional to start(w) + growth(w) k (1 + bend k), up to `limit`.
    """

    count: int  # on the finest level
    start: Powers
    growth: Powers
    reach: float  # the most that w can be, over the grid's side to the term's order
    relaxation: float = 1.96
    auxiliary: Auxiliary = Auxiliary(1.0, (1.0, 0.0), (1.0, 0.0, 0.0))
    later_share: float = 1.0  # the dual step of the terms above the lowest order
    data_share: float = 1.0  # and of a data term that is split off
    bend: float = 0.0
    limit: int = 2000
    # Large steps settle the flat regions and stall the edges. Starting k again halfway mends those.
    restarts: bool = False
    # In a small image one late region is a large share of the whole, and more so of its gradient.
    small: tuple[float, float, float] = (2.0, 1.4, 1.2)  # the count's factors up to _SMALL_SIDES

    @property
    def restart(self) -> int:
        """After how many iterations, or zero."""
        return self.count // 2 if self.restarts else 0


_SMALL_SIDES = 72, 192, 360
_RESTARTING: Any = {"bend": 0.02, "limit": 200, "restarts": True}
# By the family of the regulariser, and by what makes the data term hard.
# fmt: off
_CASCADES = {
    "first order": {
        "denoise": Cascade(64, (0.61, 2.0, 4.0), (0.7, 0.06, 0.01), 1.5, 1.94,
                           small=(3.0, 2.1, 1.4)),
        "mask": Cascade(500, (0.003, 0.17, 4.1), (1e-5, 5e-4, 0.011), 8),
        "blur": Cascade(260, (1e-4, 0.2, 0.7), (1e-6, 0.022, 0.017), 5, **_RESTARTING),
        "l1": Cascade(350, (0.12, 0.4, 1.1), (0.0017, 0.0057, 0.036), 10, 1.98),
    },
    "second order": {
        "denoise": Cascade(125, (0.3, 3.7, 15), (0.57, 0.34, 0.11), 0.3, 1.98),
        "mask": Cascade(500, (0.003, 0.25, 8.5), (3e-6, 7e-4, 0.022), 2, 1.98, bend=0.05,
                        limit=500),
        "blur": Cascade(320, (1e-4, 0.15, 2.5), (1e-6, 0.015, 0.15), 1, 1.98, **_RESTARTING),
        "l1": Cascade(350, (0.56, 2.0, 5.4), (0.022, 0.071, 0.31), 14, 1.98),
    },
    "mixed orders": {
        "denoise": Cascade(95, (0.61, 2.7, 11), (0.58, 0.041, 0.012), 0.4, 1.98, later_share=1.2),
        "mask": Cascade(500, (0.003, 0.2, 6), (3e-6, 7e-4, 0.015), 3, 1.98, bend=0.02, limit=500),
        "blur": Cascade(260, (1e-4, 0.17, 1.5), (1e-6, 0.018, 0.04), 2, 1.98, **_RESTARTING),
        "l1": Cascade(350, (0.25, 0.9, 2.5), (0.006, 0.02, 0.1), 20, 1.98),
    },
    "auxiliary slope": {
        "denoise": Cascade(185, (0.1, 1.6, 5.5), (0.002, 0.029, 0.03), 3, 1.97,
                           Auxiliary(10, (2.8, 2.4), (0.4, 2.3, 0.52)), 0.74, bend=0.03, limit=185),
        "signal": Cascade(150, (0.1, 0.5, 1.3), (0.002, 0.02, 0.02), 10, 1.97,
                          Auxiliary(5.5, (4.5, 3.5), (1, 0.84, 0.15)), 1.3, **_RESTARTING),
        "mask": Cascade(500, (0.048, 1.4, 12), (6e-5, 0.0056, 0.026), 12, 1.98,
                        Auxiliary(7.6, (0.55, 2.1), (1, 2.4, 0.34)), 0.64),
        "blur": Cascade(320, (1e-4, 0.18, 1.3), (1e-6, 0.008, 0.016), 10, 1.98,
                        Auxiliary(3.2, (0.64, 2.3), (1, 1.8, 0.33)), 0.7, **_RESTARTING),
        "l1": Cascade(350, (0.11, 0.38, 1.4), (0.0014, 0.0069, 0.078), 22, 1.96,
                      Auxiliary(9.5, (0.55, 1.7), (1, 2.6, 0.45)), 0.28),
    },
    "auxiliary image": {
        "denoise": Cascade(48, (0.05, 2, 18), (0.01, 0.75, 1.25), 36, 1.95,
                           Auxiliary(2.6, (1.9, 1.0), (1, 0.05, 0.05)), 0.7, bend=0.08, limit=100),
        "signal": Cascade(60, (0.01, 0.2, 2), (0.001, 0.05, 0.3), 37, 1.97,
                          Auxiliary(1.9, (2.3, 0.76), (1, 0.03, 0.03)), 0.3, **_RESTARTING),
        "mask": Cascade(170, (0.065, 3.0, 36), (8e-4, 0.11, 0.46), 23, 1.97,
                        Auxiliary(2.4, (0.82, 1.4), (1, 0.03, 0.03)), 1.7, 0.011, limit=400),
        "blur": Cascade(190, (0.062, 1.3, 12), (4e-4, 0.023, 0.11), 72, 1.96,
                        Auxiliary(1.3, (0.88, 1.4), (1, 0.06, 0.14)), 1.7, 0.081, limit=400),
        "l1": Cascade(180, (0.55, 1.1, 3.4), (0.02, 0.081, 0.22), 27, 1.92,
                      Auxiliary(2.4, (0.33, 1.4), (1, 0.07, 0.07)), 3.8, 0.085, limit=400),
    },
    "Sobolev, first order": {
        "denoise": Cascade(44, (0.06, 0.7, 1.7), (0.023, 0.4, 0.18), 3.2, 1.95, bend=0.04,
                           limit=100),
        "signal": Cascade(40, (0.12, 1.3, 2.5), (0.049, 0.63, 0.23), 1.7, 1.97, limit=400),
        "blur": Cascade(190, (0.045, 0.45, 3), (0.0012, 0.013, 0.031), 1.7, data_share=0.07,
                        limit=400),
    },
    "Sobolev, second order": {
        "denoise": Cascade(112, (0.83, 3.2, 5.6), (0.49, 1.7, 0.9), 31, 1.93,
                           bend=0.11, limit=100, restarts=True, small=(2.9, 2.0, 1.6)),
    },
}
# fmt: on


def cascade_for(family: str, problem: Problem) -> Cascade:
    data, spacing, cascades = problem.data, problem.grid.spacing, _CASCADES[family]
    kind = "blur" if problem.blurred else "mask" if data.masked else "denoise"
    curved = problem.denoises and data.smooth and not problem.quadratic
    if not data.smooth:
        kind = "l1"
    elif curved and family == "auxiliary image":  # ADMM splits it off, as it does a mask
        kind = "mask"
    elif kind == "denoise" and len(spacing) == 1 and "signal" in cascades:
        kind = "signal"
    plain = problem.quadratic and not (data.masked or problem.bounds)
    maps = any(key.family == WEIGHT and not uniform for key, uniform, _ in problem.inputs)
    longer = [
        (4.0, len(spacing) == 1),  # a signal has no second way round a slow stretch
        (2.0, problem.blurred and not plain),  # then it has no exact step
        (2.0, maps or problem.directed),  # the steps can follow only the means
        (2.0, OFFSET in problem.symbols),  # TV-Stokes' data all but cancels the regulariser
        (1.5, curved),  # and only the mean curvature
        (1.5, len(set(spacing)) > 1),  # they have to suit the finest axis
    ]
    factor = math.prod(by for by, applies in longer if applies)
    return replace(cascades[kind], count=round(cascades[kind].count * factor))


def coarsest(iteration: str) -> int:
    """The longest side of the last level. ADMM's linear step reaches across a small grid itself."""
    return 16 if iteration == "admm" else 4


def coarse_count(iteration: str, blurred: bool, count: int, halvings: int) -> int:
    """Stencils on small grids are cheap, and what they leave wrong is slow to mend later.

    A transform is not cheap there, and a blur fades from one level to the next.
    """
    if halvings and (blurred or iteration == "admm"):
        return max(1, round(count * (0.5 if blurred else 0.7)))
    return round(count * min(1.3 ** max(halvings / 2 - 1, 0), 2.2))


def count_for(cascade: Cascade, pixels: int) -> int:
    """On the finest level."""
    steps = zip(_SMALL_SIDES, cascade.small, strict=True)
    factor = next((by for side, by in steps if pixels <= side**2), 1)
    return round(cascade.count * factor)
