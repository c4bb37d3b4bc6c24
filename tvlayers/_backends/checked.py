"""Kernels that must first agree with plain torch: on GPUs, and on CPUs where none has been run."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import partial

import torch
from torch import Tensor

from .._ir.expr import Graph, Name
from .._support import torch_private
from .._support.constants import Recent
from . import plain, trials
from .routine import Routine

_verdicts = Recent(4096)
_REPORT = "please report this, with the output of `tvlayers check`"


def on_gpu(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    """Run a routine with tiles, or else with sweeps alone, or else in plain torch."""
    from .gpu import engine, plan

    for tiles in (True, False):
        planned = plan.plan_for(routine, like, tiles)
        recipe, variant = planned.recipe, engine.variant_of(planned, tensors, like)
        instead = "every iteration goes through memory" if recipe.has_tiles else None
        error_of = partial(engine.error_of, recipe, variant)
        if is_sound("Triton", (recipe, variant), like, error_of, instead):
            return engine.run_plan(planned, tensors, like, first, variant)
    return plain.run(routine, tensors, like, first)


def on_cpu(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    from .cpu import engine

    def error_of(graph: Graph, like: Tensor) -> float:
        trial = trials.trial_of(graph, routine.dims, routine.periodic)
        return trials.disagreement(
            trial, partial(engine.run, trial), like, trials.SHAPES[trial.dims]
        )

    sound = all(
        is_sound("CPU", (graph, routine.dims, routine.periodic), like, partial(error_of, graph))
        for graph in routine.graphs
    )
    return (engine.run if sound else plain.run)(routine, tensors, like, first)


def is_sound(
    kind: str,
    kernels: Hashable,
    like: Tensor,
    error_of: Callable[[Tensor], float],
    instead: str | None = None,
) -> bool:
    """Tell whether some kernels' error is within one tolerance, and warn once if it is not."""
    key, instead = (kernels, like.dtype, like.device), instead or "plain torch is used"
    if (verdict := _verdicts.get(key)) is not None:
        return verdict
    if torch_private.is_capturing(like.device):
        cure = "run the layer once before the capture, on a side stream"
        _warn(kind, "cannot be checked while a CUDA graph is captured", "plain torch is used", cure)
        return False
    cure = _REPORT
    try:
        error = error_of(like)
        fault = None if error <= 1 else f"differs from plain torch by {error:.2g} tolerances"
    except torch.OutOfMemoryError:
        raise  # it says nothing about the kernel
    except trials.MissingCompilerError as failure:
        fault, instead, cure = "cannot be built", "plain torch is used", str(failure)
    except Exception as failure:  # the compilers and assemblers each have their own
        fault = f"failed to compile or run ({type(failure).__name__}: {failure})"
    _verdicts.put(key, fault is None)
    if fault:
        _warn(kind, fault, instead, cure)
    return fault is None


def _warn(kind: str, fault: str, instead: str, cure: str) -> None:
    message = f"a {kind} kernel of tvlayers {fault}, so {instead}, which is slower: {cure}"
    warnings.warn(message, RuntimeWarning, stacklevel=1)
