"""The one loop that runs every solver: a fixed count, or each sample until its tolerance."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import Runner
from .._support import progress
from .._support.notices import ConvergenceWarning, warn, warn_once
from .certificate.gap import check_cost
from .certificate.quality import Quality, assess, estimated_miss
from .method import Method, advance
from .steps.schedules import watch_window

Tensors = dict[str, Tensor]
LONGEST_BLOCK = 640
FAR_OFF = 0.2  # an estimated miss. Where the true one is 1% or less, it stays well below this.
WATCHED_BLOCK = 40  # while someone listens to the progress


def run_fixed(
    method: Method,
    run: Runner,
    tensors: Mapping[str, Tensor],
    shape: Sequence[int],
    count: int,
    keep_state: bool,
    watch: bool = False,
    block: int = LONGEST_BLOCK,
) -> Tensors:
    """The unknowns after `count` steps, and the state if asked for. May `watch` and warn."""
    if progress.listener.get():
        block = min(block, WATCHED_BLOCK)
    done, window = 0, watch_window(method.schedule, count) if watch else 0
    state: Tensors = {}
    while True:
        steps, last = min(block, count - done), count - done <= block
        mark = count - window - done if 0 <= count - window - done < steps else None
        resume = method.warm or done > 0
        routine = advance(method, steps, resume, last, keep_state or not last, mark, watch and last)
        state |= run(routine, {**tensors, **state}, shape, done)
        done += steps
        progress.report(done, count)
        if last:
            if watch:
                warn_if_far(estimated_miss(state, tensors["f.0"], count / window))
            return state


def warn_if_far(miss: Tensor) -> None:
    if (miss > FAR_OFF).any():
        # The same words every time, so that Python shows them once for each of the user's lines.
        warn_once(
            "the default number of iterations leaves this solve far from its minimiser: pass "
            "tol=1e-4 to run until it is close, or iterations=n to accept a fixed count",
            ConvergenceWarning,
        )


class Settled(NamedTuple):
    tensors: Tensors
    counts: Tensor
    shortfall: Tensor


# Does `steps` more after `done`, and updates the tensors of the samples still running. Returns
# each one's shortfall, and whether more steps are of no use to it.
Block = Callable[[Tensors, Sequence[int], int, int], tuple[Tensor, Tensor]]


def settle(
    block: Block,
    tensors: Tensors,
    wanted: Iterable[str],
    shape: Sequence[int],
    limit: int,
    tol: float,
    cost: int = 0,
) -> Settled:
    """Runs each sample until its shortfall is within `tol`. Consumes `tensors`.

    The blocks do not depend on the data, so neither does a sample's count on its batch. They grow
    so that the checks, which `cost` so many iterations each, waste no more than running on does.
    """
    running = torch.arange(shape[0], device=tensors["f.0"].device)
    parts: dict[str, list[Tensor]] = {name: [] for name in wanted}
    samples, counts, shortfalls = [], [], []
    done, steps = 0, 10
    while len(running):
        while 2 * steps <= max(done / 4, math.sqrt(6 * cost * done)):
            steps *= 2
        steps = min(steps, LONGEST_BLOCK, limit - done)
        shortfall, stuck = block(tensors, (len(running), *shape[1:]), done, steps)
        done += steps
        going = (shortfall > tol) & ~stuck & (done < limit)  # a NaN stops too
        remaining = int(going.sum())
        if remaining < len(running):
            samples.append(running[~going])
            counts.append(torch.full_like(samples[-1], done))
            shortfalls.append(shortfall[~going])
            for name in parts:
                parts[name].append(tensors[name][~going] if remaining else tensors[name])
            for name in tensors if remaining else ():
                if len(tensors[name]) > 1:
                    tensors[name] = tensors[name][going]
            running = running[going]
    tensors.clear()

    order = torch.cat(samples).argsort()

    def join(pieces: list[Tensor]) -> Tensor:
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)[order]

    joined = {name: join(parts.pop(name)) for name in list(parts)}
    return Settled(joined, join(counts), join(shortfalls))


def run_to_tolerance(
    method: Method,
    run: Runner,
    tensors: Mapping[str, Tensor],
    shape: Sequence[int],
    limit: int,
    tol: float,
) -> Settled:
    """The unknowns and the state of each sample, where it met `tol` or had to give up."""

    def block(live: Tensors, shape: Sequence[int], done: int, steps: int) -> tuple[Tensor, Tensor]:
        resume, fused = method.warm or done > 0, method.repair is None
        live |= run(advance(method, steps, resume, True, True, densities=fused), live, shape, done)
        sums = {name: live.pop(name) for name in method.density_graph.outputs if fused}
        for name in method.guess_names:
            live.pop(name, None)
        quality, residual = assess(method, run, live, shape, done + steps, sums)
        progress.report(done + steps, limit)
        return quality.shortfall, _stalled(live, quality, residual, done + steps)

    wanted = [*method.finish.outputs, *method.state_names]
    settled = settle(block, dict(tensors), wanted, shape, limit, tol, check_cost(method.problem))
    warn_if_short(settled, "the solve", "tol", tol, "iterations", limit)
    return settled


def _stalled(live: Tensors, quality: Quality, residual: Tensor, done: int) -> Tensor:
    """Whether rounding has kept the residual from halving for the last two thirds of a solve.

    Half is enough where rounding alone could account for most of the gap.
    """
    record = live.get("record", torch.full_like(residual, math.inf))
    gained = residual < 0.5 * record
    live["record"] = torch.where(gained, residual, record)
    live["record at"] = live.get("record at", record).masked_fill(gained, done)
    live["least"] = quality.shortfall.minimum(live.get("least", quality.shortfall))
    near_rounding = live["least"] < 2000 * torch.finfo(residual.dtype).eps
    near_rounding |= quality.gap <= 16 * quality.noise
    patience = torch.where(quality.gap <= 2 * quality.noise, 2, 3)
    return near_rounding & (patience * live["record at"] <= done)


def by_count(
    tensors: Mapping[str, Tensor], counts: Tensor
) -> Iterator[tuple[int, Tensor, Tensors]]:
    """Each count of iterations, the samples that stopped there, and their part of the tensors."""
    for count in counts.unique().tolist():
        (samples,) = torch.nonzero(counts == count, as_tuple=True)
        yield (
            count,
            samples,
            {n: t[samples] if len(t) > len(samples) else t for n, t in tensors.items()},
        )


def warn_if_short(
    settled: Settled, what: str, tol_name: str, tol: float, limit_name: str, limit: int
) -> None:
    missed = ~(settled.shortfall <= tol)
    if not missed.any():
        return
    worst, count = settled.shortfall[missed].max().item(), int(settled.counts[missed].max())
    if math.isnan(worst):
        cure = "the input holds NaN or infinity"
    elif count < limit:
        cure = f"{settled.shortfall.dtype} cannot resolve more; loosen {tol_name}"
    else:
        cure = f"raise {limit_name} or loosen {tol_name}"
    warn(
        f"{what} missed {tol_name}={tol:g} for {int(missed.sum())} of {len(missed)} samples, "
        f"reaching {worst:.2g} after {count} iterations: {cure}",
        ConvergenceWarning,
    )
