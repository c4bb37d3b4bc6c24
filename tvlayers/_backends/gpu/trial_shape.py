"""Chooses the shape on which a kernel is tried before its first use."""

import math

from ..._ir.expr import Graph
from ..trials import SHAPES
from .loops import Tiling
from .residency import arrangements
from .source import THREADS


def trial_shape(piece: Graph | Tiling | None, dims: int, width: int) -> tuple[int, ...]:
    """Return (batch, channels, *spatial), with rows that are whole vectors of `width` pixels.

    A tiling gets a plane that nearly fills a tile, or that needs several if tiles have halos.
    """
    usual = SHAPES[dims]
    if isinstance(piece, Tiling):
        patch = piece.patch
        count = min(max(arrangements(dims, THREADS), key=min))  # patches along a cube's side
        count = count // width * width + (width if piece.most_steps else 0)
        sides = zip(patch.sides, patch.ragged, strict=True)
        *others, last = (count * side - 1 if ragged else count * side for side, ragged in sides)
        last -= last % width
    else:
        *others, last = usual[2:]
        last += -last % width
    is_large = math.prod(others) * last > 2 * math.prod(usual[2:])  # and so slow to check
    return *((2, 1) if is_large else usual[:2]), *others, last
