"""The program of a solve, from which its derivatives follow too.

start;  until stopped: (repeat: step;  check);  finish
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from .._backends.executor import Executor
from .._ir.expr import Name
from .._ir.program import Block, Program, Round, Until
from .._problem.keys import Key
from .._support.tensors import Tensors
from .calls import calls, zero_fields
from .certificate.gap import EPSILON, check_cost
from .goals import Budget, Goal, Start
from .method import Method
from .monitor import LIMIT, STOPPED, TOL, Monitor, round_lengths
from .steps.frozen import primal_weights


def solve_on_grid(
    executor: Executor, method: Method, inputs: Tensors, budget: Budget, keep_state: bool = False
) -> Tensors:
    """Run a solve on one grid. Return the unknowns, the last control, and the state if asked."""
    origin = inputs[method.problem.origin_key]
    method, limit = as_run_by(executor, method, budget.limit, origin)
    if method.monitor:
        inputs = inputs | settings(origin, limit, budget.tol)
    program = solving(method.generic, limit, keep_state)
    return executor.run(program, inputs, method.problem.grid.spacing, reports=True)


def as_run_by(executor: Executor, method: Method, limit: int, like: Tensor) -> tuple[Method, int]:
    """Adapt a solve that may stop early to how an executor stops the planes of `like`."""
    if method.goal not in (Goal.DEFAULT, Goal.TOL):
        return method, limit
    method = method.variant(masks_updates=True) if executor.masks_updates else method
    return method, executor.limit(limit, like)


def settings(like: Tensor, limit: int | Tensor, tol: float | None = None) -> Tensors:
    """Return what a monitor reads beside the problem's numbers."""
    point = [1] * like.ndim
    found = {EPSILON: like.new_full(point, torch.finfo(like.dtype).eps)}
    found[LIMIT] = limit if isinstance(limit, Tensor) else like.new_full(point, limit)
    return found | ({TOL: like.new_full(point, tol)} if tol else {})


@lru_cache(maxsize=512)
def solving(method: Method, limit: int, keep_state: bool = False) -> Program:
    """Return the program of a solve with at most `limit` iterations."""
    body = iterating(method, limit) + calls(method.problem, [method.finish])
    state = method.state_keys if keep_state else ()
    return program_of(method, body, (*method.finish.outputs, *control_keys(method), *state))


def control_keys(method: Method) -> list[Key]:
    """List the numbers per plane that a solve keeps from one round to the next."""
    if method.monitor:
        return method.monitor.keys
    return _rule(method).control if method.problem.has_operator else []


def replaying(method: Method, count: int) -> Program:
    """Return the program that gives the unknowns of a solve again, once its count is known.

    Its checks only have to find the steps, so a schedule needs none, and no last round does.
    """
    prelude, loop = _loop(method.variant(goal=None if method.schedule else Goal.COUNT), count)
    loop = replace(loop, rounds=(*loop.rounds[:-1], loop.rounds[-1]._replace(check=())))
    body = (*_first_state(method), *prelude, loop, *calls(method.problem, [method.finish]))
    return program_of(method, body, tuple(method.finish.outputs))


def iterating(method: Method, limit: int, start: Block = ()) -> Block:
    """Return the statements of a solve up to its last state. `start` may change the first."""
    prelude, loop = _loop(method, limit)
    return *_first_state(method), *start, *prelude, loop


def _loop(method: Method, limit: int) -> tuple[Block, Until]:
    """Return the statements that give the first control, and the loop."""
    problem, step = method.problem, calls(method.problem, [method.step])
    if monitor := method.monitor:
        flag = None if method.goal is Goal.COUNT else STOPPED
        rounds, by_sample = tuple(_checked_rounds(monitor, limit)), problem.norm.reduces_channels
        return monitor_start(monitor), Until(flag, step, rounds, method.masks_updates, by_sample)
    if problem.has_operator and method.schedule:
        rule = _rule(method)
        return (rule,), Until(None, step, tuple(primal_weights.rounds(rule, limit)))
    return (), Until(None, step, (Round(limit, ()),))


def _rule(method: Method) -> primal_weights.Rule:
    return primal_weights.Rule(method.variables, method.algorithm.name, tuple(method.state_keys))


def program_of(method: Method, body: Block, outputs: tuple[Name, ...]) -> Program:
    grid = method.problem.grid
    return Program(body, outputs, len(grid.axes), grid.periodic)


def _first_state(method: Method) -> Block:
    problem = method.problem
    if method.start is not Start.ZERO:
        return calls(problem, [method.enter]) if method.start is Start.COARSER_GRID else ()
    return zero_fields(problem, method.state_keys)


def monitor_start(monitor: Monitor) -> Block:
    """Return the statements that give the first control, and the first snapshot of the image."""
    problem = monitor.problem
    if monitor.start is Start.ZERO:
        return calls(problem, monitor.first) + zero_fields(problem, monitor.snapshot.outputs)
    return calls(problem, [*monitor.first, monitor.snapshot])


def _checked_rounds(monitor: Monitor, limit: int) -> Iterator[Round]:
    """Yield the rounds. With a tolerance, their checks find the duality gap every so often."""
    problem, check = monitor.problem, calls(monitor.problem, monitor.check)
    # Finding the gap may take a sixth of the time. A warm start may be done at once.
    interval, done = 6 * check_cost(problem), 0
    certified_at = -interval if monitor.start is Start.STATE else 0
    for length in round_lengths(problem, limit):
        done += length
        if monitor.goal is Goal.TOL and (done - certified_at >= interval or done == limit):
            certified_at = done
            yield Round(length, calls(problem, monitor.certified_check))
        else:
            yield Round(length, check)
