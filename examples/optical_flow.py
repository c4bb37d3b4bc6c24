"""TV-L¹ optical flow (Zach, Pock and Bischof 2007), from coarse to fine."""

import torch
from torch import Tensor
from torch.nn import functional as F

import tvlayers

LAYER = tvlayers.ROF(fidelity="l1", iterations=24)
LAM = 0.02  # for frames in [0, 1]


def optical_flow(
    first: Tensor, second: Tensor, lam: Tensor | float = LAM, warps: int = 2
) -> Tensor:
    """Return how far each pixel moves across and down, between grey frames (batch, 1, H, W)."""
    size = first.shape[-2:]
    if min(size) < 32:
        flow = first.new_zeros(len(first), 2, *size)
    else:
        half = [(n + 1) // 2 for n in size]
        coarse = optical_flow(resized(first, half), resized(second, half), resized(lam, half), 7)
        growth = coarse.new_tensor([size[1] / half[1], size[0] / half[0]]).view(2, 1, 1)
        flow = F.interpolate(coarse * growth, size, mode="bilinear")
    rows, columns = (torch.arange(n).to(first) for n in size)
    pixels = torch.stack(torch.meshgrid(columns, rows, indexing="xy"))
    frame = torch.cat([second, *torch.gradient(second, dim=(3, 2))], 1)
    for _ in range(warps):
        # Near the last flow, the warped frame is linear in the new one.
        grid = (pixels + flow.detach()) * (2 / pixels[:, -1:, -1:]) - 1
        warped = F.grid_sample(frame, grid.movedim(1, -1), "bilinear", "border", align_corners=True)
        slope = warped[:, 1:] * (grid.abs().amax(1, keepdim=True) <= 1)
        f = first - warped[:, :1] + (slope * flow.detach()).sum(1, keepdim=True)
        flow = LAYER(f, coefficients=slope[:, None], lam=lam, init=flow)
    return flow


def resized(x: Tensor | float, size: list[int]) -> Tensor:
    x = torch.as_tensor(x)
    return F.interpolate(x, size, mode="bilinear", antialias=True) if x.ndim == 4 else x
