"""Evenly scattered windows, which stand for data too large to read whole many times."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_PRIMES = (2, 3, 5, 7)  # multiples of their roots never line up, so no pattern is sampled in step


def scattered(f: Tensor, sides: Sequence[int], most: int) -> Tensor:
    """From (batch, channels, *spatial) to (windows, channels, *sides), on the CPU in float64."""
    for axis, side in enumerate(sides, 2):
        f = f.unfold(axis, side, 1)
    f = f.movedim(1, 1 + len(sides))
    places = f.shape[: 1 + len(sides)]
    if math.prod(places) <= most:
        return f.flatten(0, len(sides)).cpu().double()
    count = torch.arange(most, dtype=torch.float64, device="cpu") + 0.5
    shares = [count / most, *(count * math.sqrt(prime) % 1 for prime in _PRIMES[: len(sides)])]
    index = tuple((share * n).long().to(f.device) for share, n in zip(shares, places, strict=True))
    return f[index].cpu().double()
