"""Draws the README's picture, and those on the models, automatic weights and pretrained nets."""

from functools import partial

import torch
from matplotlib.figure import Figure

import tvlayers
from tvlayers.nets import pretrained

from . import drawing, scenes
from .best_weights import best
from .formulas import psnr
from .pages import DOCS

MODELS = "ROF", "TV2", "TVTV2", "InfConv", "TGV", "TVStokes", "TVHs"


def overview() -> Figure:
    clean = scenes.astronaut()
    layer = tvlayers.TGV(couple_channels=True)
    noisy = scenes.noisy(clean, 0.1)
    dice = torch.rand(clean.shape[1:], generator=torch.Generator().manual_seed(0))
    known = dice < 0.25
    speckled = torch.where(known, (dice < 0.125).float(), clean)
    kernel = torch.eye(13) / 13
    blurred = torch.stack([clean.roll((shift, shift), (1, 2)) for shift in range(-6, 7)]).mean(0)
    blurred = scenes.noisy(blurred, 0.005)
    panels = {
        "noisy": noisy,
        "shaken": blurred,
        "75% missing": clean * known,
        "salt and pepper": speckled,
        "pretrained(3)(f, sigma)": pretrained(3)(noisy, 0.1),
        "layer(f, kernel=k)": layer(blurred, lam=8e-4, mu=1.6e-3, kernel=kernel),
        "layer(f, mask=m)": layer(clean * known, lam=0.01, mu=0.01, mask=known),
        'fidelity="l1"': layer.replace(fidelity="l1")(speckled, lam=1.1, mu=0.8),
    }
    return drawing.images(panels, 4)


def models() -> Figure:
    clean = scenes.shaded_ball()
    f = scenes.noisy(clean, 0.1)
    panels = {f"noisy, {psnr(f, clean):.1f} dB": f}
    for name in MODELS:
        u = best(getattr(tvlayers, name)(), f, partial(psnr, clean=clean))(f)
        panels[f"{name}, {psnr(u, clean):.1f} dB"] = u
    return drawing.images(panels, 4, clean)


def automatic_weights() -> Figure:
    clean = scenes.camera()
    f = scenes.noisy(clean, 0.1)
    panels = {"noisy": f}
    for method in ("sure", "discrepancy"):
        layer = tvlayers.tune(tvlayers.ROF(), f, method=method)
        panels[f"{method}: lam {layer.lam:.3f}, {psnr(layer(f), clean):.1f} dB"] = layer(f)
    return drawing.images(panels)


def pretrained_net() -> Figure:
    clean, sigma = scenes.camera(), 0.1
    f, net = scenes.noisy(clean, sigma)[None], pretrained()
    results = {
        "noisy": f,
        "TVTV2, tuned": tvlayers.tune(tvlayers.TVTV2(), f, sigma=sigma)(f),
        "the net": net(f, sigma),
    }
    panels = {f"{name}, {psnr(u, clean):.1f} dB": u[0] for name, u in results.items()}
    maps = net.maps(f, sigma)
    for name in ("lam", "bend_down", "bend_across"):
        panels[name] = maps[name][0] / maps[name].quantile(0.99)
    return drawing.images(panels, 3)


if __name__ == "__main__":
    for draw in (overview, models, automatic_weights, pretrained_net):
        name = draw.__name__.replace("_", "-")
        drawing.save(draw(), DOCS / "images" / f"{name}.webp")
