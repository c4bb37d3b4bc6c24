import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage.io import imread


@pytest.mark.parametrize(
    ("model", "names"),
    [("infconv", ["cartoon", "residual", "smooth"]), ("tv-hs", ["cartoon", "residual"])],
)
def test_the_parts_add_up_to_the_input(command, noisy, model, names):
    command(f"decompose in.png parts --model {model} --format tif")
    assert sorted(os.listdir("parts")) == [f"in-{name}.tif" for name in names]
    parts = {name: tifffile.imread(f"parts/in-{name}.tif") for name in names}
    np.testing.assert_allclose(sum(parts.values()), noisy, atol=1e-3)
    assert parts["residual"].std() > 5


@pytest.mark.thorough
def test_a_jump_goes_to_the_cartoon_and_a_wave_to_the_smooth_part(command):
    jump, wave = np.repeat([-0.25, 0.25], 100), 0.3 * np.cos(np.linspace(0, 2 * np.pi, 200))
    np.save("in.npy", jump + wave + 3)
    command("decompose in.npy out.npy --model infconv --lam 0.02 --mu 0.1")
    np.testing.assert_allclose(np.load("out-cartoon.npy"), jump, atol=0.03)
    np.testing.assert_allclose(np.load("out-smooth.npy"), wave + 3, atol=0.03)


def test_signed_parts_of_a_picture_lie_around_mid_grey(command, noisy):
    command("decompose in.png out.png --model infconv")
    command("decompose in.png out.npy --model infconv")
    for name, grey in [("cartoon", 128), ("smooth", 0), ("residual", 128)]:
        expected = (np.load(f"out-{name}.npy") + grey).clip(0, 255)
        np.testing.assert_allclose(imread(f"out-{name}.png"), expected, atol=0.51)


def test_the_parts_of_a_1_bit_picture_are_grey(command, noisy):
    Image.fromarray(noisy > 128).save("bits.png")
    command("decompose bits.png out.png")
    total = imread("out-cartoon.png") + (imread("out-residual.png") - 128.0)
    np.testing.assert_allclose(total, 255 * (noisy > 128), atol=1)


def test_no_part_is_written_if_one_cannot_be(failure, noisy):
    Path("out-residual.png").touch()
    assert "out-residual.png: already exists" in failure("decompose in.png out.png")
    assert sorted(os.listdir()) == ["in.png", "out-residual.png"]
