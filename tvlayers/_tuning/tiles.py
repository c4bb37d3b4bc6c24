"""The part of the data on which weights are tried: all of it, or scattered tiles."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import torch
from torch import Tensor

from .._support.tiles import scattered
from .observation import ObservedData

# By the number of axes: a side, and the margin that is not scored.
_TILES = {1: (4096, 128), 2: (64, 4), 3: (24, 2), 4: (12, 1)}
_LEAST_TILES = 8
_MOST_SEARCHED = 2**23  # values, when looking for tiles that are not blank


def sample(
    data: ObservedData, sigma: Tensor, budget: int, are_counts: bool
) -> tuple[ObservedData, Tensor, Tensor]:
    """Return about `budget` values of the data and of sigma, and how much each counts.

    All is on the CPU, in double precision. A value does not count if it is near a cut edge, or lies
    in a blank area, which holds no noise to account for. Zero counts are no blank.
    """

    def scored(part: ObservedData) -> Tensor:
        if are_counts:
            return part.trust
        if part.operator is not None:
            return part.trust * (part.f != 0)
        return part.trust * _varies(part.f if part.mask is None else part.signal())

    def whole(x: Tensor) -> Tensor:
        return x.cpu().to(torch.promote_types(x.dtype, torch.float64))

    shape, kernel = data.f.shape, data.kernel
    spatial = shape[2:]
    blur = None if kernel is None else kernel.shape[2:]
    sides, count, margin, reach = _layout(shape, blur, budget)
    size = math.prod([*shape[1:2], *sides])
    divisible = data.operator is None and (kernel is None or len(kernel) == 1)
    if not divisible or shape.numel() == values_in_sample(shape, blur, budget):
        part = data.each(whole)
        return part, whole(sigma), scored(part)

    def inside(widths: list[int]) -> Tensor:
        cuts = zip(widths, sides, spatial, strict=True)
        box = [slice(width, each - width) if each < n else slice(None) for width, each, n in cuts]
        ones = torch.zeros(sides, dtype=torch.float64, device="cpu")
        ones[tuple(box)] = 1
        return ones

    def cut(x: Tensor, drawn: int, which: Tensor) -> Tensor:
        return scattered(x.expand(shape[0], x.shape[1], *spatial), sides, drawn, which)

    def tiles(drawn: int, which: Tensor) -> tuple[ObservedData, Tensor]:
        part = data.each(partial(cut, drawn=drawn, which=which))
        return part, scored(part) * inside([far + margin for far in reach])

    places = shape[0] * math.prod(n - side + 1 for n, side in zip(spatial, sides, strict=True))
    for most in (count, max(count, _MOST_SEARCHED // size)):
        drawn = min(most, places)
        batches = torch.arange(drawn, device="cpu").split(count)  # which bounds the memory
        useful = torch.cat([x[tiles(drawn, x)[1].flatten(1).any(1)] for x in batches])
        if 2 * len(useful) >= drawn:
            break
    kept = useful[:: math.ceil(len(useful) / count)] if len(useful) else batches[0][:1]
    part, counted = tiles(drawn, kept)
    if kernel is not None:  # near a cut edge the data have seen what lies outside the tile
        part = replace(part, mask=part.trust * inside(reach))
    return part, cut(sigma, drawn, kept), counted


def values_in_sample(shape: Sequence[int], blur: Sequence[int] | None, budget: int) -> int:
    """Return the most values that `sample` takes from data that can be cut into tiles."""
    sides, count, _, _ = _layout(shape, blur, budget)
    return min(math.prod(shape), max(budget, count * math.prod([*shape[1:2], *sides])))


def _layout(
    shape: Sequence[int], blur: Sequence[int] | None, budget: int
) -> tuple[list[int], int, int, list[int]]:
    """Return the tiles' sides, their count, the margin that is not scored, and the blur's reach."""
    spatial = shape[2:]
    side, margin = _TILES[min(max(1, sum(n > 1 for n in spatial)), len(_TILES))]
    reach = [0] * len(spatial) if blur is None else [n // 2 for n in blur]
    wanted = [side + 4 * far for far in reach]
    sides = [each if n > 2 * each else n for each, n in zip(wanted, spatial, strict=False)]
    return sides, max(budget // math.prod([*shape[1:2], *sides]), _LEAST_TILES), margin, reach


def _varies(f: Tensor) -> Tensor:
    """Return False in blank areas, such as a masked background, and True elsewhere."""
    moves = [(shift, axis) for axis in range(2, f.ndim) for shift in (-2, -1, 1, 2)]
    near_change = reduce(torch.logical_or, (f != f.roll(*move) for move in moves))
    return reduce(torch.logical_and, (near_change.roll(*move) for move in moves), near_change)
