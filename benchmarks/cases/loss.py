"""Total variation as a loss, with its gradient, beside kornia's."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from tvlayers.functional import total_variation

from ..bench import Bench, Row


def run(bench: Bench) -> Iterator[Row]:
    from kornia.losses import total_variation as of_kornia

    side = bench.pick(256, 16)
    u = torch.rand(16, 3, side, side, generator=torch.Generator().manual_seed(0))
    u = u.to(bench.device).requires_grad_()

    def seconds(loss: Callable[[Tensor], Tensor]) -> float:
        return bench.seconds(lambda: torch.autograd.grad(loss(u).sum(), u), budget=2.0)

    for norm in ("anisotropic", "isotropic"):
        ours = seconds(partial(total_variation, norm=norm))
        yield {"norm": norm, "shape": list(u.shape), "ours": ours, "kornia": seconds(of_kornia)}
