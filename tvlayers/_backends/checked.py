"""Kernels that must first agree with plain torch: on GPUs, and on CPUs where none has been run."""

import warnings
from collections.abc import Hashable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._ir.expr import ZERO, Graph, Name, scalar
from .._ir.routine import Recorder, Routine
from .._support import torch_private
from . import Runner, plain

# By the number of spatial axes. Each takes two programs, the second of them partly filled.
TRIAL_SHAPES = {1: (3, 2, 29), 2: (2, 2, 7, 9), 3: (2, 1, 4, 5, 6), 4: (2, 1, 3, 3, 3, 4)}
TRIAL_ITERATION = 3
TOLERANCES = {32: 1e-3, 64: 1e-9}  # relative to the largest value of a result in its plane
SLACK = 30  # beyond that, times the error of plain torch in the same type: some steps cancel a lot

_NEVER = Graph({"flag": scalar(ZERO)})
_verdicts: dict[Hashable, bool] = {}


class Kernels(NamedTuple):
    kind: str
    run: Runner
    variant: Hashable  # what else than the graph and the tensors' type they depend on


def on_gpu(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    from .gpu import engine

    variant = engine.variant_for(like)
    kernels = Kernels("Triton", partial(engine.run_as, variant), variant)
    return _runner(kernels, routine, like)(routine, tensors, like, first)


def on_cpu(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    from .cpu import engine

    kernels = Kernels("CPU", engine.run, None)
    return _runner(kernels, routine, like)(routine, tensors, like, first)


def _runner(kernels: Kernels, routine: Routine, like: Tensor) -> Runner:
    sound = all(_is_sound(graph, routine, kernels, like) for graph in _graphs(routine))
    return kernels.run if sound else plain.run


@lru_cache(maxsize=128)
def _graphs(routine: Routine) -> list[Graph]:
    return list(dict.fromkeys(call.graph for call in routine.calls))


def _is_sound(graph: Graph, routine: Routine, kernels: Kernels, like: Tensor) -> bool:
    key = (
        graph,
        routine.dims,
        routine.periodic,
        bool(routine.exits),
        kernels.kind,
        kernels.variant,
        like.dtype,
        like.device,
    )
    if key in _verdicts:
        return _verdicts[key]
    if torch_private.is_capturing(like.device):
        _warn(
            kernels,
            "cannot be checked while a CUDA graph is captured",
            "run the layer once before the capture, backward too if that is captured",
        )
        return False
    try:
        error = disagreement(graph, routine, kernels.run, like)
        fault = None if error <= 1 else f"differs from plain torch by {error:.2g} tolerances"
    except torch.OutOfMemoryError:
        raise  # it says nothing about the kernel
    except Exception as failure:  # the compilers and assemblers each have their own
        fault = f"failed to compile or run ({type(failure).__name__}: {failure})"
    _verdicts[key] = fault is None
    if fault:
        _warn(kernels, fault, "please report this; backend='torch' avoids the attempt")
    return _verdicts[key]


def _warn(kernels: Kernels, fault: str, cure: str) -> None:
    warnings.warn(
        f"a {kernels.kind} kernel of tvlayers {fault}, so plain torch is used, which is slower: "
        f"{cure}",
        RuntimeWarning,
        stacklevel=1,
    )


def disagreement(graph: Graph, within: Routine, run: Runner, like: Tensor) -> float:
    """Return the error of a graph's kernels over its tolerance, against float64 on the CPU."""
    recorder = Recorder(within.dims, within.periodic)
    if within.exits:  # Triton has other kernels for such routines
        recorder.leave_if(recorder.call(_NEVER, {})["flag"], {})
    routine = recorder.finish(recorder.call(graph, {}))
    shape = TRIAL_SHAPES[within.dims]
    inputs = _trial_inputs(graph, shape)
    rounded = {name: tensor.to(like.dtype) for name, tensor in inputs.items()}
    given = {name: tensor.to(like.device) for name, tensor in rounded.items()}
    found = run(routine, given, like.new_empty(shape), TRIAL_ITERATION)
    exact, peer = (
        plain.run(routine, x, torch.empty(shape, dtype=dtype, device="cpu"), TRIAL_ITERATION)
        for x, dtype in ((inputs, torch.float64), (rounded, like.dtype))
    )
    errors = []
    for name, expected in exact.items():
        size = expected.nan_to_num(posinf=0.0).abs().flatten(2).amax(2).clamp(min=1.0)
        allowed = TOLERANCES[8 * like.element_size()] * size + SLACK * _distance(
            peer[name], expected
        )
        errors.append((_distance(found[name], expected) / allowed).max())
    return torch.stack(errors).max().item()


def _distance(result: Tensor, expected: Tensor) -> Tensor:
    """Return the largest difference in each plane. Equal infinities agree, and so do two NaNs."""
    result = result.cpu().to(expected.dtype)
    same = (result == expected) | (result.isnan() & expected.isnan())
    return (result - expected).abs().masked_fill(same, 0.0).flatten(2).amax(2)


def _trial_inputs(graph: Graph, shape: tuple[int, ...]) -> dict[Name, Tensor]:
    """Draw inputs that are positive, as weights must be, and lie on both sides of a radius."""
    generator = torch.Generator().manual_seed(0)  # the user's random state stays as it is
    planes = shape[:2] + (1,) * (len(shape) - 2)

    def draw(size: tuple[int, ...], low: float, high: float) -> Tensor:
        power = torch.empty(size, dtype=torch.float32, device="cpu")
        return (10 ** power.uniform_(low, high, generator=generator)).double()

    level = torch.logspace(-2, 0, shape[0] * shape[1], dtype=torch.float32, device="cpu")
    inputs = {}
    for name, item in graph.inputs.items():
        if item.uniform:
            inputs[name] = draw(planes, -0.3, 0.3)
        else:
            inputs[name] = (draw(shape, -1, 0.3) * level.reshape(planes)).float().double()
    return inputs
