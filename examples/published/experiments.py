"""One function per experiment. Each returns the rows of its table, and a picture."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from scipy import ndimage
from skimage.metrics import structural_similarity
from torch import Tensor

from tvlayers import ROF, TGV, TV2, TVTV2, InfConv, TVHs, TVStokes

from .. import drawing, scenes
from ..best_weights import best
from ..formulas import gaussian_kernel, psnr

Row = dict[str, Any]
Result = tuple[list[Row], Figure]

SIGMA = math.sqrt(0.005)  # Papafitsoros and Schönlieb's noise
FINAL = 2000  # iterations behind each reported figure; searches run fewer


def ssim(image: Tensor, clean: Tensor) -> float:
    """With the settings of Wang et al."""
    settings = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    return float(structural_similarity(image.numpy(), clean.numpy(), **settings))


def _described(layer: Any) -> Row:
    weights = {name: float(f"{getattr(layer, name):.3g}") for name in layer.weight_names}
    return {"model": type(layer).__name__, "weights": weights}


def _by_ssim(
    clean: Tensor, f: Tensor, published: float, layers: Mapping[Any, float], **call: Tensor
) -> tuple[list[Row], dict[str, Tensor]]:
    rows: list[Row] = [{"model": "input", "published SSIM": published, "our SSIM": ssim(f, clean)}]
    panels = {"input": f}
    for start, theirs in layers.items():
        layer = best(start, f, partial(ssim, clean=clean), **call).replace(iterations=FINAL)
        u = panels[type(layer).__name__] = layer(f, **call)
        rows.append(_described(layer) | {"published SSIM": theirs, "our SSIM": ssim(u, clean)})
    return rows, panels


def affine() -> Result:
    clean = scenes.piecewise_affine()
    layers = {
        ROF(0.12): 0.8979,
        TV2(0.07): 0.8988,
        InfConv(0.1, 0.3): 0.9053,
        TVTV2(0.06, 0.03): 0.9081,
        TGV(0.1, 0.3, iterations=600): 0.9249,
    }
    rows, panels = _by_ssim(clean, scenes.noisy(clean, SIGMA), 0.3261, layers)
    return rows, drawing.images(panels, 3, clean)


def natural() -> Result:
    clean = scenes.camera()
    layers = {ROF(0.05): 0.8168, TV2(0.05): 0.8171, TVTV2(0.017, 0.017): 0.8319}
    rows, panels = _by_ssim(clean, scenes.noisy(clean, SIGMA), 0.4436, layers)
    return rows, drawing.images(panels)


def blur() -> Result:
    clean, kernel = scenes.piecewise_affine(), gaussian_kernel(2.0, radius=5)
    f = scenes.noisy(torch.from_numpy(ndimage.convolve(clean, kernel, mode="wrap")), 0.01)
    layers = {
        TV2(0.0012): 0.9199,
        InfConv(0.004, 0.02, iterations=150): 0.9466,
        ROF(0.006): 0.9680,
        TVTV2(0.004, 0.0001): 0.9739,
        TGV(0.004, 0.02): 0.9806,
    }
    rows, panels = _by_ssim(clean, f, 0.8003, layers, kernel=kernel)
    return rows, drawing.images(panels, 3, clean)


def iterations() -> Result:
    """At the paper's weights where it gives them."""
    f = scenes.noisy(scenes.piecewise_affine(), SIGMA)
    layers = {
        ROF(0.12): 136,
        TV2(0.07): 107,
        TVTV2(0.06, 0.03): 86,
        InfConv(0.12, 0.24): 58,
        TGV(0.12, 0.24): 1297,
    }
    rows, figure = [], Figure((5.5, 3), layout="constrained")
    axes = figure.subplots()
    for layer, theirs in layers.items():
        exact = layer.replace(iterations=3 * FINAL)(f)
        row = _described(layer) | {"published": theirs}
        row["ours, default solver"] = _needed(layer, f, exact)
        if not isinstance(layer, TGV):
            row["ours, ADMM"] = _needed(layer.replace(solver="admm"), f, exact)
        rows.append(row)
        counts = [2**power for power in range(2, 9)]
        axes.loglog(counts, [_error(layer, f, exact, n) for n in counts], label=row["model"])
    axes.axhline(1e-3, color="0.7", zorder=0)
    axes.set(xlabel="iterations of the default solver", ylabel="relative error")
    axes.legend()
    return rows, figure


def _error(layer: Any, f: Tensor, exact: Tensor, count: int) -> float:
    return float((layer.replace(iterations=count)(f) - exact).norm() / exact.norm())


