"""With an operator: what an iteration costs, how far the default is, and training's memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import tvlayers
from tvlayers._linops.adapters import as_operator

from .. import references, scans
from ..bench import Bench, Row
from ..probe import measure, peak_growth

SCANS = {"MRI": (scans.mri, 256), "CT": (scans.ct, 128)}
TRAINED_ITERATIONS = 128
BUDGET = 6.0  # seconds; one solve of the CT scan takes about one, and a median needs several


def run(bench: Bench) -> Iterator[Row]:
    for name in bench.pick(list(SCANS), ["CT"]):
        side = bench.pick(SCANS[name][1], 8)
        job: Row = {"name": name, "side": side, "count": bench.pick(TRAINED_ITERATIONS, 8)}
        peaks = dict(zip(("memory", "autograd"), measure(f"{__name__}.memory", **job), strict=True))
        yield {"scan": f"{name}, {side}²", **_costs(bench, SCANS[name][0](side)), **peaks}


@torch.no_grad()
def _costs(bench: Bench, scan: scans.Scan) -> Row:
    def solve(count: int | None) -> Tensor:
        return scan.layer.replace(iterations=count)(scan.y, operator=scan.operator)

    def per_iteration(call: Callable[[int], object]) -> float:
        short, long = (bench.seconds(partial(call, count), BUDGET) for count in (20, 100))
        return abs(long - short) / 80

    denoise = tvlayers.functional.rof
    name = f"{scan.layer!r}, a long solve"
    exact = references.cached(bench.references, name, scan.y, partial(solve, bench.pick(3000, 400)))
    return {
        "iteration": per_iteration(solve),
        "pair": bench.seconds(scan.pair, BUDGET),
        "step": per_iteration(lambda count: denoise(scan.plain, iterations=count)),
        "relative error": float((solve(None) - exact).norm() / (scan.plain - exact).norm()),
    }


def memory(name: str, side: int, count: int) -> list[int]:
    """The peaks of a training step to a weight map: ours, and then the plain loop's."""
    scan = SCANS[name][0](side)
    lam = torch.full(scan.plain.shape, float(scan.layer.lam), requires_grad=True)

    def ours(count: int) -> Tensor:
        return scan.layer.replace(iterations=count)(scan.y, operator=scan.operator, lam=lam)

    def peak(solve: Callable[[int], Tensor]) -> int:
        def step(count: int) -> None:
            torch.autograd.grad((solve(count) - scan.plain).abs().square().sum(), lam)

        step(8)  # so that compiling kernels does not count
        return peak_growth(partial(step, count), "cpu")

    return [peak(ours), peak(partial(_in_plain_torch, scan, lam))]


def _in_plain_torch(scan: scans.Scan, lam: Tensor, count: int) -> Tensor:
    """The same relaxed primal-dual iteration, as one would write it. Its steps are only safe."""
    operator, poisson = as_operator(scan.operator), scan.layer.options.fidelity == "poisson"

    def one(x: Any) -> Tensor:
        return x[0] if isinstance(x, tuple) else x

    u, y, tau, sigma = scan.plain, torch.zeros_like(scan.y), 0.01, 0.01
    p = u.new_zeros(2, *u.shape)
    for _ in range(count):
        force = one(operator.adjoint(y)) - pad(p[0], (0, 0, 1, 0)).diff(dim=-2)
        moved = u - tau * (force - pad(p[1], (1, 0)).diff())
        moved = moved.clamp(min=0) if poisson else moved
        ahead = 2 * moved - u
        q = p + sigma * torch.stack(
            [pad(ahead.diff(dim=-2), (0, 0, 0, 1)), pad(ahead.diff(), (0, 1))]
        )
        q = q * (lam / torch.linalg.vector_norm(q, dim=0).maximum(lam))
        z = y + sigma * one(operator.forward(ahead))
        if poisson:
            z = (1 + z - ((z - 1).square() + 4 * sigma * scan.y + 1e-12).sqrt()) / 2
        else:
            z = (z - sigma * scan.y) / (1 + sigma)
        u, p, y = (old + 1.9 * (new - old) for old, new in ((u, moved), (p, q), (y, z)))
    return u
