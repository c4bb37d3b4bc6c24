"""The part of the data on which weights are tried: all of it, or scattered tiles."""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from .windows import scattered

# By the number of axes: a side, and the margin that is not scored.
_TILES = {1: (4096, 128), 2: (64, 4), 3: (24, 2), 4: (12, 1)}
_LEAST_TILES = 8
_MOST_SEARCHED = 2**23  # values, when looking for tiles that are not blank


def sample(f: Tensor, known: Tensor, budget: int) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """Return a function that cuts the tiles from a tensor like f, and which of their pixels count.

    Those are the known ones that are neither blank nor near a cut edge.
    """
    if f.numel() <= budget:
        return lambda x: x.cpu().double(), _varies(f.cpu()) & known.cpu()
    spatial = f.shape[2:]
    side, margin = _TILES[max(1, sum(n > 1 for n in spatial))]
    sides = [side if n > 2 * side else n for n in spatial]
    inner = [slice(margin, -margin) if n > 2 * side else slice(None) for n in spatial]
    size = f.shape[1] * math.prod(sides)
    count = max(budget // size, _LEAST_TILES)
    for drawn in (count, max(count, _MOST_SEARCHED // size)):
        tiles = scattered(f, sides, drawn)
        scored = torch.zeros_like(tiles, dtype=torch.bool)
        scored[..., *inner] = (_varies(tiles) & scattered(known, sides, drawn).bool())[..., *inner]
        (useful,) = scored.flatten(1).any(1).nonzero(as_tuple=True)
        if 2 * len(useful) >= len(tiles):
            break
    kept = useful[:: math.ceil(len(useful) / count)] if len(useful) else slice(1)
    return lambda x: scattered(x, sides, drawn)[kept], scored[kept]


def _varies(f: Tensor) -> Tensor:
    """False in blank areas, such as a masked background, which hold no noise to account for."""
    moves = [(shift, axis) for axis in range(2, f.ndim) for shift in (-2, -1, 1, 2)]
    near_change = reduce(torch.logical_or, (f != f.roll(*move) for move in moves))
    return reduce(torch.logical_and, (near_change.roll(*move) for move in moves), near_change)
