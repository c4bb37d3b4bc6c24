"""Draws the pictures of the tutorial and the gallery with their own code, and cuts thumbnails."""

import argparse
import base64
import io
import json
from pathlib import Path
from typing import Any
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from scipy import ndimage

from tvlayers._cli.files.atomic import replacing

from . import drawing
from .pages import DOCS, NOTEBOOKS, code_blocks, pictures

SIDE, GAP = 160, 4  # of a thumbnail's two halves, in pixels

# Each thumbnail's picture, and which two of its panels it shows. A notebook's go by their number.
THUMBNAILS = {
    "photograph": ("gallery-photograph", 0, 1),
    "microscope-stack": ("gallery-microscope-stack", 0, 1),
    "signals": ("gallery-signals", 0, 1),
    "guided": ("guided", 1, 3),
    "bead": ("bead", 0, 1),
    "sparse-matrix": ("gallery-sparse-matrix", 0, 1),
    "tooth": ("tooth", 0, 1),
    "brain": ("brain", 0, 2),
    "wavelets": ("gallery-wavelets", 0, 1),
    "graph": ("gallery-graph", 0, 1),
    "filters": ("filters", 0, 3),
    "refiner": ("gallery-refiner", 1, 2),
    "completion": ("completion", 0, 2),
    "segmentation": ("segmentation", 0, 1),
    "flow": ("flow", 0, 2),
    "weight-maps": ("training-maps", 0, 3),
    "published": ("published-affine", 0, 1),
    "models": ("1-models-and-staircasing#0", 0, 2),
    "cartoon": ("2-cartoon-and-texture#2", 0, 1),
    "deblurring": ("3-deblurring-and-inpainting#0", 0, 2),
    "learning": ("4-learning-weights-and-maps#1", 0, 2),
    "feature-maps": ("5-a-layer-inside-a-net#0", 0, 3),
    "mri": ("6-mri-and-ct#0", 0, 2),
    "dense": ("7-depth-segmentation-and-flow#0", 0, 3),
}


def run(page: Path) -> tuple[dict[str, Any], list[Figure]]:
    """Run a page's examples. Return the variables that they leave, and the figures they show."""
    namespace: dict[str, Any] = {"__name__": f"manual_{page.stem}"}
    figures: list[Figure] = []

    def keep() -> None:
        figures.append(plt.gcf())
        plt.close()

    plt.switch_backend("agg")
    with patch.object(plt, "show", keep):
        for block in code_blocks(page):
            exec(compile(block, str(page), "exec"), namespace)
    return namespace, figures


def thumbnail(source: str, *chosen: int) -> Image.Image:
    found = panels(_picture(source))
    pair = Image.new("RGB", (2 * SIDE + GAP, SIDE), "white")
    for place, index in enumerate(chosen):
        pair.paste(ImageOps.fit(found[index], (SIDE, SIDE)), (place * (SIDE + GAP), 0))
    return pair


def panels(picture: Image.Image) -> list[Image.Image]:
    """Return the large blocks that a white ground separates, in the order of reading."""
    ink = np.asarray(picture).min(-1) < 235
    solid = ndimage.binary_opening(ndimage.binary_fill_holes(ink), np.ones((15, 15)))
    boxes = [
        (columns.start, rows.start, columns.stop, rows.stop)
        for rows, columns in ndimage.find_objects(ndimage.label(solid)[0])
        if min(rows.stop - rows.start, columns.stop - columns.start) > SIDE / 2
    ]
    return [picture.crop(box) for box in sorted(boxes, key=lambda b: (b[1] // (SIDE // 2), b[0]))]


def _picture(source: str) -> Image.Image:
    name, _, number = source.partition("#")
    if not number:
        return Image.open(DOCS / "images" / f"{name}.webp").convert("RGB")
    cells = json.loads((NOTEBOOKS / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    outputs = (output.get("data", {}) for cell in cells for output in cell.get("outputs", ()))
    stored = [data["image/jpeg"] for data in outputs if "image/jpeg" in data]
    return Image.open(io.BytesIO(base64.b64decode("".join(stored[int(number)]))))


def main() -> None:
    everything = [DOCS / "tutorial.md", DOCS / "pretrained.md", *sorted(DOCS.glob("gallery/*.md"))]
    parser = argparse.ArgumentParser("python -m examples.gallery", description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=everything)
    for page in parser.parse_args().pages:
        torch.manual_seed(0)
        if figures := run(page)[1]:
            for figure, path in zip(figures, pictures(page), strict=True):
                drawing.save(figure, path)
    folder = DOCS / "images" / "thumbnails"
    folder.mkdir(exist_ok=True)
    for name, (source, *chosen) in THUMBNAILS.items():
        with replacing(folder / f"{name}.webp", overwrite=True) as stream:
            thumbnail(source, *chosen).save(stream, "webp", quality=80)


if __name__ == "__main__":
    main()
