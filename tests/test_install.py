"""Built from git into a wheel, and installed outside the checkout, the package denoises a file."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import tvlayers
from examples.pages import ROOT

PIP = [sys.executable, "-m", "pip", "--quiet"]


def run(*command, **settings):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **settings)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.thorough
def test_the_installed_command_denoises_a_file(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "tvlayers", source / "tvlayers", ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Release"]):
        run(*git, *arguments)
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    run(*PIP, "wheel", *offline, "--wheel-dir", tmp_path, f"git+{source.as_uri()}")
    (wheel,) = tmp_path.glob(f"tvlayers-{tvlayers.__version__}-*.whl")
    run(*PIP, "install", *offline, "--no-compile", "--target", site, wheel)
    assert (site / "tvlayers/py.typed").exists()

    noisy = np.random.default_rng(0).normal(128, 20, (32, 32)).astype(np.uint8)
    Image.fromarray(noisy).save(tmp_path / "in.png")
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", "import tvlayers; print(tvlayers)", **outside)
    arguments = ["denoise", "in.png", "out.png", "--model", "rof", "--lam", "0.1"]
    run(sys.executable, site / "bin/tvlayers", *arguments, **outside)
    assert np.asarray(Image.open(tmp_path / "out.png")).std() < noisy.std() / 4
    assert {path.name for path in site.glob("tvlayers/nets/*.npz")} == {"grey.npz", "colour.npz"}
    assert (site / "tvlayers/nets/attribution.csv").exists()
