"""Turns what a solve found of each plane into the figures and the warnings of each sample."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._problem.keys import Numbers
from .._problem.problem import Problem
from .._support.notices import ConvergenceWarning, warn, warn_once
from .._support.tensors import Tensors, squared
from .certificate.gap import ENERGY, GAP, NOISE, RESIDUAL
from .course import Block, Stretch, through
from .driver import Budget, settings
from .executor import Executor
from .method import AGE, Method
from .monitor import CHANGE, CRITERION, MISS, PROMISE, STOP, Goal
from .steppers.stepper import Stepper

LOOK_AHEAD = 4  # iterations: an even number, as over-relaxed ones swing to and fro


class Quality(NamedTuple):
    """How good each sample's result is."""

    energy: Tensor
    gap: Tensor
    criterion: Tensor  # what a tolerance bounds; for a default call, the squared miss
    noise: Tensor  # the part of the gap that rounding may account for
    miss: Tensor


def assess(executor: Executor, method: Method, tensors: Tensors, limit: int) -> Quality:
    """Assess a result. `tensors` holds the inputs, the state, and what the monitor found."""
    tensors = {name: tensor.detach() for name, tensor in tensors.items()}
    origin, goal = tensors[method.problem.origin_key], method.goal
    done = tensors.get(STOP, origin.new_full([1] * origin.ndim, limit))
    tensors |= settings(origin, LOOK_AHEAD) | {AGE: done + tensors.get(AGE, 0.0)}
    method = method.variant(goal=None, warm=True)
    found = executor.run(_certificate, method, tensors, 0)
    if goal is None:  # no monitor has watched it
        ahead = Stretch((Block(LOOK_AHEAD, checked=True),))
        tensors |= executor.advance(method.variant(goal=Goal.COUNT), ahead, tensors, 0)

    def summed(x: Tensor) -> Tensor:  # each looped channel holds the sum over all of them
        return x.flatten(1)[:, 0] if method.problem.norm.looped else x.flatten(1).sum(1)

    energy, miss = summed(found[ENERGY]), estimated_miss(tensors)
    if goal is Goal.TOL:
        criterion = tensors[CRITERION].flatten(1).amax(1)
    elif goal is Goal.MISS:
        criterion = miss.square()
    else:
        shares = found[RESIDUAL] * found[ENERGY].abs()
        residual = summed(shares) / summed(found[ENERGY].abs()).clamp(min=1e-30)
        criterion = residual.maximum(miss.square())
    return Quality(energy, summed(found[GAP]), criterion, summed(found[NOISE]), miss)


def _certificate(stepper: Stepper) -> Any:
    found = through(stepper, stepper.method.certificate, {})
    return stepper.results({key: found[key] for key in (ENERGY, GAP, NOISE, RESIDUAL)})


def estimated_miss(found: Tensors) -> Tensor:
    """Combine the estimates of each sample's planes."""
    change = found[CHANGE].flatten(1)
    shares = change / change.amax(1, keepdim=True)
    return (found[MISS].flatten(1) * shares).norm(dim=1) / shares.norm(dim=1)


def error_bound(problem: Problem, numbers: Numbers, u: Tensor, gap: Tensor) -> Tensor:
    """Bound the root-mean-square error: if the data term is c-convex, c/2 ‖u - u*‖² ≤ gap."""
    if problem.blurred or problem.indirect:
        return torch.full_like(gap, math.inf)
    convexity = (torch.ones_like(gap) * problem.data.strong_convexity(numbers)).detach()
    square = torch.where(convexity > 0, 2 * gap / convexity, math.inf)
    rounding = 2 * torch.finfo(u.dtype).eps * squared(u.detach()).flatten(1).mean(1).sqrt()
    return (square / math.prod(u.shape[1:])).sqrt() + rounding


def warn_if_far(found: Tensors, limit: int) -> None:
    """Warn if a default call has reached its limit before its promise."""
    if found[STOP].max() < limit:
        return
    miss = estimated_miss(found)
    if (far := miss[miss > PROMISE]).numel():
        # One digit, as Python shows each text only once for each of the user's lines.
        percent = 100 * float(f"{far.max():.1g}")
        warn_once(
            f"after {limit} iterations this solve is an estimated {percent:g}% from its minimiser: "
            "pass tol=1e-4 to run on, or iterations=n to accept a fixed count",
            ConvergenceWarning,
        )


def warn_if_short(
    criterion: Tensor, counts: Tensor, what: str, budget: Budget, prefix: str = ""
) -> None:
    """Warn if a plane has missed the tolerance. The options' names start with `prefix`."""
    missed = ~(criterion <= (budget.tol or 0.0))
    if not missed.any():
        return
    worst, count = criterion[missed].max().item(), int(counts[missed].max())
    if math.isnan(worst):
        cure = "the input holds NaN or infinity"
    elif count < budget.limit:
        cure = f"{criterion.dtype} cannot resolve more; loosen {prefix}tol"
    else:
        cure = f"raise {prefix}iterations or loosen {prefix}tol"
    samples = f"{int(missed.flatten(1).any(1).sum())} of {len(missed)} samples"
    warn(
        f"{what} missed {prefix}tol={budget.tol:g} for {samples}, reaching {worst:.2g} after "
        f"{count} iterations: {cure}",
        ConvergenceWarning,
    )
