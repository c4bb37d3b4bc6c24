"""A training step of `Analysis` with 24 filters of 5×5, beside a loop in plain torch."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor, nn
from torch.nn import functional as F

import tvlayers

from .. import inputs
from ..bench import Bench, Row
from ..probe import measure, peak_growth
from ..search import Curve, by_restarting, first_within

SIDE, LAM, TARGET = 5, 0.007, 0.01
PEER = "plain torch"
CONVERGED = 400  # iterations of the peer, which is twenty times what the target takes


def fista(f: Tensor, taps: Tensor, lam: Tensor, huber: float, iterations: int) -> Tensor:
    """FISTA on the dual, with the longest safe step, which the filters' spectrum gives."""
    power = torch.fft.rfft2(taps.detach(), f.shape[-2:]).abs().square().sum(0).amax()
    softness = huber / lam
    step = 1 / (power + softness.detach().amax())
    p = ahead = f.new_zeros(len(f), len(taps), *f.shape[2:])
    for k in range(iterations):
        u = f - F.conv_transpose2d(ahead, taps, padding=SIDE // 2)
        slope = F.conv2d(u, taps, padding=SIDE // 2)
        new = (ahead + step * (slope - softness * ahead if huber else slope)).clamp(-lam, lam)
        p, ahead = new, new + k / (k + 3) * (new - p)
    return f - F.conv_transpose2d(p, taps, padding=SIDE // 2)


def solver(
    method: str, huber: float, iterations: int | None, device: str
) -> tuple[Callable[[Tensor], Tensor], list[Tensor]]:
    """Return a denoiser whose filters are the cosine basis, and the tensors that it would learn."""
    waves = dct(np.eye(SIDE, dtype=np.float32), norm="ortho", axis=0)
    filters = nn.Conv2d(1, SIDE**2 - 1, SIDE, padding=SIDE // 2, bias=False, device=device)
    filters.weight.detach().copy_(torch.tensor(np.kron(waves, waves)[1:]).view_as(filters.weight))
    lam = torch.full((SIDE**2 - 1, 1, 1), LAM, device=device, requires_grad=True)
    if method == PEER:
        assert iterations
        solve = partial(fista, taps=filters.weight, lam=lam, huber=huber, iterations=iterations)
    else:
        backward = "implicit" if method == "implicit" else "unrolled"
        layer = tvlayers.Analysis(filters, huber=huber, iterations=iterations, backward=backward)  # type: ignore[arg-type]
        solve = partial(layer.to(device), lam=lam)
    return solve, [filters.weight, lam]


def training_step(method: str, huber: float, iterations: int, device: str) -> Callable[..., object]:
    solve, learned = solver(method, huber, iterations, device)
    return lambda f: torch.autograd.grad(solve(f).square().sum(), learned)


def memory(shape: list[int], device: str, **job: Any) -> int:
    step = training_step(device=device, **job)
    step(inputs.patches((1, 1, 16, 16)).to(device))  # so that compiling kernels does not count
    return peak_growth(partial(step, inputs.patches(shape).to(device)), device)


@torch.no_grad()
def _fewest(method: str, huber: float, f: Tensor) -> int:
    """Return the fewest iterations that bring the relative error within the target."""
    device = f.device.type
    best = solver(PEER, huber, CONVERGED, device)[0](f)

    def error_after(count: int) -> float:
        return float((solver(method, huber, count, device)[0](f) - best).norm() / (f - best).norm())

    by_restarting(error_after, TARGET, CONVERGED, curve := Curve())
    if (count := first_within(curve, TARGET)) is None:
        raise RuntimeError(f"{method} does not come within {TARGET:.0%} of the minimiser")
    return count


def run(bench: Bench) -> Iterator[Row]:
    shape = bench.pick((16, 1, 64, 64), (2, 1, 8, 8))
    f = inputs.patches(shape).to(bench.device)
    for huber in bench.pick((0.0, 0.005), (0.005,)):
        ours, theirs = (_fewest(method, huber, f) for method in ("unrolled", PEER))
        for method, count in ((PEER, theirs), ("unrolled", ours), ("implicit", ours)):
            job: Row = {"method": method, "huber": huber, "iterations": count}
            step = training_step(device=bench.device, **job)
            yield job | {
                "seconds": bench.seconds(partial(step, f), budget=6.0),
                "bytes": measure(f"{__name__}.memory", shape=shape, device=bench.device, **job),
            }
