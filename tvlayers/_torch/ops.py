"""The custom operators, which make a solve one opaque node for compilers and tracers.

They are registered through the low-level Library: `torch.library.custom_op` imports torch's
compiler on first use, which takes longer than everything else in a first call.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._gradients import implicit, multilevel, unrolled
from .._ir.derivative import seed_name
from .._solvers.driver import by_count, counts_of
from .._solvers.quality import assess
from .._solvers.solver import Solver

LIBRARY = torch.library.Library("tvlayers", "DEF")
OVERLOADS = "", ".watching"  # the second reads values to the host, which no CUDA graph can hold


def operator(name: str, solver: Solver) -> Callable[..., list[Tensor]]:
    watching = solver.budget.tol or (name == "pullback" and solver.adjoint and solver.adjoint.tol)
    packet = getattr(torch.ops.tvlayers, name)
    return packet.watching if watching else packet.default


def define_composite(schema: str, function: Callable[..., object]) -> None:
    """Define an operator that Dynamo sees as one call, and all that comes after it sees through."""
    name = LIBRARY.define(schema)
    LIBRARY.impl(name, function, "CompositeImplicitAutograd")
    LIBRARY.impl(name, function, "FuncTorchDynamicLayerFrontMode")  # before vmap and grad look


def iterate(key: str, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return the solver's outputs, and then each sample's count of iterations."""
    solver = Solver.named(key)
    outcome = solver.solve(dict(zip(solver.input_keys, inputs, strict=True)))
    return [*(outcome.tensors[name] for name in solver.output_keys), counts_of(outcome, inputs[0])]


def _iterate_fake(key: str, inputs: list[Tensor]) -> list[Tensor]:
    f = inputs[0]
    counts = f.new_empty(f.shape[:1], dtype=torch.int64)
    return [*(f.new_empty(f.shape) for _ in Solver.named(key).output_keys), counts]


def pullback(key: str, tensors: list[Tensor], wanted: list[int]) -> list[Tensor]:
    """Return the gradients of the wanted inputs, per pixel.

    `tensors` are the inputs, the final state (if implicit), the unknowns' seeds and the counts.
    """
    solver = Solver.named(key).sized(tensors[0].shape)
    names = [*solver.input_keys, *(solver.method.state_keys if solver.adjoint else [])]
    names += map(seed_name, solver.method.finish.outputs)
    targets = tuple(solver.input_keys[index] for index in wanted)
    gradients: multilevel.Gradients = implicit.gradients if solver.adjoint else unrolled.gradients
    if solver.coarse_to_fine:
        gradients = partial(multilevel.gradients, gradients)
    found = gradients(solver, dict(zip(names, tensors[:-1], strict=True)), tensors[-1], targets)
    return [found[name] for name in targets]


def _pullback_fake(key: str, tensors: list[Tensor], wanted: list[int]) -> list[Tensor]:
    return [tensors[0].new_empty(tensors[0].shape) for _ in wanted]


def certify(key: str, tensors: list[Tensor]) -> list[Tensor]:
    """Return the fields of a `Quality`, from the inputs, the final state and the counts."""
    solver = Solver.named(key).sized(tensors[0].shape)
    executor, method = solver.executor, solver.method
    keys = dict.fromkeys((*solver.input_keys, *method.state_keys))
    named = dict(zip(keys, tensors[:-1], strict=True))
    if solver.budget.tol is None:
        return list(assess(executor, method, named, solver.budget.limit)[0])
    results = _certify_fake(key, tensors)
    for count, samples, part in by_count(named, tensors[-1]):
        for result, found in zip(results, assess(executor, method, part, count)[0], strict=True):
            result[samples] = found
    return results


def _certify_fake(key: str, tensors: list[Tensor]) -> list[Tensor]:
    return [tensors[0].new_empty(tensors[0].shape[:1]) for _ in range(4)]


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
        LIBRARY.impl(_name, _real, "CompositeExplicitAutograd")
        LIBRARY.impl(_name, _refuse_old_vmap, "Batched")
        torch.library.register_fake(f"tvlayers::{_name}", _fake, lib=LIBRARY)
