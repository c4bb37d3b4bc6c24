"""`tvlayers check`, which runs the kernels on the device at hand and compares with plain torch."""

import platform
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import metadata
from typing import NamedTuple

import torch
from torch import Tensor

from .. import __version__, nets
from .._catalogue import MODELS
from . import report
from .arguments import LEARNED

SMALL, LARGE = (2, 1, 48, 56), (1, 1, 150, 131)  # for one program each, and for several tiles
ITERATIONS = 12
# The errors that are allowed, as shares of what the layer changes, and of the gradient. Rounding
# may move a pixel across a kink, or a stop by a block. A capture may start from other grids.
FIXED_ERRORS, DEFAULT_ERRORS = (1e-3, 1e-2), (2e-2, 2e-1)
TIMED_SECONDS = 0.1  # for which a call is repeated

Function = Callable[[Tensor], Tensor]
Results = tuple[Tensor, Tensor]  # what the layer changes, and the gradient to f


class Case(NamedTuple):
    model: str
    shape: tuple[int, ...]
    iterations: int | None

    def function(self, backend: str, device: torch.device) -> Function:
        if self.model != LEARNED:
            kind = MODELS[self.model].kind
            return kind(iterations=self.iterations, backend=backend).to(device)
        net = nets.pretrained()
        net.pilot = net.pilot.replace(backend=backend)
        net.layer = net.layer.replace(backend=backend)
        return partial(net.to(device), sigma=0.1)


def cases(model: str) -> list[Case]:
    """List what takes a model through each kind of kernel. Two stand for all on coarse grids."""
    if model == LEARNED:
        return [Case(model, LARGE, None)]
    found = [Case(model, SMALL, None), Case(model, LARGE, ITERATIONS)]
    return [*found, Case(model, LARGE, None)] if model in ("rof", "tv-hs") else found


def run(device_name: str | None, models: Sequence[str] | None) -> int:
    """Print the report, and return 1 if anything differs or fails."""
    try:
        device = torch.zeros(1, device=device_name or _best_device()).device
    except (AssertionError, ImportError, RuntimeError) as error:
        report.say(f"tvlayers: cannot use device {device_name}: {error}", sys.stderr)
        return 1
    # Not "auto" on a GPU, which would put plain torch in the place of a bad kernel.
    backend = {"cuda": "triton", "cpu": "cpu"}.get(device.type, "torch")
    _say(*_system(device, backend), "")
    heads = "model", "call", "forward", "backward", "captured", "ms", "plain ms", "verdict"
    _say(_row(*heads), _row(*["---"] * len(heads)))
    faults = []
    for case in (case for model in models or (*MODELS, LEARNED) for case in cases(model)):
        shape = "x".join(map(str, case.shape))
        call = f"{shape}, {case.iterations} iterations" if case.iterations else f"{shape}, default"
        try:
            cells, fault = _examined(case, backend, device)
        except Exception as error:  # the compilers and drivers each have their own
            cells, fault = ["-"] * 5, f"{type(error).__name__}: {error}"
        _say(_row(case.model, call, *cells, "FAILED" if fault else "ok"))
        faults += [f"{case.model}, {call}: {fault}"] if fault else []
    _say("", "Errors are relative, against plain torch. Times are of both passes together.")
    _say(*"\n".join(faults or ["All agree."]).splitlines())
    return int(bool(faults))


def _say(*lines: str) -> None:
    for line in lines:
        report.say(line)
    sys.stdout.flush()


def _best_device() -> str:
    found = torch.accelerator.current_accelerator(check_available=True)
    return found.type if found else "cpu"


def _system(device: torch.device, backend: str) -> Iterator[str]:
    yield f"tvlayers {__version__}, Python {platform.python_version()}, {platform.platform()}"
    for package in ("torch", "triton", "llvmlite"):
        found = next(iter(metadata.distributions(name=package)), None)
        yield f"{package} {found.version if found else 'is not installed'}"
    if device.type == "cuda":
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        yield f"{torch.cuda.get_device_name(device)}, {toolkit}"
    yield f"device {device}, backend {backend!r}"
    if backend == "torch":
        yield "This device has no kernels, so its results are compared with the CPU's."


def _examined(case: Case, backend: str, device: torch.device) -> tuple[list[str], str | None]:
    """Return a case's errors and times as text, and what is wrong with it."""
    f, cotangent = _inputs(case.shape, device)
    fused, plain = (
        partial(_both_passes, case.function(name, device), f, cotangent)
        for name in (backend, "torch")
    )
    elsewhere = torch.device("cpu") if backend == "torch" else device
    expected = _both_passes(
        case.function("torch", elsewhere), f.to(elsewhere), cotangent.to(elsewhere)
    )
    errors = _errors(fused(), expected)
    if device.type == "cuda":
        errors += _errors(_captured(fused, f), expected)
    allowed = (FIXED_ERRORS if case.iterations else DEFAULT_ERRORS) * 2
    passes = "forward", "backward", "captured forward", "captured backward"
    wrong = [name for name, x, most in zip(passes, errors, allowed, strict=False) if not x <= most]
    texts = [f"{error:.0e}" for error in errors]
    cells = [*texts[:2], ", ".join(texts[2:]) or "needs CUDA"]
    cells += (f"{1000 * _seconds(each, device):.1f}" for each in (fused, plain))
    return cells, f"differs from plain torch: {', '.join(wrong)}" if wrong else None


def _inputs(shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return a noisy disk on a ramp, and a smooth gradient for the result."""
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape[2:]), indexing="ij")
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    f = 0.25 * (x + 1) + 0.5 * (x * x + y * y < 0.4) + 0.1 * noise
    return f.to(device), (4 * x + 7 * y).sin().expand(shape).contiguous().to(device)


def _both_passes(function: Function, f: Tensor, cotangent: Tensor) -> Results:
    f = f.detach().requires_grad_()
    u = function(f)
    return (u - f).detach(), torch.autograd.grad(u, f, cotangent)[0]


def _captured(passes: Callable[[], Results], f: Tensor) -> Results:
    """Capture both passes on other data, and replay them on f."""
    data, graph, stream = f.clone(), torch.cuda.CUDAGraph(), torch.cuda.Stream(f.device)
    torch.cuda.synchronize(f.device)
    with torch.cuda.stream(stream):
        passes()
        f.zero_()
        with torch.cuda.graph(graph, stream=stream):
            change, gradient = passes()
        f.copy_(data)
        graph.replay()
        return change.cpu(), gradient.cpu()


def _errors(found: Results, expected: Results) -> list[float]:
    pairs = ((x.cpu(), y.cpu()) for x, y in zip(found, expected, strict=True))
    return [float((x - y).norm() / y.norm()) for x, y in pairs]


def _seconds(passes: Callable[[], Results], device: torch.device) -> float:
    """Return the shortest of some runs."""
    times: list[float] = []
    while sum(times) < TIMED_SECONDS:
        start = time.perf_counter()
        passes()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
