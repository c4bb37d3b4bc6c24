"""The autograd nodes of a solve and of its derivatives, with their rules for torch.func.

`_gradients/derivatives.py` has the two families of derivatives that these rules stay within.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._solvers.solver import Solver
from .._support import torch_private
from .._support.tensors import one_by_one
from . import ops

Direction = dict[int, Tensor]  # the tangents of some inputs, by their places


def as_batch(
    function: Callable[..., Sequence[Tensor]],
    size: int,
    in_dims: Sequence[int | None],
    tensors: Sequence[Tensor],
) -> tuple[tuple[Tensor, ...], int]:
    """Apply a function under vmap, whose axis becomes part of the batch of independent samples."""
    moved = [
        tensor[None] if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, in_dims, strict=True)
    ]
    batch = moved[0].shape[1]
    results = function(*(t.expand(size, batch, *t.shape[2:]).flatten(0, 1) for t in moved))
    return tuple(result.unflatten(0, (size, batch)) for result in results), 0


def _under_vmap(
    solver: Solver, function: Callable[..., Any], size: int, in_dims: Any, tensors: Sequence[Tensor]
) -> tuple[tuple[Tensor, ...], int]:
    if solver.executor.context is None:
        return as_batch(function, size, in_dims, tensors)
    return one_by_one(function, size, in_dims, tensors)  # an operator's batch cannot grow


def _call(name: str, solver: Solver, *arguments: Any) -> tuple[Tensor, ...]:
    """Call one of the `ops` so that a tracer sees it. No custom op can hold a user's operator."""
    if solver.executor.context is not None:
        return tuple(getattr(ops, name)(solver, *arguments))
    with torch_private.below_autograd():
        return tuple(ops.operator(name, solver)(solver.key, *arguments))


class _Term(NamedTuple):
    """Dⁿu(x)[t₁, …, tₙ] at the `saved` x. With cotangents g it is paired with those."""

    solver: Solver
    saved: Sequence[Tensor]  # the inputs, and what the solve has kept
    cotangents: Sequence[Tensor] = ()
    directions: Sequence[Direction] = ()

    def along(self, direction: Direction, instead_of: int | None = None) -> "_Term":
        """Add a direction, unless it is empty, and drop the one at the place `instead_of`."""
        kept = [each for n, each in enumerate(self.directions) if n != instead_of]
        return self._replace(directions=[*kept, direction] if direction else kept)

    def paired(self, cotangents: Sequence[Tensor | None]) -> "_Term":
        x = self.saved[self.solver.input_keys.index(self.solver.method.problem.origin_key)]
        zero = x.new_zeros(()).expand_as(x) if any(g is None for g in cotangents) else x
        return self._replace(cotangents=[zero if g is None else g for g in cotangents])

    def evaluate(self, wanted: Sequence[int] = ()) -> tuple[Tensor, ...]:
        """Return its gradients to the `wanted` inputs, or if there are none, its own value."""
        if self.solver.adjoint and len(self.directions) + bool(wanted) > 1:
            raise RuntimeError(
                'backward="implicit" has no second derivatives: use backward="unrolled"'
            )
        if (maps := self.solver.executor.context) is not None:
            maps.check_unchanged()
        tangents = [(n, d, t) for d, each in enumerate(self.directions) for n, t in each.items()]
        varied, directions, values = zip(*tangents, strict=True) if tangents else ((), (), ())
        tensors = *self.saved, *(self.cotangents if wanted else ()), *values
        return Derivative.apply(self.solver, _Layout(tuple(wanted), varied, directions), *tensors)

    def gradients(self, shapes: Direction) -> Direction:
        """Return the gradients to some inputs, each in the shape of a given tensor."""
        found = zip(shapes, self.evaluate(list(shapes)) if shapes else (), strict=True)
        return {n: x.sum_to_size(shapes[n].shape) for n, x in found}


class _Layout:
    """The arguments of `ops.derivative` beside its tensors. torch.func would look into a tuple."""

    def __init__(self, wanted: Sequence[int], varied: Sequence[int], directions: Sequence[int]):
        self.wanted, self.varied, self.directions = wanted, varied, directions

    def term(self, solver: Solver, tensors: Sequence[Any]) -> _Term:
        """Sort the tensors, or anything that there is one of for each."""
        first = len(solver.input_keys) + len(ops.saved_keys(solver))
        last = len(tensors) - len(self.varied)
        directions: list[Direction] = [{} for _ in set(self.directions)]
        for n, d, x in zip(self.varied, self.directions, tensors[last:], strict=True):
            directions[d][n] = x
        return _Term(solver, tensors[:first], tensors[first:last], directions)


def _present(values: Sequence[Tensor | None] | dict[int, Any]) -> Direction:
    pairs = values.items() if isinstance(values, dict) else enumerate(values)
    return {n: x for n, x in pairs if x is not None}


