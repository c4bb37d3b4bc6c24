"""The example on the bead, run on a small made-up one."""

import sys

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

from examples import bead
from examples.pages import ROOT


def test_the_example_sharpens_a_bead(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ball = 3000.0 * (((np.indices((10, 10, 10)) - 5) ** 2).sum(0) < 7)
    kernel = np.ones((3, 3, 3), "f4")
    kernel[0] = 0.5
    counts = np.random.default_rng(0).poisson(200 + ndimage.convolve(ball, kernel / kernel.sum()))
    for name, volume in [("data", counts), ("kernel", kernel)]:
        tifffile.imwrite(f"{name}.tif", volume.astype("f4"), photometric="minisblack")
    monkeypatch.setattr(sys, "argv", ["", "."])
    bead.main()
    assert (tifffile.imread("bead.tif") - ball).std() < 0.5 * (counts - ball).std()
    assert np.array(Image.open("bead.webp")).std() > 30


def test_the_manual_shows_the_command_that_the_example_runs():
    page = (ROOT / "docs/gallery/bead.md").read_text(encoding="utf-8")
    assert bead.OPTIONS in " ".join(page.replace("\\", "").split())