def _needed(layer: Any, f: Tensor, exact: Tensor) -> int:
    def enough(count: int) -> bool:
        return _error(layer, f, exact, count) <= 1e-3

    most = next(2**power for power in range(1, 13) if enough(2**power))
    return bisect_left(range(most), True, most // 2, key=enough)


def stripe() -> Result:
    clean = torch.zeros(64, 96)
    clean[26:38] = 1
    rows: list[Row] = []
    panels = {}
    for gap in (8, 16, 24, 32):
        known = torch.ones_like(clean)
        known[:, 48 - gap // 2 : 48 + gap // 2] = 0
        panels[f"gap of {gap}"] = torch.where(known > 0, clean, 0.5)
        rows.append({"gap": gap})
        for model in (ROF, TV2):
            u = model(0.01, iterations=10 * FINAL)(clean * known, mask=known)
            panels[f"{model.__name__}, gap of {gap}"] = u
            rows[-1][model.__name__] = round(float(u[31:33, 47:49].mean()), 2) + 0.0
    titles = list(panels)
    return rows, drawing.images({t: panels[t] for row in range(3) for t in titles[row::3]}, 4)


def _slope(image: Tensor) -> Tensor:
    return image.diff(dim=0)[:, :-1].hypot(image.diff(dim=1)[:-1])


def _staircase(clean: Tensor, f: Tensor, layers: Mapping[str, Any]) -> Result:
    slope = _slope(clean)
    shaded, edge = (slope > 0.002) & (slope < 0.05), slope >= 0.05
    rows, panels = [], {"input": f}
    for name, layer in layers.items():
        u = panels[name] = layer(f)
        flat = (_slope(u) < slope / 4)[shaded].float().mean().item()
        row = {"PSNR": round(psnr(u, clean), 2), "flattened, %": round(100 * flat, 1)}
        if edge.any():
            row["edge height, %"] = round(100 * float(_slope(u)[edge].sum() / slope[edge].sum()), 1)
        rows.append(_described(layer) | {"model": name} | row)
    return rows, drawing.images(panels, clean=clean)


def ramps() -> Result:
    clean = scenes.ramps()
    f, score = scenes.noisy(clean, 0.08), partial(psnr, clean=clean)
    starts = {"ROF": ROF(0.1, iterations=200), "TV2": TV2(0.2, iterations=600)}
    layers = {
        name: best(start, f, score).replace(iterations=FINAL) for name, start in starts.items()
    }
    return _staircase(clean, f, layers)


def shading() -> Result:
    """With Elo's noise and weights. His ε = 1e-11 stands under the root, so it is our eps²."""
    clean, his = scenes.shaded_ball().double(), {"lam": 0.17, "mu": 0.0835, "eps": 1e-11**0.5}
    f, long = scenes.noisy(clean, 14 / 255), {"solver": "multigrid", "iterations": FINAL}
    stokes = TVStokes(**his, **long)  # type: ignore[arg-type]
    layers = {
        "ROF": best(ROF(0.06), f, partial(psnr, clean=clean)).replace(**long),
        "TVStokes as Elo": stokes,
        "stopped early": stokes.replace(solver="chambolle", iterations=100),
        "eps 0.01": stokes.replace(eps=0.01),
        "six times mu": stokes.replace(mu=0.5),
    }
    return _staircase(clean, f, layers)


def signal() -> Result:
    box, ramp = scenes.box_and_ramp()
    f = scenes.noisy(box + ramp, 0.02)
    layer = best(InfConv(0.05, 1.0, dims=1, iterations=FINAL), f, partial(psnr, clean=box + ramp))
    parts = layer.replace(iterations=10 * FINAL).solve(f)
    jumps = box.diff() != 0

    def share(part: Tensor, truth: Tensor, where: Tensor) -> float:
        rise = (part.diff() * truth.diff().sign())[where].sum()
        return round(100 * float(rise / truth.diff()[where].abs().sum()), 1)

    row = _described(layer) | {
        "jumps in the cartoon, %": share(parts.cartoon, box, jumps),
        "ramps in the smooth part, %": share(parts.smooth, ramp, ~jumps),
        "mean of the residual": float(parts.residual.mean()),
    }
    panels = {
        "input": (f, box + ramp),
        "cartoon": (parts.cartoon, box - box.mean()),
        "smooth": (parts.smooth, ramp + box.mean()),
        "residual": (parts.residual, 0 * f),
    }
    return [row], drawing.curves(panels)


def sobolev() -> Result:
    clean = scenes.piecewise_constant()
    f = scenes.noisy(clean, 30 / 255)
    model = partial(TVHs, scale=math.sqrt(len(clean)) / (2 * math.pi), iterations=200)
    layers = {
        "ROF": (ROF(0.1, iterations=200), 0.05262),
        "s = 0.5": (model(0.04, 0.5), 0.04953),
        "s = 1": (model(0.02, 1.0), 0.04959),
        "s = 2": (model(0.005, 2.0), 0.05290),
        "s = 1, homogeneous": (model(0.03, 1.0, homogeneous=True), 0.04978),
    }

    def rmse(u: Tensor) -> float:
        """As the paper defines it: the root of the sum, over the count, in grey levels."""
        return 255 * float((u - clean).norm()) / clean.numel()

    rows: list[Row] = [{"model": "input", "published RMSE": 0.22458, "our RMSE": rmse(f)}]
    panels = {"input": f}
    for name, (start, theirs) in layers.items():
        layer = best(start, f, partial(psnr, clean=clean)).replace(iterations=FINAL)
        u = panels[name] = layer(f)
        rows.append(
            _described(layer) | {"model": name, "published RMSE": theirs, "our RMSE": rmse(u)}
        )
    return rows, drawing.images(panels)


EXPERIMENTS = {
    each.__name__: each
    for each in (affine, natural, blur, iterations, stripe, ramps, signal, shading, sobolev)
}
