"""Counts the launches and bytes of one iteration on a GPU, without needing one.

    python -m benchmarks.gpu_traffic

An iteration is what a longer solve adds to a shorter one, so the work before and after the loop
cancels. The planes are too large for one program.

Bytes are per pixel. A launch moves each field that it reads or writes once, and a tile its halo
too. A sweep's neighbours are taken to come from the cache. Launches include torch's operations.
"""

from typing import Any

import torch

import tvlayers

from .cases.to_error import MODELS
from .gpu_tally import counting
from .report.text import table

SHORT, LONG = 18, 36
SHAPES = {1: (8192,), 2: (512, 512), 3: (20, 20, 20)}
PLAIN_SIDE = 16  # plain torch's counts per pixel do not depend on it

Counts = tuple[float, float]  # launches and torch operations, and bytes per pixel


def per_iteration(model: str, dims: int, **options: Any) -> list[Counts]:
    """Return the counts of the forward pass, and of the backward pass to f and every weight."""
    shape = [PLAIN_SIDE] * dims if options["backend"] == "torch" else SHAPES[dims]
    f, found = torch.rand(1, 1, *shape, requires_grad=True), []
    for count in (2, SHORT, LONG):  # the first puts the tables on the device
        layer = getattr(tvlayers, model)(dims=dims, iterations=count, learnable=True, **options)
        with counting(values=False) as forward:
            u = layer(f)
        with counting(values=False) as backward:
            u.backward(torch.ones_like(u))
        found.append((forward.counts, backward.counts))
    added, more = [long - short for short, long in zip(*found[1:], strict=True)], LONG - SHORT
    return [
        ((x["launches"] + x["operations"]) / more, x["bytes"] / more / f.numel()) for x in added
    ]


def _cells(*counts: Counts) -> list[str]:
    return [f"{x:.2g}" if x < 10 else f"{x:.0f}" for each in counts for x in each]


def main() -> None:
    forward, backward = [], []
    for dims in (2, 3):
        for model in MODELS:
            fused, unrolled = per_iteration(model, dims, backend="triton")
            _, implicit = per_iteration(model, dims, backend="triton", backward="implicit")
            plain, autograd = per_iteration(model, dims, backend="torch")
            forward.append([f"{model}, {dims}-D", *_cells(fused, plain)])
            backward.append([f"{model}, {dims}-D", *_cells(implicit, unrolled, autograd)])
    for kinds, rows in (
        (["", "plain "], forward),
        (["implicit ", "unrolled ", "plain "], backward),
    ):
        heads = [kind + name for kind in kinds for name in ("launches", "bytes")]
        print(table(["model", *heads], rows), end="\n\n")


if __name__ == "__main__":
    main()
