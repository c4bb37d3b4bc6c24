import re
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image
from skimage import data

from tvlayers._cli import main
from tvlayers._cli.files import lazy, raw


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def lam(self):
        """The weight that the command says it has used."""
        return float(re.search(r"--lam (\S+)", self.out)[1])


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Run `tvlayers LINE *WORDS` in this process, inside an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *words, status=0):
        try:
            found = main([*line.split(), *words])
        except SystemExit as stop:
            found = stop.code
        outcome = Outcome(found, *capfd.readouterr())
        assert found == status, outcome
        return outcome

    return run


@pytest.fixture
def failure(command):
    """The one line that a failing command prints."""

    def run(line, *words):
        (message,) = command(line, *words, status=1).err.splitlines()
        assert message.startswith("tvlayers: error: ")
        return message

    return run


@pytest.fixture
def as_if_large(monkeypatch):
    """Once it is called, even tiny arrays are lazy, and lie in temporary files."""

    def shrink(block=97, buffer=256):
        monkeypatch.setattr(lazy, "BLOCK", block)
        monkeypatch.setattr(raw, "BUFFER", buffer)

    return shrink


@pytest.fixture(scope="session")
def clean():
    return data.camera()[80:240:2, 170:362:2] / 255


@pytest.fixture
def noisy(clean, tmp_path):
    """The 8-bit pixels of in.png."""
    values = clean + np.random.default_rng(0).normal(0, 0.06, clean.shape)
    pixels = np.rint(values.clip(0, 1) * 255).astype("u1")
    Image.fromarray(pixels).save(tmp_path / "in.png")
    return pixels
