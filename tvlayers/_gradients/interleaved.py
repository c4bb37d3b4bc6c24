"""Both gradients of a solve with an operator.

Autograd follows the iterations of one short stretch at a time. The kernels bring their derived
backward steps, and the operator's derivative is its adjoint.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from .._ir.derivative import pullback, seed_name
from .._linops.operator import Measurement
from .._solvers.driver import Settled, Tensors
from .._solvers.interleaved import Interleaved, Kernel
from .._support.tensors import length
from .._torch.autograd import needs_grad
from .implicit import LANDING_STEPS, warn_if_unsettled

LONGEST_TAPE = 4  # iterations
ADJOINT_BLOCK = 20


def _refuse_second_derivatives() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError("a solve with an operator has no second derivatives: drop create_graph")


class Followed:
    """The calls of an iteration, which autograd follows where it has to."""

    @staticmethod
    def kernel(kernel: Kernel, tensors: Tensors) -> Tensors:
        if not needs_grad(tensors.values()):
            return kernel(tensors)
        names = tuple(dict.fromkeys(("f.0", *kernel.graph.inputs)))
        found = _Fused.apply(kernel, names, *(tensors[name] for name in names))
        return dict(zip(kernel.graph.outputs, found, strict=True))

    @staticmethod
    def operator(of: Measurement, x: Tensor, adjoint: bool, held: Tensors) -> Tensor:
        if not needs_grad((x, *held.values())):
            return of.apply(x, adjoint, held)
        return _Linear.apply(of, adjoint, tuple(held), x, *held.values())


@lru_cache(maxsize=256)
def _backward_kernel(kernel: Kernel, wanted: tuple[str, ...]) -> Kernel:
    uniform = frozenset(name for name in wanted if kernel.graph.inputs[name].uniform)
    return replace(kernel, graph=pullback(kernel.graph, wanted, ()), summed=uniform)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, names: tuple[str, ...], *inputs: Tensor) -> Any:
        needs = zip(names, ctx.needs_input_grad[2:], strict=True)
        ctx.wanted = tuple(name for name, needed in needs if needed and name in kernel.graph.inputs)
        ctx.kernel, ctx.names, ctx.shapes = kernel, names, [x.shape for x in inputs]
        read = _backward_kernel(kernel, ctx.wanted).graph.inputs if ctx.wanted else {}
        ctx.save_for_backward(
            *(x if n in (*read, "f.0") else None for n, x in zip(names, inputs, strict=True))
        )
        found = kernel(dict(zip(names, inputs, strict=True)))
        return tuple(found[name] for name in kernel.graph.outputs)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        tensors = dict(zip(ctx.names, ctx.saved_tensors, strict=True))
        tensors |= dict(zip(map(seed_name, ctx.kernel.graph.outputs), seeds, strict=True))
        found = _backward_kernel(ctx.kernel, ctx.wanted)(tensors) if ctx.wanted else {}

        def fitted(x: Tensor, shape: torch.Size) -> Tensor:
            return x[(..., *[None] * (len(shape) - x.ndim))].sum_to_size(shape)

        places = zip(ctx.names, ctx.shapes, strict=True)
        return None, None, *(fitted(found[n], shape) if n in found else None for n, shape in places)


class _Linear(torch.autograd.Function):
    """By ⟨h, Aᵀy⟩ = ⟨Ah, y⟩, only `forward` has to be differentiable, and only in parameters."""

    @staticmethod
    def forward(
        ctx: Any, of: Measurement, adjoint: bool, names: tuple[str, ...], x: Tensor, *held: Tensor
    ) -> Tensor:
        ctx.of, ctx.adjoint, ctx.names = of, adjoint, names
        ctx.save_for_backward(x if any(ctx.needs_input_grad[4:]) else None, *held)
        return of.apply(x, adjoint, dict(zip(names, held, strict=True)))

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> Any:
        _refuse_second_derivatives()
        x, *saved = ctx.saved_tensors
        held, to_x = _leaves(ctx.names, saved, ctx.needs_input_grad[4:]), None
        to_held: list[Tensor | None] = [None] * len(held)
        if x is not None:
            image, dual = (seed, x) if ctx.adjoint else (x, seed)
            with torch.enable_grad():
                seen = ctx.of.apply(image.detach(), False, held)
            to_held, to_x = _gradients([seen], [dual], held), seen.detach() if ctx.adjoint else None
        if to_x is None and ctx.needs_input_grad[3]:
            to_x = ctx.of.apply(seed, not ctx.adjoint, dict(zip(ctx.names, saved, strict=True)))
        return None, None, None, to_x, *to_held


def _leaves(names: Sequence[str], saved: Sequence[Tensor], needs: Sequence[bool]) -> Tensors:
    return {
        name: x.detach().requires_grad_(needed) if needed or x.requires_grad else x
        for name, x, needed in zip(names, saved, needs, strict=True)
    }


def _gradients(
    outputs: Iterable[Tensor], seeds: Iterable[Tensor | None], inputs: Tensors, keep: bool = False
) -> list[Tensor | None]:
    """For each input, or None where there is none."""
    pairs = [
        (y, s) for y, s in zip(outputs, seeds, strict=True) if y.requires_grad and s is not None
    ]
    wanted = [x for x in inputs.values() if x.requires_grad]
    if not (pairs and wanted):
        return [None] * len(inputs)
    ends, starts = zip(*pairs, strict=True)
    found = iter(torch.autograd.grad(ends, wanted, starts, keep, allow_unused=True))
    return [next(found) if x.requires_grad else None for x in inputs.values()]


Function = Callable[[Tensors], Tensors]
Pullback = Callable[[Tensors, Sequence[Tensor]], list[Tensor | None]]


class _Deferred(torch.autograd.Function):
    """Runs a function without autograd, and keeps only its inputs for a pullback of one's own."""

    @staticmethod
    def forward(
        ctx: Any,
        run: Callable[[], Iterable[Tensor]],
        back: Pullback,
        names: tuple[str, ...],
        *inputs: Tensor,
    ) -> Any:
        ctx.back, ctx.names = back, names
        ctx.save_for_backward(*inputs)
        return tuple(run())

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        _refuse_second_derivatives()
        leaves = _leaves(ctx.names, ctx.saved_tensors, ctx.needs_input_grad[3:])
        return None, None, None, *ctx.back(leaves, seeds)


