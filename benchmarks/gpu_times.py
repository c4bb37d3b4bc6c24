"""Times calls on a GPU, beside the same iterations in plain torch and beside a convolution.

    python -m benchmarks.gpu_times

Each figure is the median of the calls that fill 0.2 s, from the host's clock with the device
synchronised. "Both" is the forward pass and the gradients to f and the weights. The convolution
is 3×3 with as many channels as the input, under torch's defaults. This needs only torch and Triton.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import tvlayers

from .bench import Bench
from .report import text

MAPS, PHOTOGRAPH = (32, 64, 56, 56), (1, 1, 512, 512)
_seconds = partial(Bench(Path(), Path(), "cuda").seconds, budget=0.2)


class Case(NamedTuple):
    model: str
    iterations: int | None
    shape: tuple[int, ...]


CASES = [
    Case("ROF", 20, MAPS),
    Case("TGV", 20, MAPS),
    Case("ROF", None, MAPS),
    Case("ROF", 40, (16, 3, 256, 256)),
    Case("TGV", 40, (16, 3, 256, 256)),
    Case("ROF", 12, (1, 1, 256, 256, 256)),
    Case("ROF", None, PHOTOGRAPH),
]


def noisy_disk(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    """Return a disk on a ramp in every plane, with noise of standard deviation 0.1."""
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape[2:]), indexing="ij")
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    return 0.25 * axes[-1] + 0.5 * (torch.stack(axes).square().sum(0) < 0.4) + 0.1 * noise


def passes(module: nn.Module, f: Tensor) -> tuple[Callable[[], object], Callable[[], object]]:
    """Return the forward pass alone, and both passes."""
    leaf = f.detach().requires_grad_()

    def both() -> object:
        return torch.autograd.grad(module(leaf), [leaf, *module.parameters()], f)

    return torch.no_grad()(lambda: module(f)), both


def replayed(call: Callable[[], object]) -> Callable[[], object]:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        call()
    with torch.cuda.graph(graph, stream=stream):
        call()
    return graph.replay


def row(case: Case) -> Iterator[str]:
    f, dims = noisy_disk(case.shape).cuda(), len(case.shape) - 2
    make = partial(getattr(tvlayers, case.model), iterations=case.iterations, dims=dims)
    forward, both = passes(make(backend="triton", learnable=True).cuda(), f)
    plain = passes(make(backend="torch", learnable=True).cuda(), f)
    convolution = getattr(nn, f"Conv{dims}d")(f.shape[1], f.shape[1], 3, padding=1).cuda()
    yield f"{case.model}, {f'{case.iterations} iterations' if case.iterations else 'default'}"
    yield text.shape(case.shape)
    for call in (forward, both, replayed(both), *plain, passes(convolution, f)[1]):
        yield text.number(1000 * _seconds(call))


def main() -> None:
    if not torch.cuda.is_available():
        sys.exit(f"these timings need a GPU, and torch {torch.__version__} finds none")
    import triton

    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}, Triton {triton.__version__}")
    heads = "forward", "both", "both, captured", "plain forward", "plain both", "convolution both"
    print("Times are in milliseconds.\n")
    print(text.table(["call", "shape", *heads], [list(row(case)) for case in CASES]))


if __name__ == "__main__":
    main()
