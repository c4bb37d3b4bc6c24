"""Counts the launches and torch operations of whole calls on a GPU, beside plain torch's.

    python -m benchmarks.gpu_calls

Each call is counted the second time that it is made, when its tables are on the device. A captured
call has to copy those from the host, and each copy counts as one operation. So do a read by the
host and an FFT. Views and allocations are not counted.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from skimage import data, transform
from torch import Tensor

import tvlayers

from .gpu_tally import capturing, counting
from .report.text import table

Make = Callable[[str], Callable[[Tensor], Tensor]]  # from a backend's name to a function of f


class Case(NamedTuple):
    name: str
    make: Make
    shape: tuple[int, ...]
    backward: bool = False
    captured: bool = False


def photograph(shape: tuple[int, ...]) -> Tensor:
    """Return scikit-image's camera man in every plane, with noise of standard deviation 0.1."""
    clean = torch.tensor(transform.resize(data.camera(), shape[-2:])).float()
    return clean + 0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0))


def layer(model: str, **options: Any) -> Make:
    return lambda backend: getattr(tvlayers, model)(backend=backend, **options)


def net(backend: str) -> Callable[[Tensor], Tensor]:
    made = tvlayers.nets.pretrained()
    made.pilot, made.layer = (x.replace(backend=backend) for x in (made.pilot, made.layer))
    return partial(made, sigma=0.1)


MAP, SMALL, LARGE = (1, 1, 56, 56), (1, 1, 64, 64), (1, 1, 512, 512)
CASES = [
    Case("ROF, 20 iterations", layer("ROF", iterations=20), (32, 64, 56, 56), backward=True),
    Case("ROF, default", layer("ROF"), SMALL, backward=True),
    Case("ROF, default", layer("ROF"), LARGE, backward=True),
    Case("ROF, default, lam=2", layer("ROF", lam=2.0), LARGE),
    Case("TGV, default", layer("TGV"), LARGE),
    Case("InfConv, default", layer("InfConv"), LARGE),
    Case("the pretrained net", net, LARGE),
    Case("ROF, default, captured", layer("ROF"), MAP, backward=True, captured=True),
    Case("TGV, default, captured", layer("TGV"), MAP, backward=True, captured=True),
    Case("ROF, default, captured", layer("ROF"), LARGE, backward=True, captured=True),
]


def counted(case: Case, backend: str) -> list[Counter[str]]:
    """Return the counts of the forward pass, and of the backward pass to f if the case has one."""
    f, function = photograph(case.shape), case.make(backend)
    if backend == "torch":  # whose counts do not depend on the batch
        f = f[:1, :1].clone()
    f.requires_grad_(case.backward)
    seed = torch.ones_like(f)
    for _ in range(1 if backend == "torch" else 2):
        with capturing() if case.captured else nullcontext():
            with counting(values=not case.captured) as forward:
                u = function(f)
            with counting(values=not case.captured) as backward:
                if case.backward:
                    torch.autograd.grad(u, f, seed)
    return [forward.counts, backward.counts][: 1 + case.backward]


def around_operator(backend: str) -> Counter[str]:
    """Return what one more iteration of an MRI reconstruction adds, less the operator's own."""
    fourier = tvlayers.Operator(
        partial(torch.fft.fft2, norm="ortho"), partial(torch.fft.ifft2, norm="ortho")
    )
    y, found = fourier.forward(photograph((2, 1, 128, 128))), []
    for iterations in (4, 4, 5):  # the first call checks the operator
        rof: Any = layer("ROF", iterations=iterations)(backend)
        with counting() as tally:
            rof(y, operator=fourier)
        tally.counts["operations"] -= tally.operations["_fft_c2c"]
        found.append(tally.counts)
    return found[2] - found[1]


def bytes_per_iteration(backend: str) -> float:
    """Return all the bytes of a default ROF on 512², per pixel and iteration."""
    f = photograph(LARGE)
    with counting() as tally:
        layer("ROF")(backend)(f)
    return tally.counts["bytes"] / f.numel() / int(tvlayers.ROF().solve(f).iterations)


def rows() -> Iterator[list[str]]:
    def cells(fused: Counter[str], plain: Counter[str]) -> list[str]:
        counts = fused["launches"], fused["operations"], plain["operations"]
        return [f"{x:,}" if x else "-" for x in counts]

    for case in CASES:
        shape = "×".join(map(str, case.shape[2 * (case.shape[:2] == (1, 1)) :]))
        plain = [Counter[str]()] * 2 if case.captured else counted(case, "torch")
        forward, *backward = zip(counted(case, "triton"), plain, strict=True)
        yield [case.name, shape, *cells(*forward)]
        yield from (["its backward pass", "", *cells(*each)] for each in backward)
    name = "an iteration with an operator, less its own"
    yield [name, "2×1×128×128", *cells(around_operator("triton"), around_operator("torch"))]


def main() -> None:
    print(table(["call", "shape", "launches", "torch operations", "plain torch"], list(rows())))
    fused, plain = map(bytes_per_iteration, ("triton", "torch"))
    print(f"\nBytes per pixel and iteration, default ROF on 512²: {fused:.1f}; plain: {plain:.0f}")


if __name__ == "__main__":
    main()
