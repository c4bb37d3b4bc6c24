"""The driver of every solve: start, advance by a block, check, and stop."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._ir.expr import Name
from .._problem.keys import Key
from .._support import progress
from .._support.notices import ConvergenceWarning, warn, warn_once
from .._support.tensors import Tensors
from .certificate.gap import check_cost
from .executor import LONGEST_BLOCK, Block, Executor
from .method import CHANGE, DRIFT, Method
from .quality import MISS, Quality, assess, estimated_miss
from .steps.balancing import DISTANCES, MOTION, Balance
from .steps.schedules import watch_window

FAR_OFF = 0.2  # an estimated miss. Where the true one is 1% or less, it stays well below this.
# Per sample: the last residual that halved the one before it, when that was, the best criterion.
_RECORD, _RECORD_AT, _BEST = Key("record"), Key("record at"), Key("best criterion")


class Budget(NamedTuple):
    limit: int
    tol: float | None = None


class Check(NamedTuple):
    """What a block found of each sample."""

    criterion: Tensor
    stalled: Tensor | bool = False  # whether more iterations are of no use


class Outcome(NamedTuple):
    tensors: Tensors
    counts: Tensor | int  # each sample's own, if there is a tolerance
    criterion: Tensor | None = None


def counts_of(outcome: Outcome, like: Tensor) -> Tensor:
    """Return the count of iterations of each sample."""
    if isinstance(outcome.counts, Tensor):
        return outcome.counts
    return like.new_full(like.shape[:1], outcome.counts, dtype=torch.int64)


def solve(
    executor: Executor,
    method: Method,
    inputs: Tensors,
    budget: Budget,
    keep_state: bool = False,
    watch: bool = False,
) -> Outcome:
    """Return the unknowns, and the state if asked for. With `watch`, warn if they are far off."""
    (limit, tol), balance, origin = budget, method.balance, inputs[method.problem.origin_key]
    window = watch_window(method.schedule, limit) if watch and not balance else 0

    def block(live: Tensors, steps: range) -> Check | None:
        last, done = steps.stop == limit, steps.stop
        plan = Block(
            iterations=len(steps),
            resume=method.warm or steps.start > 0,
            finish=last or tol is not None,
            keep_state=keep_state or not last or tol is not None,
            densities=tol is not None and not method.repair,
            mark=limit - window - steps.start if limit - window in steps else None,
            progress=window > 0 and last,
        )
        if balance:
            _advance_balanced(executor, method, balance, live, steps, tol is not None or last)
        else:
            live |= executor.advance(method, plan, live, steps.start)
        progress.report(done, limit)
        if tol is None:
            return None
        quality, residual = assess(executor, method, live, done)
        for key in method.densities.outputs:
            live.pop(key, None)
        return Check(quality.criterion, _has_stalled(live, quality, residual, done))

    def block_length(done: int) -> int:
        if balance:
            return balance.block_length(done)
        if tol is None:
            return executor.block_length(limit)
        return checked_block_length(done, check_cost(method.problem))

    wanted = [*method.state_keys, *method.finish.outputs]
    if balance:
        wanted = [*method.state_keys, *balance.step_keys, DISTANCES, MISS]
    outcome = repeat(block, block_length, dict(inputs), wanted, budget, separable=not balance)
    found = outcome.tensors
    if balance:  # once, as it takes a call of the operator
        outcome = outcome._replace(tensors=(found := {key: found[key] for key in wanted}))
        found |= executor.advance(method, Block(0, resume=True, finish=True), inputs | found, 0)
    if tol is not None:
        warn_if_short(outcome, "the solve", budget)
    elif watch:
        _warn_if_far(
            found[MISS]
            if balance
            else estimated_miss(found[DRIFT], found[CHANGE], origin, limit / window)
        )
    return outcome


def _advance_balanced(
    executor: Executor, method: Method, balance: Balance, live: Tensors, steps: range, check: bool
) -> None:
    """Run a block with steps that follow the last one, and note how far each variable moves."""
    live |= balance.steps(live, steps.start)
    block = Block(len(steps), resume=method.warm or steps.start > 0, keep_state=True)
    state = executor.advance(method, block, live, steps.start)
    changes = ((key, state[key] - live.get(key, 0.0)) for key in method.state_keys)
    live |= state | {MOTION: balance.squared_lengths(changes)}
    if check:
        # A start near the solution is as slow to improve as one that took the default count.
        windows = (steps.stop + method.warm * method.schedule.count) / len(steps)
        change = balance.squared_lengths((key, live[key].detach()) for key in method.state_keys)
        origin = live[method.problem.origin_key]
        live[MISS] = estimated_miss(live[MOTION][:, :1], change[:, :1], origin, windows)


def checked_block_length(done: int, cost: int = 0) -> int:
    """Lengthen the blocks so that checks, which `cost` iterations, waste no more than running on.

    The lengths do not depend on the data, so neither does a sample's count on its batch.
    """
    length = 10
    while 2 * length <= max(done / 4, math.sqrt(6 * cost * done)):
        length *= 2
    return min(length, LONGEST_BLOCK)


def repeat(
    block: Callable[[Tensors, range], Check | None],
    block_length: Callable[[int], int],
    tensors: Tensors,
    wanted: Collection[Name],
    budget: Budget,
    separable: bool = True,
) -> Outcome:
    """Run blocks up to the limit, or each sample until its criterion is within the tolerance.

    A block updates `tensors`. If the samples are `separable`, those that have stopped are taken
    out of them. An operator takes whole batches, so there they go along, and are ignored.
    """
    stopped: list[tuple[Tensor, Outcome]] = []
    done, samples = 0, None  # the index of each sample in the batch, or -1 once it has stopped
    while samples is None or (samples >= 0).any():
        steps = range(done, min(done + block_length(done), budget.limit))
        check, done = block(tensors, steps), steps.stop
        if check is None or budget.tol is None:
            if done == budget.limit:
                return Outcome(tensors, done)
            continue
        if samples is None:
            samples = torch.arange(len(check.criterion), device=check.criterion.device)
        going = check.criterion > budget.tol  # a NaN stops too
        ending = (~going | check.stalled | (done == budget.limit)) & (samples >= 0)
        if count := int(ending.sum()):
            rows = slice(None) if count == len(samples) else ending
            part = {name: tensors[name][rows] for name in wanted}
            counts = torch.full_like(samples[rows], done)
            stopped.append((samples[rows], Outcome(part, counts, check.criterion[rows])))
            samples = samples[~ending] if separable else samples.masked_fill(ending, -1)
            for name in tensors if separable and len(samples) else ():
                if len(tensors[name]) > 1:
                    tensors[name] = tensors[name][~ending]
    tensors.clear()
    return _joined(stopped)


def _joined(stopped: list[tuple[Tensor, Outcome]]) -> Outcome:
    """Put the samples back in their order."""
    samples, outcomes = zip(*stopped, strict=True)
    if len(outcomes) == 1:
        return outcomes[0]
    order, (parts, counts, criteria) = torch.cat(samples).argsort(), zip(*outcomes, strict=True)
    tensors = {name: torch.cat([x.pop(name) for x in parts])[order] for name in list(parts[0])}
    return Outcome(tensors, torch.cat(counts)[order], torch.cat(criteria)[order])


def _has_stalled(live: Tensors, quality: Quality, residual: Tensor, done: int) -> Tensor:
    """Tell whether rounding has kept the residual from halving for two thirds of a solve.

    Half is enough where rounding alone could account for most of the gap.
    """
    record = live.get(_RECORD, torch.full_like(residual, math.inf))
    gained = residual < 0.5 * record
    live[_RECORD] = torch.where(gained, residual, record)
    live[_RECORD_AT] = live.get(_RECORD_AT, record).masked_fill(gained, done)
    live[_BEST] = quality.criterion.minimum(live.get(_BEST, quality.criterion))
    near_rounding = live[_BEST] < 2000 * torch.finfo(residual.dtype).eps
    near_rounding |= quality.gap <= 16 * quality.noise
    patience = torch.where(quality.gap <= 2 * quality.noise, 2, 3)
    return near_rounding & (patience * live[_RECORD_AT] <= done)


def by_count(tensors: Tensors, counts: Tensor) -> Iterator[tuple[int, Tensor, Tensors]]:
    """Yield each count of iterations, the samples that stopped there, and their tensors."""
    for count in counts.unique().tolist():
        (samples,) = torch.nonzero(counts == count, as_tuple=True)
        part = {name: x[samples] if len(x) > len(samples) else x for name, x in tensors.items()}
        yield count, samples, part


def _warn_if_far(miss: Tensor) -> None:
    if (miss > FAR_OFF).any():
        # The same words every time, so that Python shows them once for each of the user's lines.
        warn_once(
            "the default number of iterations leaves this solve far from its minimiser: pass "
            "tol=1e-4 to run until it is close, or iterations=n to accept a fixed count",
            ConvergenceWarning,
        )


def warn_if_short(outcome: Outcome, what: str, budget: Budget, prefix: str = "") -> None:
    """Warn if a sample has missed the tolerance. The options' names start with `prefix`."""
    _, counts, criterion = outcome
    assert isinstance(counts, Tensor)
    assert criterion is not None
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
    warn(
        f"{what} missed {prefix}tol={budget.tol:g} for {int(missed.sum())} of {len(missed)} "
        f"samples, reaching {worst:.2g} after {count} iterations: {cure}",
        ConvergenceWarning,
    )
