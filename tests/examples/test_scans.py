"""The scripts for real scans, on small simulated files of the same formats."""

import re
import sys

import h5py
import numpy as np
import pytest
import torch
from PIL import Image
from skimage.transform import radon

from examples import brain, preconditioners, tooth


def discs(size):
    rows, columns = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    return 1.0 * (np.hypot(rows, columns) < 0.6) - 0.5 * (np.hypot(rows - 0.2, columns) < 0.25)


def test_the_tooth_s_script_finds_the_axis_and_beats_filtered_back_projection(tmp_path):
    angles = np.arange(0.0, 180, 5)
    sinogram = radon(discs(32) / 20, angles)
    counts = 100 + 900 * np.exp(-np.roll(sinogram, 2, 0)).T[:, None]
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, angles
        file["exchange/data_white"] = np.full((2, 1, 32), 1000)
        file["exchange/data_dark"] = np.full((2, 1, 32), 100)
    found, angles = tooth.read(tmp_path / "scan.h5", binning=1)
    np.testing.assert_allclose(found, sinogram, atol=0.02)
    titles = [panel.get_title() for panel in tooth.reconstructions(found, angles, 6, 0.003).axes]
    filtered, ours = map(float, re.findall(r"(\S+)% off", " ".join(titles)))
    assert ours < filtered / 2


@pytest.mark.thorough
def test_the_brain_s_script_beats_the_adjoint(tmp_path, monkeypatch):
    image, ramp = discs(32), np.linspace(0, np.pi / 2, 32)
    coils = np.stack([image * np.cos(ramp), 1j * image * np.sin(ramp)])
    sampled = torch.rand(32, 32).numpy() < 0.5
    sampled[6:26, 6:26] = True
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils, (1, 2))), (1, 2))
    np.save(tmp_path / "k.npy", sampled * kspace)
    shown, draw = {}, brain.drawing.images
    monkeypatch.setattr(brain.drawing, "images", lambda x: shown.update(x) or draw(x))
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "k.npy"), str(tmp_path / "a.webp")])
    brain.main()
    adjoint, *ours = (np.linalg.norm(u.numpy() - image) for u in shown.values())
    assert max(ours) < adjoint / 2
    assert Image.open(tmp_path / "a.webp").width > 500


@pytest.mark.thorough
def test_density_compensation_speeds_radial_mri_up(monkeypatch):
    monkeypatch.setattr(preconditioners, "COUNTS", [20])
    found = preconditioners.relative_errors(preconditioners.radial_mri(64), reference=150)
    assert found["with"][0] < 0.75 * found["without"][0]
