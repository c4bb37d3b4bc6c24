"""Nested iteration: the same problem on ever smaller grids, each of which starts the next.

After k iterations a pixel depends only on those within k of it, but a large weight or a hole
couples pixels that lie far apart. On a coarse grid they are near, so the work does not grow with
the weight.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..._backends.gather import AxisMap
from ..._support import progress
from ..._support.tensors import Tensors
from ..goals import AGE, STOP, Budget, Goal, Role, Start
from ..method import Method
from ..monitor import ERROR, FAR, PROBE
from .transfer import Transfer

SMALL = 64  # up to this side a single grid is as fast, since its steps adapt
COARSEST = 8
# A coarse level only has to be better than its interpolation, which takes about these counts. What
# it leaves wrong is slow to mend later, so a level that is smaller than LARGE may run longer.
COARSE_ITERATIONS = {"pdhg": 130, "admm": 42}
LARGE, LONGEST = 256**2, 16


class Level(NamedTuple):
    method: Method
    budget: Budget
    transfer: Transfer | None  # to and from the next finer level


def levels_for(
    method: Method,
    budget: Budget,
    spatial: Sequence[int],
    gather: type[AxisMap] | None,
    can_look: bool,
) -> list[Level]:
    """Plan the levels, with the finest first. They stop on evidence if that one can."""
    exact = all(type(n) is int for n in spatial)  # symbolic sizes do not hash
    return (_kept_levels if exact else _levels)(method, budget, tuple(spatial), gather, can_look)


def _levels(
    method: Method,
    budget: Budget,
    spatial: tuple[int, ...],
    gather: type[AxisMap] | None,
    can_look: bool,
) -> list[Level]:
    levels = [Level(method.variant(start=Start.COARSER_GRID), budget, None)]
    goal = Goal.DEFAULT if can_look and method.goal is not Goal.COUNT else Goal.COUNT
    while levels[-1].method.start is Start.COARSER_GRID:
        transfer = Transfer(levels[-1].method, spatial, gather)
        spatial, count = transfer.coarse, COARSE_ITERATIONS[method.algorithm.name]
        if goal is Goal.DEFAULT:
            count *= min(max(LARGE // math.prod(spatial), 1), LONGEST)
        start = Start.COARSER_GRID if any(n > COARSEST for n in spatial) else Start.ZERO
        own = method.on(transfer.problem).variant(goal=goal, start=start, role=Role.COARSE)
        limit = budget.limit if method.goal is Goal.COUNT else count
        levels.append(Level(own, Budget(limit), transfer))
    return levels


_kept_levels = lru_cache(maxsize=64)(_levels)


def climb(
    levels: Sequence[Level],
    tensors: Tensors,
    solve: Callable[[Level, Tensors], Tensors],
    keep: bool = False,
) -> list[Tensors]:
    """Solve all levels but the finest, and return the inputs of that one, with its guess.

    With `keep`, the inputs of the other levels follow.
    """
    inputs = [dict(tensors)]
    for level in levels[1:]:
        assert level.transfer
        inputs.append(level.transfer.restricted(inputs[-1]))
    with progress.reporting(None):
        for index in range(len(levels) - 1, 0, -1):
            transfer = levels[index].transfer
            assert transfer
            level, age = levels[index], inputs[index].get(AGE, PROBE)
            found = solve(level, inputs[index] if keep else inputs.pop())
            # If a coarse level stops with a large error, count its iterations toward the next
            # level's. That error is smooth, and decays slowly on the fine grid. A data term with a
            # curvature at every pixel damps it, so there the older levels' counts are dropped.
            problem = level.method.problem
            age = PROBE if problem.denoises and problem.quadratic else age
            age = age + found[STOP] * (found[ERROR] > FAR)
            inputs[index - 1] |= transfer.prolonged(found) | {AGE: age}
    return inputs
