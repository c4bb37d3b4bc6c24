"""Denoises a depth map with directions from a photograph of the same scene."""

import torch
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor

import tvlayers
from tvlayers.functional import direction_from

from . import drawing, scenes
from .best_weights import best
from .formulas import psnr
from .pages import DOCS


def motorcycle() -> tuple[Tensor, Tensor, Tensor]:
    """A photograph, its disparity in [0, 1], and where that was measured (Middlebury 2014)."""
    left, _, disparity = data.stereo_motorcycle()
    crop = slice(40, 280), slice(330, 630)
    depth = torch.from_numpy(disparity[crop])
    known = depth.isfinite()
    depth = (depth - depth[known].min()) / (depth[known].max() - depth[known].min())
    return torch.from_numpy(left[crop]).movedim(-1, 0) / 255, depth.where(known, 0), known


def guided() -> Figure:
    photograph, depth, known = motorcycle()
    f = scenes.noisy(depth, 0.15)[None]

    def score(u: Tensor) -> float:
        return psnr(u[0, known], depth[known])

    panels = {"guide": photograph, f"noisy depth, {score(f):.1f} dB": f[0] * known}
    calls: dict[str, dict] = {
        "ROF": {},
        "with direction": {"direction": direction_from(photograph)},
    }
    for name, call in calls.items():
        u = best(tvlayers.ROF(0.2), f, score, mask=known, **call)(f, mask=known, **call)
        panels[f"{name}, {score(u):.1f} dB"] = u[0]
    return drawing.images(panels)


if __name__ == "__main__":
    drawing.save(guided(), DOCS / "images" / "guided.webp")