class Iterate(torch.autograd.Function):
    """A solve. Only its unknowns have derivatives."""

    @staticmethod
    def forward(solver: Solver, *inputs: Tensor) -> tuple[Tensor, ...]:
        return _call("iterate", solver, inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.solver, *tensors = inputs
        ctx.mark_non_differentiable(*output[len(ctx.solver.method.finish.outputs) :])
        ctx.set_materialize_grads(False)
        named = dict(zip((*ctx.solver.field_keys, *ctx.solver.scalar_keys), output, strict=True))
        tensors += (named[key] for key in ops.saved_keys(ctx.solver))
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        solver, saved, needs = ctx.solver, ctx.saved_tensors, ctx.needs_input_grad[1:]
        term = _Term(solver, saved).paired(cotangents[: len(solver.method.finish.outputs)])
        found = term.gradients({n: saved[n] for n, needed in enumerate(needs) if needed})
        return None, *map(found.get, range(len(needs)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        torch_private.refuse_nested_forward_mode()
        solver = ctx.solver
        found = _Term(solver, ctx.saved_tensors).along(_present(tangents)).evaluate()
        return *found, *[None] * (len(solver.field_keys) + len(solver.scalar_keys) - len(found))

    @staticmethod
    def vmap(info: Any, in_dims: Any, solver: Solver, *inputs: Tensor) -> Any:
        function = partial(Iterate.apply, solver)
        return _under_vmap(solver, function, info.batch_size, in_dims[1:], inputs)


class EagerIterate(torch.autograd.Function):
    """`Iterate` without the custom op and `setup_context`, which cost more than a small solve."""

    @staticmethod
    def forward(ctx: Any, solver: Solver, *inputs: Tensor) -> tuple[Tensor, ...]:
        output = tuple(ops.iterate(solver, inputs))
        Iterate.setup_context(ctx, (solver, *inputs), output)
        return output

    backward = staticmethod(Iterate.backward)


class Derivative(torch.autograd.Function):
    """The value of a `_Term`, or its gradients to some inputs."""

    @staticmethod
    def forward(solver: Solver, layout: _Layout, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _call("derivative", solver, tensors, layout.wanted, layout.varied, layout.directions)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.solver, ctx.layout, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        layout, saved = ctx.layout, ctx.saved_tensors
        term = layout.term(ctx.solver, saved)
        needed = [
            x if need else None for x, need in zip(saved, ctx.needs_input_grad[2:], strict=True)
        ]
        needs, to_cotangents = layout.term(ctx.solver, needed), [None] * len(term.cotangents)
        if not _present(cotangents):
            return (None,) * (2 + len(saved))
        if layout.wanted:  # ⟨∇ₓ s, h⟩ is the derivative of s along h
            term = term.along(_present(dict(zip(layout.wanted, cotangents, strict=True))))
        else:
            term = term.paired(cotangents)
        to_inputs = term.gradients(_present(needs.saved))
        if _present(needs.cotangents):
            pairs = zip(term.evaluate(), term.cotangents, strict=True)
            to_cotangents = [x.sum_to_size(g.shape) for x, g in pairs]
        to_directions = [
            term.along({}, instead_of=d).gradients(_present(each))
            for d, each in enumerate(needs.directions)
        ]
        places = zip(layout.varied, layout.directions, strict=True)
        to_tangents = (to_directions[d].get(n) for n, d in places)
        return None, None, *map(to_inputs.get, range(len(term.saved))), *to_cotangents, *to_tangents

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        torch_private.refuse_nested_forward_mode()
        term = ctx.layout.term(ctx.solver, ctx.saved_tensors)
        parts = _product_rule(term, ctx.layout.term(ctx.solver, tangents[2:]))
        values = [each.evaluate(ctx.layout.wanted) for each in parts]
        return tuple(reduce(torch.add, each) for each in zip(*values, strict=True))

    @staticmethod
    def vmap(info: Any, in_dims: Any, solver: Solver, layout: _Layout, *tensors: Tensor) -> Any:
        function = partial(Derivative.apply, solver, layout)
        return _under_vmap(solver, function, info.batch_size, in_dims[2:], tensors)


def _product_rule(term: _Term, tangents: _Term) -> Iterator[_Term]:
    """Yield the terms whose sum is the derivative of one, given the tangents of its parts."""
    if of_inputs := _present(tangents.saved):
        yield term.along(of_inputs)
    if _present(tangents.cotangents):
        yield term.paired(tangents.cotangents)
    for d, each in enumerate(tangents.directions):
        if of_direction := _present(each):
            yield term.along(of_direction, instead_of=d)


class Certify(torch.autograd.Function):
    """Gives the custom op a rule for vmap. Its inputs are detached."""

    @staticmethod
    def forward(solver: Solver, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _call("certify", solver, tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """There is nothing to save."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, solver: Solver, *tensors: Tensor) -> Any:
        function = partial(Certify.apply, solver)
        return _under_vmap(solver, function, info.batch_size, in_dims[1:], tensors)


def _bare_iterate(key: str, inputs: list[Tensor]) -> list[Tensor]:
    return list(Iterate.apply(Solver.named(key), *inputs))


def _bare_derivative(key: str, tensors: list[Tensor], *layout: list[int]) -> list[Tensor]:
    return list(Derivative.apply(Solver.named(key), _Layout(*layout), *tensors))


# A traced graph holds the bare custom ops, and must have the same derivatives.
for _overload in ops.OVERLOADS:
    ops.LIBRARY.impl(f"iterate{_overload}", _bare_iterate, "Autograd")
    ops.LIBRARY.impl(f"derivative{_overload}", _bare_derivative, "Autograd")
