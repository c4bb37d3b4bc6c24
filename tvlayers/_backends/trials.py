"""Short routines that try out the kernels of one graph, and their comparison with plain torch."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .._ir.derivative import is_share
from .._ir.expr import Graph, Name
from . import plain
from .routine import Loop, Recorder, Routine

# By the number of spatial axes. Larger trials repeat the values of these, so that they are no more
# likely to fall on a kink, where two roundings may rightly differ.
SHAPES = {1: (3, 1, 29), 2: (2, 2, 7, 9), 3: (2, 1, 4, 5, 6), 4: (2, 1, 3, 3, 3, 4)}
FIRST_ITERATION = 3
TOLERANCES = {32: 1e-3, 64: 1e-9}  # relative to the largest value of a result in its plane
SLACK = 30  # beyond that, times the error of plain torch in the same type: some steps cancel a lot
_LEAVES = "trial", "leaves"

Run = Callable[[Mapping[Name, Tensor], Tensor, int], dict[Name, Tensor]]  # as a `Runner` does


class MissingCompilerError(RuntimeError):
    """No kernel can be built on this system, so a failed trial says nothing about the kernel."""


def trial_of(
    graph: Graph, dims: int, periodic: bool, leaves: bool = False, loop: Loop | None = None
) -> Routine:
    """Return a routine of one call, or of two passes of a `loop`.

    If it `leaves`, every other sample takes an exit.
    """
    recorder = Recorder(dims, periodic)
    outputs = recorder.call(graph, {}, 0, loop)
    if loop:
        given = {name: outputs[name] for name in loop.carried}
        given |= {name: recorder.read(("second", name)) for name in loop.streamed}
        earlier = {("first", name): value for name, value in outputs.items() if loop.taped}
        outputs = earlier | recorder.call(graph, given, loop.stride, loop)
    if leaves:
        recorder.leave_if(recorder.read(_LEAVES), outputs)
    return recorder.finish(outputs)


def trial_of_a_copy(dims: int, periodic: bool) -> Routine:
    """Return a routine whose result is its input."""
    recorder = Recorder(dims, periodic)
    return recorder.finish({"copy": recorder.read("field")})


def disagreement(trial: Routine, run: Run, like: Tensor, shape: tuple[int, ...]) -> float:
    """Return the error of a trial over its tolerance, against float64 on the CPU."""
    inputs = _inputs(trial, shape)
    rounded = {name: tensor.to(like.dtype) for name, tensor in inputs.items()}
    given = {name: tensor.to(like.device) for name, tensor in rounded.items()}
    found = run(given, like.new_empty(shape), FIRST_ITERATION)
    exact, peer = (
        plain.run(trial, x, torch.empty(shape, dtype=dtype, device="cpu"), FIRST_ITERATION)
        for x, dtype in ((inputs, torch.float64), (rounded, like.dtype))
    )
    errors = []
    for name in exact:
        results: tuple[Tensor, ...] = found[name], peer[name], exact[name]
        if is_share(name):  # a tile may move it from pixel to pixel
            results = tuple(x.cpu().double().flatten(2).sum(2, keepdim=True) for x in results)
        result, rounded_result, expected = results
        size = expected.nan_to_num(posinf=0.0).abs().flatten(2).amax(2).clamp(min=1.0)
        rounding = SLACK * _distance(rounded_result, expected)
        allowed = TOLERANCES[8 * like.element_size()] * size + rounding
        errors.append((_distance(result, expected) / allowed).max())
    return torch.stack(errors).max().item()


def _distance(result: Tensor, expected: Tensor) -> Tensor:
    """Return the largest difference in each plane. Equal infinities agree, and so do two NaNs."""
    result = result.cpu().to(expected.dtype)
    same = (result == expected) | (result.isnan() & expected.isnan())
    return (result - expected).abs().masked_fill(same, 0.0).flatten(2).amax(2)


def _inputs(trial: Routine, shape: tuple[int, ...]) -> dict[Name, Tensor]:
    """Draw inputs that are positive, as weights must be, and lie on both sides of a radius."""
    generator = torch.Generator().manual_seed(0)  # the user's random state stays as it is
    planes, pattern = shape[:2] + (1,) * trial.dims, SHAPES[trial.dims][2:]

    def draw(size: tuple[int, ...], low: float, high: float) -> Tensor:
        power = torch.empty(size, dtype=torch.float32, device="cpu")
        return (10 ** power.uniform_(low, high, generator=generator)).double()

    level = torch.logspace(-2, 0, shape[0] * shape[1], dtype=torch.float32, device="cpu")
    repeats = [-(-size // period) for size, period in zip(shape[2:], pattern, strict=True)]
    symbols, inputs = trial.calls[0].graph.inputs if trial.calls else {}, dict[Name, Tensor]()
    for name in trial.inputs:
        if name == _LEAVES:
            odd = torch.arange(shape[0], device="cpu") % 2
            inputs[name] = odd.double().reshape(-1, 1, *planes[2:])
        elif name in symbols and symbols[name].uniform:
            inputs[name] = draw(planes, -0.3, 0.3)
        else:
            field = (draw(shape[:2] + pattern, -1, 0.3) * level.reshape(planes)).float().double()
            inputs[name] = field.tile(repeats)[tuple(map(slice, shape))]
    return inputs
