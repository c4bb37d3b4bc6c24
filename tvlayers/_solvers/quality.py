"""Turns what a solve found of each plane into the figures and the warnings of each sample."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.executor import Executor
from .._ir.program import Program, Repeat
from .._problem.keys import Key, Numbers
from .._problem.problem import Problem
from .._support.notices import ConvergenceWarning, warn, warn_once
from .._support.tensors import Tensors, squared
from .calls import calls
from .certificate import gap as duality
from .certificate.gap import DATA_GAP, ENERGY, GAP, NOISE, RESIDUAL
from .goals import AGE, STOP, Budget, Goal, Start
from .method import Method
from .monitor import ERROR
from .program import monitor_start, program_of, settings
from .stopping.change import CHANGE, PROMISE, ROUNDING
from .stopping.proof import DISTANCE
from .stopping.tolerance import CRITERION

LOOK_AHEAD = 4  # iterations: an even number, as over-relaxed ones swing to and fro


class Quality(NamedTuple):
    """How good each sample's result is."""

    energy: Tensor
    gap: Tensor
    criterion: Tensor  # what a tolerance bounds; for a default call, the squared relative error
    distance: Tensor  # a proven bound on √c ‖u - u*‖, for the data term's least curvature c
    error: Tensor  # the relative one


def assess(executor: Executor, method: Method, tensors: Tensors, limit: int) -> Quality:
    """Assess a result. `tensors` holds the inputs, the state, and what the monitor found."""
    tensors = {name: tensor.detach() for name, tensor in tensors.items()}
    origin, goal = tensors[method.problem.origin_key], method.goal
    done = tensors.get(STOP, origin.new_full([1] * origin.ndim, limit))
    tensors |= settings(origin, LOOK_AHEAD) | {AGE: done + tensors.get(AGE, 0.0)}
    resumed, spacing = method.variant(goal=None, start=Start.STATE), method.problem.grid.spacing
    found = executor.run(certifying(resumed.generic), tensors, spacing)
    if goal is None:  # no monitor has watched it
        tensors |= executor.run(_looking_ahead(resumed.generic), tensors, spacing)

    def summed(x: Tensor) -> Tensor:  # each channel holds the sum over all of them
        return x.flatten(1)[:, 0] if method.problem.norm.reduces_channels else x.flatten(1).sum(1)

    energy, error = summed(found[ENERGY]), _of_samples(ERROR, tensors)
    if goal is Goal.TOL:
        criterion = tensors[CRITERION].flatten(1).amax(1)
    elif goal is Goal.DEFAULT:
        criterion = error.square()
    else:
        shares = found[RESIDUAL] * found[ENERGY].abs()
        residual = summed(shares) / summed(found[ENERGY].abs()).clamp(min=1e-30)
        criterion = residual.maximum(error.square())
    gap, half = summed(found[GAP]), summed(found[DATA_GAP]) / 2
    distance = half.sqrt() + (gap - half + summed(found[NOISE])).sqrt()  # as in `stopping.bound`
    distance = distance.where(gap != math.inf, gap)
    if DISTANCE in tensors:  # the stopping test had other duals, which may be the better ones
        distance = distance.minimum(summed(tensors[DISTANCE].square()).sqrt())
    return Quality(energy, gap, criterion, distance, error)


@lru_cache(maxsize=512)
def certifying(method: Method) -> Program:
    """Return the program from a state to its energy and its duality gap."""
    body = calls(method.problem, duality.graphs(method.problem, method.traced))
    return program_of(method, body, (ENERGY, GAP, DATA_GAP, NOISE, RESIDUAL))


@lru_cache(maxsize=512)
def _looking_ahead(method: Method) -> Program:
    """Return the program that estimates a state's relative error from a few more iterations."""
    problem, monitor = method.problem, method.variant(goal=Goal.COUNT).monitor
    assert monitor is not None
    steps = Repeat(LOOK_AHEAD, calls(problem, [method.step]))
    body = (*monitor_start(monitor), steps, *calls(problem, monitor.check))
    return program_of(method, body, (ERROR, CHANGE))


def _of_samples(key: Key, found: Tensors) -> Tensor:
    """Combine a relative error of each sample's planes."""
    change = found[CHANGE].flatten(1)
    shares = change / change.amax(1, keepdim=True)
    return (found[key].flatten(1) * shares).norm(dim=1) / shares.norm(dim=1)


def error_bound(problem: Problem, numbers: Numbers, u: Tensor, distance: Tensor) -> Tensor:
    """Bound the root-mean-square error, from a `Quality.distance` and the rounding of u."""
    if not problem.observes_pixels:
        return torch.full_like(distance, math.inf)
    convexity = (torch.ones_like(distance) * problem.data.strong_convexity(numbers)).detach()
    length = torch.where(convexity > 0, distance / convexity.sqrt(), math.inf)
    rounding = 2 * torch.finfo(u.dtype).eps * squared(u.detach()).flatten(1).mean(1).sqrt()
    return length / math.sqrt(math.prod(u.shape[1:])) + rounding


def is_promised(error: Tensor) -> Tensor:
    """Tell whether a relative error is within the promise, to the rounding of its last sums."""
    return error <= PROMISE * (1 + 8 * torch.finfo(error.dtype).eps)


def warn_if_far(found: Tensors, limit: int) -> None:
    """Warn if a default call has ended without its promise: at its limit, or through rounding."""
    if found[ERROR].max() <= PROMISE:
        return
    error = _of_samples(ERROR, found)
    far = ~is_promised(error) & ~error.isnan()
    if not far.any():
        return
    worst = error.where(far, 0.0).argmax()
    # One digit, as Python shows each text only once for each of the user's lines.
    percent = 100 * float(f"{error[worst]:.1g}")
    if _of_samples(ROUNDING, found)[worst] > error[worst] / 2 or found[STOP][worst].max() < limit:
        message = (
            f"on its large offset, {error.dtype} holds this result only to about {percent:g}% of "
            "what it changes in f: use float64, or for plain denoising subtract the offset from f"
        )
    else:
        message = (
            f"after {limit} iterations this solve may still be {percent:g}% from its minimiser: "
            "pass tol=1e-4 to run on, or iterations=n to accept a fixed count"
        )
    warn_once(message, ConvergenceWarning)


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
