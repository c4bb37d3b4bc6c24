"""Rows of images and of curves, saved small."""

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from tvlayers._cli.files.atomic import replacing


def images(panels: Mapping[str, Tensor], columns: int = 0, clean: Tensor | None = None) -> Figure:
    """With `clean`, each image stands over the profile of one of its rows."""
    columns = columns or len(panels)
    rows = math.ceil(len(panels) / columns)
    height, width = next(iter(panels.values())).shape[-2:]
    side = min(9.6 / columns, 2.6)
    heights = [side * height / width, *([] if clean is None else [0.9])]
    figure = Figure((side * columns, rows * (sum(heights) + 0.25)), layout="constrained")
    axes = figure.subplots(
        rows * len(heights), columns, squeeze=False, height_ratios=heights * rows
    )
    for panel in axes.flat:
        panel.axis("off")
    for index, (title, image) in enumerate(panels.items()):
        row, column = divmod(index, columns)
        panel, shown = axes[row * len(heights), column], image.detach().clamp(0, 1)
        panel.imshow(shown.movedim(0, -1) if image.ndim == 3 else shown, "gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=10)
        if clean is not None:
            profile, line = axes[2 * row + 1, column], height // 3
            profile.plot(clean[line], color="0.7", linewidth=1)
            profile.plot(image[line], color="C3", linewidth=1)
            profile.set(xlim=(0, width), ylim=(0, 1))
    return figure


def curves(panels: Mapping[str, tuple[Tensor, Tensor]]) -> Figure:
    """Each result over its truth."""
    figure = Figure((9.6, 2), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True)
    for panel, (title, (result, truth)) in zip(axes, panels.items(), strict=True):
        panel.plot(truth, color="0.7", linewidth=2.5)
        panel.plot(result, color="C3", linewidth=0.8)
        panel.set_title(title, fontsize=10)
    return figure


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, overwrite=True) as stream:
        figure.savefig(stream, format=path.suffix[1:], dpi=110, pil_kwargs={"quality": 88})