def _deferred(
    function: Function, back: Pullback, tensors: Tensors, names: Iterable[str]
) -> Tensors:
    def run() -> Iterable[Tensor]:
        found = function(tensors)
        return (found[name] for name in names)

    if not needs_grad(tensors.values()):
        return function(tensors)
    return dict(
        zip(names, _Deferred.apply(run, back, tuple(tensors), *tensors.values()), strict=True)
    )


def _recomputed(
    function: Function, taped: Function, tensors: Tensors, names: Sequence[str]
) -> Tensors:
    """`function`, whose backward pass runs `taped`, its equal, under autograd."""

    def back(leaves: Tensors, seeds: Sequence[Tensor]) -> list[Tensor | None]:
        with torch.enable_grad():
            found = taped(leaves)
        return _gradients((found[name] for name in names), seeds, leaves)

    return _deferred(function, back, tensors, names)


def advance(iteration: Interleaved, tensors: Tensors, count: int) -> Tensors:
    """Keeps one state. Its backward pass keeps about √count more, and a short tape."""

    def in_stretches(tensors: Tensors) -> Tensors:
        left, stretch = count, max(LONGEST_TAPE, math.isqrt(count))
        while left > LONGEST_TAPE:
            steps = min(stretch, left - LONGEST_TAPE)
            tensors, left = tensors | advance(iteration, tensors, steps), left - steps
        return iteration.advance(tensors, left)

    plain = partial(iteration.advance, count=count)
    return _recomputed(plain, in_stretches, tensors, iteration.state_names)


def finish(iteration: Interleaved, tensors: Tensors) -> Tensors:
    names = list(iteration.method.finish.outputs)
    return _recomputed(iteration.finish, iteration.finish, tensors, names)


def finish_implicitly(
    iteration: Interleaved, tensors: Tensors, limit: int, tol: float | None
) -> Tensors:
    """The unknowns at a fixed point, whose state is detached. `implicit.py` has the series."""
    names, outputs = iteration.state_names, list(iteration.method.finish.outputs)

    def back(leaves: Tensors, seeds: Sequence[Tensor]) -> list[Tensor | None]:
        fixed = {name: x.detach() for name, x in leaves.items()}
        landed = iteration.unrelaxed().advance(fixed, LANDING_STEPS)
        state = {name: x.detach().requires_grad_() for name, x in landed.items()}
        with torch.enable_grad():
            found, following = iteration.finish(fixed | state), iteration.advance(fixed | state, 1)
        first = _gradients((found[name] for name in outputs), seeds, state)
        total = _series(
            partial(_gradients, following.values(), inputs=state, keep=True),
            first,
            state,
            limit,
            tol,
        )
        with torch.enable_grad():
            found, following = (
                iteration.finish(leaves | landed),
                iteration.advance(leaves | landed, 1),
            )
        ends = [*(found[name] for name in outputs), *(following[name] for name in names)]
        return _gradients(ends, [*seeds, *total], leaves)

    return _deferred(iteration.finish, back, tensors, outputs)


def _series(
    step_back: Callable[[list[Tensor | None]], list[Tensor | None]],
    term: list[Tensor | None],
    state: Tensors,
    limit: int,
    tol: float | None,
) -> list[Tensor]:
    """Σ step_backᵏ(term), until a block of terms adds less than `tol` of it to every sample."""

    def size(fields: Iterable[Tensor]) -> Tensor:
        return torch.stack([length(x).flatten() for x in fields]).norm(dim=0)

    def add_terms(count: int) -> None:
        nonlocal term
        for _ in range(count):
            for summed, more in zip(total, term, strict=True):
                summed += 0 if more is None else more
            term = step_back(term)

    total = [torch.zeros_like(x) for x in state.values()]
    if tol is None:
        add_terms(limit)
        return total
    for done in range(0, limit, ADJOINT_BLOCK):
        before, steps = [x.clone() for x in total], min(ADJOINT_BLOCK, limit - done)
        add_terms(steps)
        added = size(x - old for x, old in zip(total, before, strict=True))
        # As in `implicit.py`, what counts is the last eighth of the terms.
        change = added / size(total).clamp(min=1e-30) * max(1, done / 8 / steps)
        if not (change > tol).any():
            break
    warn_if_unsettled(Settled({}, torch.full_like(change, done + steps), change), tol, limit)
    return total
