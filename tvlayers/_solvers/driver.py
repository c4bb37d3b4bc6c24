"""The driver of every solve: start, advance by a stretch, check, and stop."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._ir.expr import Name
from .._support import progress, torch_private
from .._support.tensors import Tensors
from .certificate.gap import EPSILON, check_cost
from .course import Block, Stretch
from .executor import Executor
from .method import Method
from .monitor import LIMIT, PIECE, STOP, TOL, Goal, block_lengths
from .planes import Planes
from .steps.frozen import balancing

T = TypeVar("T")


class Budget(NamedTuple):
    limit: int
    tol: float | None = None


def solve(
    executor: Executor, method: Method, inputs: Tensors, budget: Budget, keep_state: bool = False
) -> Tensors:
    """Return the unknowns, a monitor's last control, and the state if asked for."""
    origin, limit = inputs[method.problem.origin_key], budget.limit
    stops = method.goal in (Goal.DEFAULT, Goal.TOL)
    if stops:
        method = method.variant(masks_updates=executor.masks_updates)
        limit = executor.limit(limit, origin)
    inputs = inputs | (settings(origin, limit, budget.tol) if method.monitor else {})
    # Where planes cannot leave, the unknowns are worked out once, after the last stretch.
    late = method.masks_updates or method.problem.has_operator
    longest = executor.stretch_length(method, limit)
    if stops and not (method.masks_updates or torch_private.can_look(origin)):
        longest = limit

    def advance(live: Tensors, planned: tuple[range, Stretch]) -> Tensor | None:
        steps, stretch = planned
        if _is_balanced_in_python(method):
            live |= balancing.steps(method.variables, method.algorithm, live, steps.start)
        found = executor.advance(method, stretch, live, steps.start)
        if _is_balanced_in_python(method):
            found[balancing.MOTION] = balancing.motion(method.variables, live, found)
        live |= found
        progress.report(steps.stop, limit)
        checked = any(block.checked for block in stretch.blocks)
        return live[STOP] > steps.stop if stops and checked and steps.stop < limit else None

    wanted = [*(method.monitor.keys if method.monitor else ()), *method.finish.outputs]
    wanted += method.state_keys if keep_state else ()
    stretches = _stretches(method, limit, longest, keep_state, late)
    found = repeat(
        advance, stretches, inputs, None if late else wanted, method.problem.norm.reduces_channels
    )
    if late:
        last = Stretch((), resumes=True, finishes=True)
        found |= executor.advance(method, last, found, limit)
    return found


def settings(like: Tensor, limit: int | Tensor, tol: float | None = None) -> Tensors:
    """Return what a monitor reads beside the problem's numbers."""
    point = [1] * like.ndim
    found = {EPSILON: like.new_full(point, torch.finfo(like.dtype).eps)}
    found[LIMIT] = limit if isinstance(limit, Tensor) else like.new_full(point, limit)
    return found | ({TOL: like.new_full(point, tol)} if tol else {})


def repeat(
    advance: Callable[[Tensors, T], Tensor | None],
    stretches: Iterable[T],
    tensors: Tensors,
    wanted: Collection[Name] | None,
    reduces_channels: bool,
) -> Tensors:
    """Advance until no plane is left. `advance` updates `tensors`, and may flag those that go on.

    Given what is `wanted` of them, planes that have stopped are taken out of the batch.
    """
    taken: list[tuple[Planes, Tensors]] = []
    for stretch in stretches:
        going = advance(tensors, stretch)
        if going is None or (flags := torch_private.unwrapped(going)) is None:
            continue
        if not flags.any():
            break
        if wanted is not None and not flags.all():
            taken.append(
                (Planes(going, reduces_channels), {name: tensors[name] for name in wanted})
            )
            part = taken[-1][0].take(tensors)
            tensors.clear()
            tensors |= part
    found = tensors if wanted is None else {name: tensors[name] for name in wanted}
    for planes, whole in reversed(taken):
        planes.put(whole, found)
        found = whole
    return found


def blocks_of(method: Method, limit: int, longest: int) -> Iterator[Block]:
    """Cut a count into the blocks of a method. Where it needs none, they are `longest` long."""
    done = 0
    if method.monitor is None:
        while done < limit:
            length = balancing.block_length(done) if _is_balanced_in_python(method) else longest
            yield Block(min(length, limit - done))
            done += length
        return
    # Finding the gap may take a sixth of the time. A warm start may be done at once.
    interval = 6 * check_cost(method.problem)
    certified_at = -interval if method.warm else 0
    for length in block_lengths(method.problem, limit):
        done += length
        certified = method.goal is Goal.TOL and (done - certified_at >= interval or done == limit)
        certified_at = done if certified else certified_at
        pieces = (length - 1) // PIECE
        yield from [Block(PIECE)] * pieces
        yield Block(length - pieces * PIECE, True, certified)


def _stretches(
    method: Method, limit: int, longest: int, keep_state: bool, late: bool
) -> Iterator[tuple[range, Stretch]]:
    """Group the blocks, and give each group its iterations."""
    group: list[Block] = []
    start = done = 0
    for block in blocks_of(method, limit, longest):
        if group and (done + block.length - start > longest or method.problem.has_operator):
            yield range(start, done), Stretch(tuple(group), start > 0, True, keep_state, False)
            group, start = [], done
        group.append(block)
        done += block.length
    yield range(start, done), Stretch(tuple(group), start > 0, True, keep_state, not late)


def _is_balanced_in_python(method: Method) -> bool:
    """Tell whether the frozen rule for an operator finds the steps, between the blocks."""
    return method.problem.has_operator and method.schedule is not None
