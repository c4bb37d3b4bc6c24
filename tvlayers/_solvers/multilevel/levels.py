"""Nested iteration: the same problem on ever smaller grids, each of which starts the next.

An iteration carries news one pixel far, and a large weight or a hole ties together pixels that lie
far apart. On a coarse grid they are near, so the work does not grow with the weight.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..._support import progress
from ..._support.tensors import Tensors
from ..method import Method
from ..steps.cascades import coarse_count, coarsest
from .transfer import Transfer


class Level(NamedTuple):
    method: Method
    iterations: int
    spatial: tuple[int, ...]
    transfer: Transfer | None  # to and from the next finer level


def levels_for(method: Method, count: int, spatial: Sequence[int], fused: bool) -> list[Level]:
    """Plan the levels, with the finest first."""
    exact = all(type(n) is int for n in spatial)  # symbolic sizes do not hash
    return (_kept_levels if exact else _levels)(method, count, tuple(spatial), fused)


def _levels(method: Method, count: int, spatial: tuple[int, ...], fused: bool) -> list[Level]:
    levels, problem, transfer, halvings = [], method.problem, None, 0
    while True:
        guessed = any(n > coarsest(method.algorithm) for n in spatial)
        own = method.variant(problem=problem, guessed=guessed, coarse=transfer is not None)
        iterations = coarse_count(method.algorithm, problem.blurred, count, halvings)
        levels.append(Level(own, iterations, spatial, transfer))
        if not guessed:
            return levels
        transfer = Transfer(own, spatial, fused)
        problem, spatial = transfer.problem, transfer.coarse
        halvings += len(transfer.axes)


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
            found = solve(levels[index], inputs[index] if keep else inputs.pop())
            inputs[index - 1] |= transfer.prolonged(found)
    return inputs
