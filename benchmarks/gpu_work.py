"""Counts the instructions and barriers of whole calls on a GPU, by running their PTX on the CPU.

    python -m benchmarks.gpu_work

Instructions are per pixel and iteration: those that the first thread of each program executes,
times the threads of the program. Barriers are those that one program of each launch passes, per
iteration. The backward pass gives the gradients to f and the weights. This needs Triton and gcc.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

import tvlayers
from tests import ptx

from .report import text

TOLERANCE = 1e-3  # of the relative distance from plain torch's results, in float32


class Case(NamedTuple):
    model: str
    shape: tuple[int, ...]
    iterations: int


CASES = [
    Case("ROF", (56, 56), 20),
    Case("TGV", (56, 56), 20),
    Case("ROF", (256, 256), 40),
    Case("TGV", (256, 256), 40),
    Case("ROF", (48, 48, 48), 12),
]


def call(case: Case, backend: str) -> tuple[list[Tensor], list[list[ptx.Launch]]]:
    """Return the result and its gradients, and the launches of each pass."""
    f = torch.rand(1, 1, *case.shape, generator=torch.Generator().manual_seed(0)).requires_grad_()
    layer = getattr(tvlayers, case.model)(
        iterations=case.iterations, dims=len(case.shape), backend=backend, learnable=True
    )
    with ptx.running(checks=False) as forward:
        u = layer(f)
    with ptx.running(checks=False) as backward:
        gradients = torch.autograd.grad(u, [f, *layer.parameters()], f.detach())
    return [u.detach(), *gradients], [forward, backward]


def row(case: Case) -> list[str]:
    (results, passes), (expected, _) = call(case, "triton"), call(case, "torch")
    for result, plain in zip(results, expected, strict=True):
        if not (error := float((result - plain).norm() / plain.norm())) <= TOLERANCE:
            raise AssertionError(f"{case} differs from plain torch by {error:.1e}")
    instructions = [sum(x.instructions for x in each) / math.prod(case.shape) for each in passes]
    barriers = [sum(x.barriers / x.programs for x in each) for each in passes]
    return [
        f"{case.model}, {case.iterations} iterations",
        text.shape(case.shape),
        *(f"{count / case.iterations:.0f}" for count in instructions),
        *(f"{count / case.iterations:.1f}" for count in barriers),
    ]


def main() -> None:
    passes = "forward", "backward"
    counts = [f"{count} {each}" for count in ("instructions", "barriers") for each in passes]
    print(text.table(["call", "shape", *counts], [row(case) for case in CASES]))


if __name__ == "__main__":
    main()
