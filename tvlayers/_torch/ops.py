"""The custom operators, which make a solve one opaque node for compilers and tracers.

They are registered through the low-level Library: `torch.library.custom_op` imports torch's
compiler on first use, which takes longer than everything else in a first call.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._gradients import implicit, multilevel, unrolled
from .._ir.derivative import Cotangent
from .._ir.expr import Name
from .._solvers.goals import STOP
from .._solvers.monitor import RESTART
from .._solvers.quality import Quality, assess
from .._solvers.solver import Solver

LIBRARY = torch.library.Library("tvlayers", "DEF")
OVERLOADS = "", ".watching"  # a solve with a tolerance takes the second, which no CUDA graph holds


def operator(name: str, solver: Solver) -> Callable[..., list[Tensor]]:
    asked = solver.adjoint and solver.adjoint.tol and not solver.adjoint.is_default
    watching = solver.budget.tol or (name == "pullback" and asked)
    packet = getattr(torch.ops.tvlayers, name)
    return packet.watching if watching else packet.default


def define_composite(schema: str, function: Callable[..., object]) -> None:
    """Define an operator that is one call for Dynamo, and is decomposed by later stages."""
    name = LIBRARY.define(schema)
    LIBRARY.impl(name, function, "CompositeImplicitAutograd")
    LIBRARY.impl(name, function, "FuncTorchDynamicLayerFrontMode")  # so vmap and grad get its parts


def iterate(solver: Solver, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return the solver's fields, and then its scalars."""
    found = solver.run(dict(zip(solver.input_keys, inputs, strict=True)))
    # The scalars are views of one tensor, which an operator may not return.
    scalars = (
        found[name].clone(memory_format=torch.contiguous_format) for name in solver.scalar_keys
    )
    return [*(found[name] for name in solver.field_keys), *scalars]


def _iterate_fake(key: str, inputs: list[Tensor]) -> list[Tensor]:
    solver, f = Solver.named(key), inputs[0]
    return [
        *(f.new_empty(f.shape) for _ in solver.field_keys),
        *(_scalar(f) for _ in solver.scalar_keys),
    ]


def saved_keys(solver: Solver) -> list[Name]:
    """List the outputs of a solve that its gradient needs."""
    if solver.adjoint:
        return [*solver.method.state_keys, *solver.scalar_keys]
    return [key for key in solver.scalar_keys if key in (STOP, RESTART)]


def pullback(solver: Solver, tensors: Sequence[Tensor], wanted: Sequence[int]) -> list[Tensor]:
    """Return the gradients of the wanted inputs: per pixel, or per plane for uniform ones.

    `tensors` are the inputs, those of the `saved_keys`, and the cotangents of the unknowns.
    """
    names = [*solver.input_keys, *saved_keys(solver), *map(Cotangent, solver.method.finish.outputs)]
    targets = tuple(solver.input_keys[index] for index in wanted)
    of_level = implicit.gradients if solver.adjoint else unrolled.gradients
    named = dict(zip(names, tensors, strict=True))
    go_back = partial(multilevel.gradients, of_level, solver, named, targets)
    solver.warm_up(go_back, tensors[0], targets)
    found = go_back()
    return [
        found[x] if x in found else _gradient_like(solver, x, named[x], tensors[0]).zero_()
        for x in targets
    ]


def _pullback_fake(key: str, tensors: list[Tensor], wanted: list[int]) -> list[Tensor]:
    solver = Solver.named(key)
    return [_gradient_like(solver, solver.input_keys[n], tensors[n], tensors[0]) for n in wanted]


def _gradient_like(solver: Solver, name: Name, x: Tensor, f: Tensor) -> Tensor:
    """Return an empty tensor for the gradient to the input x."""
    problem = solver.method.problem
    if problem.has_operator:
        return torch.empty_like(x)
    return _scalar(f) if name in problem.uniform_keys else f.new_empty(f.shape)


def certified_keys(solver: Solver) -> list[Name]:
    return list(dict.fromkeys((*solver.input_keys, *solver.method.state_keys, *solver.scalar_keys)))


def certify(solver: Solver, tensors: list[Tensor]) -> list[Tensor]:
    """Return the fields of a `Quality`, from the tensors of the `certified_keys`."""
    named = dict(zip(certified_keys(solver), tensors, strict=True))
    found = assess(solver.executor, solver.method, named, solver.budget.limit)
    return [x.clone(memory_format=torch.contiguous_format) for x in found]


def _certify_fake(key: str, tensors: list[Tensor]) -> list[Tensor]:
    return [tensors[0].new_empty(tensors[0].shape[:1]) for _ in Quality._fields]


def _scalar(like: Tensor) -> Tensor:
    return like.new_empty(*like.shape[:2], *[1] * (like.ndim - 2))


def by_name(function: Callable[..., list[Tensor]], key: str, *rest: object) -> list[Tensor]:
    """Call `iterate`, `pullback` or `certify` as its operator does, with the key of a solver."""
    return function(Solver.named(key), *rest)


def _refuse_old_vmap(*arguments: object) -> None:
    raise RuntimeError(
        "vectorize=True and is_grads_batched=True do not work with a fused solve: "
        'use torch.func.jacrev or torch.func.vmap, or backend="torch"'
    )


for _real, _fake, _arguments in (
    (iterate, _iterate_fake, "Tensor[] inputs"),
    (pullback, _pullback_fake, "Tensor[] tensors, int[] wanted"),
    (certify, _certify_fake, "Tensor[] tensors"),
):
    for _overload, _tags in zip(OVERLOADS, ((), (torch.Tag.cudagraph_unsafe,)), strict=True):
        _name = _real.__name__ + _overload
        LIBRARY.define(f"{_name}(str key, {_arguments}) -> Tensor[]", tags=_tags)
        LIBRARY.impl(_name, partial(by_name, _real), "CompositeExplicitAutograd")
        LIBRARY.impl(_name, _refuse_old_vmap, "Batched")
        torch.library.register_fake(f"tvlayers::{_name}", _fake, lib=LIBRARY)
