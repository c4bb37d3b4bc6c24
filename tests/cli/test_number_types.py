"""`--dtype`, and what is said when a result does not fit."""

import re

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage.io import imread


@pytest.mark.thorough
@pytest.mark.parametrize("peak", [1500, 9000])  # below zero, and above 65535 too
def test_clipping_is_stated_with_its_amount_and_its_cures_work(command, peak):
    spots = np.exp(-((np.arange(24) % 12 - 6) ** 2) / 4.5)
    counts = np.random.default_rng(0).poisson(5 + peak * np.outer(spots, spots)).astype("u2")
    tifffile.imwrite("in.tif", counts)
    line = "deblur in.tif out.tif --gaussian 1.5 --lam 1e-6 --overwrite --quiet"
    (said,) = command(line).err.splitlines()
    clipped = tifffile.imread("out.tif")
    wider, bounded = re.findall(r"--\w+ \S+", said)
    assert command(f"{line} {wider}").err == ""
    whole = tifffile.imread("out.tif").astype(float)
    count, change = re.search(r"(\d+) value.* the sum by (\S+)%", said).groups()
    assert int(count) == (np.abs(whole - clipped) > 0.5).sum()
    assert float(change) == pytest.approx(100 * (clipped.sum() / whole.sum() - 1), rel=0.05)
    assert whole.sum() == pytest.approx(counts.sum(), rel=0.03)
    assert command(f"{line} {bounded}").err == ""


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("denoise in.npy out.npy --lam 0 --dtype uint8", "1 value(s), 25% of all"),
        ("denoise in.npy out.npy --lam 0 --dtype float16", "by up to 4,496"),
        ("inpaint in.npy out.npy --nan --dtype int16", "the range -32768 to 32767"),
        ("decompose in.npy out.npy --lam 1 --dtype uint8", "of the cartoon part"),
    ],
)
def test_even_one_clipped_value_is_named(command, line, words):
    np.save("in.npy", np.array([0, 100, 200, 70_000], "i4"))
    assert words in command(line).err


def test_values_are_not_rescaled_but_alpha_is(command, failure, noisy):
    Image.fromarray(np.dstack([noisy, noisy[::-1]])).save("alpha.png")
    command("denoise alpha.png out.tif --lam 0 --dtype uint16")
    expected = np.dstack([noisy, 257 * noisy[::-1].astype("u2")])
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected, strict=True)
    assert "PNG cannot hold float32" in failure("denoise in.png out.png --dtype float32")
    np.save("in.npy", noisy / 255)
    assert "does not rescale" in command("denoise in.npy a.png --lam 0 --dtype uint8").err
    np.save("in.npy", noisy + 0.3)
    assert command("denoise in.npy b.png --lam 0 --dtype uint8").err == ""
    np.testing.assert_array_equal(imread("b.png"), noisy)


@pytest.mark.parametrize(
    ("flavour", "dtype", "kept"),
    [
        ({"ome": True}, "int32", True),
        ({"ome": True}, "int64", False),
        ({"imagej": True}, "float32", True),
        ({"imagej": True}, "int32", False),
        ({"bitspersample": 12}, "uint16", True),
        ({"tile": (16, 16), "compression": "lzw", "predictor": True}, "float64", True),
    ],
)
def test_a_tiff_describes_its_new_type(command, flavour, dtype, kept):
    stack = np.random.default_rng(0).integers(0, 4096, (2, 5, 6), "u2")
    tifffile.imwrite("in.tif", stack, metadata={"axes": "ZYX"}, **flavour)
    said = command(f"denoise in.tif out.tif --lam 0 --background -1000 --dtype {dtype}").err
    assert ("dropped" not in said) == kept
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        np.testing.assert_array_equal(after.asarray(), (stack + 1000).astype(dtype), strict=True)
        assert (after.series[0].kind == before.series[0].kind) == kept
        assert after.pages[0].tile == before.pages[0].tile
