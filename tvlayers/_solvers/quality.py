"""Sums a certificate's densities into the figures of each sample."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.keys import Key, Numbers
from .._problem.problem import Problem
from .._support import torch_private
from .._support.tensors import Tensors, per_sample, squared
from .certificate.gap import DUAL_SCALE, ENERGY, FLOOR, GAP, MISFIT, MOVEMENT
from .executor import Block, Executor
from .method import CHANGE, DRIFT, INFEASIBILITY, Method
from .steppers.stepper import Stepper

MISS = Key("miss")  # the estimate of a solve that measures its drift as it goes
LOOK_AHEAD = 4  # iterations: an even number, as over-relaxed ones swing to and fro
CAUTION = 2  # the drift can show half the true miss, where errors fall slowly


class Quality(NamedTuple):
    """How good each sample's iterate is. Exported programs unpack these four."""

    energy: Tensor
    gap: Tensor
    criterion: Tensor  # what `tol` bounds: the residual, and without a gap also the squared miss
    noise: Tensor  # the part of the gap that rounding may account for


def assess(
    executor: Executor, method: Method, tensors: Tensors, done: int
) -> tuple[Quality, Tensor]:
    """Return the quality of a state, and its residual: the relative gap, or length of a step.

    `tensors` holds the inputs and the state after `done` iterations. The block that made that state
    may have left the sums of the densities there too.
    """
    tensors = {name: tensor.detach() for name, tensor in tensors.items()}
    proven = None
    if method.repair:
        tensors |= executor.run(_repair, method, tensors, done)
        worst = tensors.pop(INFEASIBILITY).flatten(1).amax(1)
        tensors[DUAL_SCALE] = per_sample(1 / worst.clamp(min=1), tensors[method.state_keys[0]])
        proven = worst < math.inf  # else the dual point shrinks to zero, and the gap never closes
    if ENERGY not in tensors:
        tensors |= executor.advance(method, Block(0, resume=True, densities=True), tensors, done)
    energy, gap = tensors[ENERGY].sum(1) + tensors[MISFIT].sum(1), tensors[GAP].sum(1).clamp(min=0)
    residual = criterion = gap / energy
    if MISS in tensors:
        residual, criterion = (tensors[MISS] / done).square(), tensors[MISS].square()
    elif MOVEMENT in tensors:
        usable = gap < math.inf if proven is None else (gap < math.inf) & proven
        if not (torch_private.is_readable(energy) and usable.all()):
            residual = torch.where(
                usable, residual, (tensors[MOVEMENT].sum(1) / energy).abs().sqrt()
            )
            miss = _miss_ahead(executor, method, tensors, done)
            criterion = torch.where(usable, residual, residual.maximum(miss.square()))
    eps = torch.finfo(energy.dtype).eps
    floor = eps * tensors[FLOOR].sum(1)
    criterion = criterion.masked_fill((energy <= 16 * floor) & (floor < math.inf), 0.0)
    return Quality(energy, gap, criterion, 16 * eps * energy.abs() + floor), residual


def _repair(stepper: Stepper) -> Any:
    *graphs, last = stepper.method.repair
    values: Tensors = {}
    for graph in graphs:
        values = stepper.call(graph, values)
    return stepper.results(values | stepper.call(last, values))


def _miss_ahead(executor: Executor, method: Method, tensors: Tensors, done: int) -> Tensor:
    """Estimate the miss from a few more iterations."""
    ahead = Block(LOOK_AHEAD, resume=True, mark=0, progress=True)
    sums = executor.advance(method, ahead, tensors, done)
    # A start near the solution is as slow to improve as one that took the default count.
    windows = (done + method.schedule.count) / LOOK_AHEAD
    return estimated_miss(sums[DRIFT], sums[CHANGE], tensors[method.problem.origin_key], windows)


def estimated_miss(drift: Tensor, change: Tensor, f: Tensor, windows: float) -> Tensor:
    """Estimate ‖u - u*‖ / ‖f - u*‖ for each sample, from its sums DRIFT and CHANGE.

    Errors fall like a power of the count. So what is left is about the drift over a window of
    iterations, times the number of such `windows` behind it.
    """
    size = math.prod(f.shape[1:])
    drift, change = (each.detach().sum(1) / size for each in (drift, change))
    # Where the minimiser is f or nearly so, a few of f's values give the scale instead.
    some = f.detach().flatten(1)[:, :: 1 + size // 1024]
    kind = torch.finfo(f.dtype)
    rounding = (100 * kind.eps) ** 2 * some.square().mean(1) + kind.tiny
    scale = change + 1e-4 * some.var(1, correction=0) + rounding
    return CAUTION * windows * (drift / scale).sqrt()


def error_bound(problem: Problem, numbers: Numbers, u: Tensor, gap: Tensor) -> Tensor:
    """Bound the root-mean-square error: if the data term is c-convex, c/2 ‖u - u*‖² ≤ gap."""
    if problem.blurred or problem.measured:
        return torch.full_like(gap, math.inf)
    convexity = (torch.ones_like(gap) * problem.data.strong_convexity(numbers)).detach()
    square = torch.where(convexity > 0, 2 * gap / convexity, math.inf)
    rounding = 2 * torch.finfo(u.dtype).eps * squared(u.detach()).flatten(1).mean(1).sqrt()
    return (square / math.prod(u.shape[1:])).sqrt() + rounding
