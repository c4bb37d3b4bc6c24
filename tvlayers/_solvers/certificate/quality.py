"""Sums a certificate's densities into the figures of each sample."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends import Runner
from ..._problem.problem import Given, Problem
from ..._support import torch_private
from ..._support.tensors import squared
from ..method import Method, advance
from .gap import SHRINK

LOOK_AHEAD = 4  # iterations: an even number, as over-relaxed ones swing to and fro
CAUTION = 2  # the drift can show half the true miss, where errors fall slowly


class Quality(NamedTuple):
    """Exported programs unpack these four."""

    energy: Tensor
    gap: Tensor
    shortfall: Tensor  # what `tol` bounds: the residual, and without a gap also the squared miss
    noise: Tensor  # the part of the gap that rounding may account for


def assess(
    method: Method,
    run: Runner,
    tensors: Mapping[str, Tensor],
    shape: Sequence[int],
    done: int,
    densities: Mapping[str, Tensor] | None = None,
) -> tuple[Quality, Tensor]:
    """Also gives the residual: the relative gap, or without one the relative length of a step.

    `tensors` holds the inputs and the state after `done` iterations. Where no repair is needed,
    the run that made that state may have summed the `densities`.
    """
    tensors = {name: tensor.detach() for name, tensor in tensors.items()}
    proven = None
    if method.repair is not None:
        tensors |= run(method.repair, tensors, shape, done)
        worst = tensors.pop("excess").flatten(1).amax(1)
        tensors[SHRINK] = (1 / worst.clamp(min=1)).reshape(-1, *[1] * (len(shape) - 1))
        proven = worst < math.inf  # else the dual point shrinks to zero, and the gap never closes
    densities = densities or run(method.densities, tensors, shape, done)
    sums = {name: density.detach().sum(1) for name, density in densities.items()}
    energy, gap = sums["energy"], sums["gap"].clamp(min=0)
    residual = shortfall = gap / energy
    if "movement" in sums:
        usable = gap < math.inf if proven is None else (gap < math.inf) & proven
        if not (torch_private.is_readable(energy) and usable.all()):
            residual = torch.where(usable, residual, (sums["movement"] / energy).abs().sqrt())
            miss = _miss_ahead(method, run, tensors, shape, done)
            shortfall = torch.where(usable, residual, residual.maximum(miss.square()))
    eps = torch.finfo(energy.dtype).eps
    floor = eps * sums["floor"]
    shortfall = shortfall.masked_fill((energy <= 16 * floor) & (floor < math.inf), 0.0)
    return Quality(energy, gap, shortfall, 16 * eps * energy.abs() + floor), residual


def _miss_ahead(
    method: Method, run: Runner, tensors: Mapping[str, Tensor], shape: Sequence[int], done: int
) -> Tensor:
    """The estimated miss, from a few more iterations."""
    ahead = advance(
        method, LOOK_AHEAD, resume=True, finish=False, keep_state=False, mark=0, progress=True
    )
    # A start near the solution is as slow to improve as one that took the default count.
    windows = (done + method.schedule.count) / LOOK_AHEAD
    return estimated_miss(run(ahead, tensors, shape, done), tensors["f.0"], windows)


def estimated_miss(found: dict[str, Tensor], f: Tensor, windows: float) -> Tensor:
    """Of ‖u - u*‖ / ‖f - u*‖ per sample. It takes a method's progress out of `found`.

    Errors fall like a power of the count. So what is left is about the drift over a window of
    iterations, times the number of such `windows` behind it.
    """
    size = math.prod(f.shape[1:])
    drift, change = (found.pop(name).detach().sum(1) / size for name in ("drift", "change"))
    # Where the minimiser is f or nearly so, a few of f's values give the scale instead.
    some = f.detach().flatten(1)[:, :: 1 + size // 1024]
    kind = torch.finfo(f.dtype)
    rounding = (100 * kind.eps) ** 2 * some.square().mean(1) + kind.tiny
    scale = change + 1e-4 * some.var(1, correction=0) + rounding
    return CAUTION * windows * (drift / scale).sqrt()


def error_bound(problem: Problem, given: Given[Tensor], u: Tensor, gap: Tensor) -> Tensor:
    """If the data term has curvature c or more, then c/2 ‖u - u*‖² ≤ gap."""
    if problem.data.blurred or problem.data.fidelity != "l2":
        return torch.full_like(gap, math.inf)
    if given.compliance is not None:
        gap = gap * given.compliance.detach().flatten(1).amax(1)
    if given.mask is not None:
        least = given.mask.detach().flatten(1).amin(1)
        gap = torch.where(least > 0, gap / least, math.inf)
    rounding = 2 * torch.finfo(u.dtype).eps * squared(u.detach()).flatten(1).mean(1).sqrt()
    return (2 * gap / math.prod(u.shape[1:])).sqrt() + rounding
