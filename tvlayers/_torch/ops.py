"""The custom operators, which make a solve one opaque node for compilers and tracers.

They are registered through the low-level Library: `torch.library.custom_op` imports torch's
compiler on first use, which takes longer than everything else in a first call.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._gradients import derivatives
from .._ir.derivative import Cotangent, Tangent
from .._ir.expr import Name
from .._solvers.goals import STOP
from .._solvers.monitor import AT_REST, RESTART
from .._solvers.quality import Quality, assess
from .._solvers.solver import Solver

LIBRARY = torch.library.Library("tvlayers", "DEF")
OVERLOADS = "", ".watching"  # a solve with a tolerance takes the second, which no CUDA graph holds


def operator(name: str, solver: Solver) -> Callable[..., list[Tensor]]:
    asked = solver.adjoint and solver.adjoint.tol and not solver.adjoint.is_default
    watching = solver.budget.tol or (name == "derivative" and asked)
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
    return [key for key in solver.scalar_keys if key in (STOP, AT_REST, RESTART)]


def derivative(
    solver: Solver,
    tensors: Sequence[Tensor],
    wanted: Sequence[int],
    varied: Sequence[int],
    directions: Sequence[int],
) -> list[Tensor]:
    """Return the gradients to the `wanted` inputs, or if there are none, the unknowns' tangents.

    `tensors` are the inputs, those of the `saved_keys`, the unknowns' cotangents if gradients are
    wanted, and some tangents. Each of those is of an input in `varied`, along one of `directions`.
    """
    inputs, unknowns = solver.input_keys, solver.method.finish.outputs
    names = [*inputs, *saved_keys(solver), *map(Cotangent, unknowns if wanted else ())]
    names += (Tangent(inputs[n], d) for n, d in zip(varied, directions, strict=True))
    named, targets = dict(zip(names, tensors, strict=True)), tuple(inputs[n] for n in wanted)
    work = partial(derivatives.derivative, solver, named, len(set(directions)), targets)
    solver.warm_up(work, named, (targets, *names))
    found = work()
    if len(found) < len(targets or unknowns):
        blanks = zip(targets or unknowns, _blanks(solver, tensors, wanted), strict=True)
        found = {name: x.zero_() for name, x in blanks} | found
    # A sum over each plane is a row of a table. A custom op must return tensors of their own.
    results = (found[name] for name in targets or unknowns)
    return [x.clone() if x.untyped_storage().nbytes() > x.nbytes else x for x in results]


def _derivative_fake(
    key: str, tensors: list[Tensor], wanted: list[int], *_: object
) -> list[Tensor]:
    return _blanks(Solver.named(key), tensors, wanted)


def _blanks(solver: Solver, tensors: Sequence[Tensor], wanted: Sequence[int]) -> list[Tensor]:
    """Return empty results for `derivative`. Without a user's map, gradients are per plane."""
    problem = solver.method.problem
    image = tensors[solver.input_keys.index(problem.origin_key)]
    if not wanted:
        return [image.new_empty(image.shape) for _ in solver.method.finish.outputs]
    if problem.calls_python:
        return [torch.empty_like(tensors[n]) for n in wanted]
    return [image.new_empty(*image.shape[:2], *tensors[n].shape[2:]) for n in wanted]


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
    """Call `iterate`, `derivative` or `certify` as its operator does, with the key of a solver."""
    return function(Solver.named(key), *rest)


def _refuse_old_vmap(*arguments: object) -> None:
    raise RuntimeError(
        "vectorize=True and is_grads_batched=True do not work with a fused solve: "
        'use torch.func.jacrev or torch.func.vmap, or backend="torch"'
    )


for _real, _fake, _arguments in (
    (iterate, _iterate_fake, "Tensor[] inputs"),
    (
        derivative,
        _derivative_fake,
        "Tensor[] tensors, int[] wanted, int[] varied, int[] directions",
    ),
    (certify, _certify_fake, "Tensor[] tensors"),
):
    for _overload, _tags in zip(OVERLOADS, ((), (torch.Tag.cudagraph_unsafe,)), strict=True):
        _name = _real.__name__ + _overload
        LIBRARY.define(f"{_name}(str key, {_arguments}) -> Tensor[]", tags=_tags)
        LIBRARY.impl(_name, partial(by_name, _real), "CompositeExplicitAutograd")
        LIBRARY.impl(_name, _refuse_old_vmap, "Batched")
        torch.library.register_fake(f"tvlayers::{_name}", _fake, lib=LIBRARY)
