"""A file that is read, solved and written in parts gives what it gives in one piece."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter

from tvlayers._cli import pieces, sample
from tvlayers._tuning.trial import Trial

RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(0, 4000, (3, 2, 20, 35), "u2")
COLOURS = RANDOM.integers(0, 256, (2, 20, 35, 4), "u1")
NO_DATA = {"extratags": [(42113, "s", 0, "7", True)]}
TIFFS = {
    "ImageJ": (STACK, {"imagej": True, "metadata": {"axes": "ZCYX"}}),
    "ImageJ with one header": (STACK[:, 0], {"imagej": True, "truncate": True}),
    "OME": (STACK, {"ome": True, "metadata": {"axes": "CZYX"}, "compression": "zlib"}),
    "BigTIFF": (STACK, {"bigtiff": True, "byteorder": ">"}),
    "strips": (STACK, {"compression": "lzw", "predictor": True, "rowsperstrip": 7}),
    "floats": (STACK.astype("f4"), {"compression": "zstd", "predictor": True, "byteorder": ">"}),
    "tiles": (STACK, {"tile": (16, 16)}),
    "one column": (
        STACK[0, 0, :, :1],
        {"tile": (16, 16), "compression": "zlib", "predictor": True},
    ),
    "a last axis of one": (STACK[:, 0, ..., None], {"compression": "zlib"}),
    "pages of one column": (STACK[:, 0, :, :1], {"compression": "zlib", "metadata": None}),
    "tiles in depth": (STACK[:, 0], {"tile": (2, 16, 16), "volumetric": True}),
    "alpha": (COLOURS, {"photometric": "rgb", "extrasamples": ["unassalpha"], "tile": (16, 32)}),
    "planar": (STACK, {"planarconfig": "separate", "tile": (16, 16), "compression": "zlib"}),
    "palette": (COLOURS[..., 0], {"colormap": RANDOM.integers(0, 2**16, (3, 256), "u2")}),
    "inverted": (COLOURS[..., 0], {"photometric": "miniswhite"}),
    "1 bit": (STACK[0] > 2000, {}),
    "no-data": (STACK // 400, NO_DATA),
}


@pytest.fixture
def both_ways(command, as_if_large, monkeypatch):
    """Run a line whose OUT is {}, whole and in parts. Check that it says the same."""

    def run(line):
        whole = command(line.format("whole"))
        as_if_large()
        monkeypatch.setattr(pieces, "VALUES_AT_ONCE", 1500)
        parts = command(line.format("parts"))
        for one, other in zip(whole[1:], parts[1:], strict=True):
            said = [re.findall(r"^(?:in\.|tvlayers).*", text, re.M) for text in (one, other)]
            assert said[0] == [text.replace("parts", "whole") for text in said[1]]

    return run


@pytest.mark.parametrize("name", TIFFS)
def test_a_tiff_of_any_layout(command, both_ways, name):
    array, options = TIFFS[name]
    plain = {} if name in ("palette", "ImageJ", "1 bit") else {"photometric": "minisblack"}
    tifffile.imwrite("in.tif", array, **plain | options)
    both_ways("denoise in.tif {}.tif --lam 0.01 --iterations 4")
    assert Path("parts.tif").read_bytes() == Path("whole.tif").read_bytes()
    if name != "palette":
        command("denoise in.tif same.tif --lam 0")
        np.testing.assert_array_equal(tifffile.imread("same.tif"), array)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["<u2", ">f4"])
def test_an_array_of_any_order(command, as_if_large, order, dtype):
    line = "denoise {} --lam 90 --range 1 --iterations 4 --channel-axis 1"
    np.save("plain.npy", STACK.astype(dtype[1:]))
    command(line.format("plain.npy expected.npy"))
    np.save("in.npy", STACK.astype(dtype, order))
    as_if_large()
    command(line.format("in.npy in.npy --overwrite"))
    expected = np.load("expected.npy").astype(dtype)
    np.testing.assert_array_equal(np.load("in.npy"), expected, strict=True)


@pytest.mark.usual(3)
@pytest.mark.parametrize(
    "line",
    [
        "denoise in.npy {}.npy --lam 3 --mask mask.png --background dark.npy --dtype float64",
        "denoise in.npy {}.npy --couple-channels",
        "denoise in.npy {}.npy --fidelity poisson --bounds 2,90",
        "denoise in.npy {}.npy --model tv-hs --lam 3",
        "denoise in.npy {}.npy --model learned",
        "deblur in.npy {}.npy --gaussian 1 --lam 0.5",
        "inpaint in.npy {}.npy --mask mask.png",
        "decompose in.npy {}.npy --model infconv --lam 3",
    ],
)
def test_every_command_on_data_with_gaps(both_ways, clean, line):
    scene = np.dstack([100 * clean**2, 10 * clean])[:40, :48] + 1
    counts = np.random.default_rng(0).poisson([scene, scene[::-1]]).astype("f4")
    counts[0, 5:9, 20:30], counts[1, 30, :9] = np.nan, 1e30
    np.save("in.npy", counts)
    np.save("dark.npy", scene / 9)
    Image.fromarray(np.pad(np.ones((3, 4), bool), [(20, 17), (30, 14)])).save("mask.png")
    both_ways(f"{line} --iterations 8")
    for whole in Path().glob("whole*"):
        parts = np.load(whole.name.replace("whole", "parts"))
        np.testing.assert_allclose(parts, np.load(whole), rtol=1e-5, atol=1e-3)


def test_a_picture_that_is_decoded_whole_and_clipped(both_ways):
    Image.fromarray(COLOURS[0]).save("in.png")
    both_ways("denoise in.png {}.png --lam 0.01 --iterations 4 --background 99")
    assert Path("parts.png").read_bytes() == Path("whole.png").read_bytes()


def test_a_sample_gives_about_the_weight_of_the_whole_where_most_is_blank(
    command, clean, monkeypatch
):
    stack = np.full((200, *clean.shape), np.nan, "f4")
    stack[90:99] = clean + np.random.default_rng(0).normal(0, 0.06, (9, *clean.shape))
    np.save("in.npy", stack)
    np.save("known.npy", stack[90:99])
    expected = command("denoise known.npy whole.npy --iterations 20").lam
    monkeypatch.setattr(sample, "_MOST_VALUES", 8 * clean.size)
    found = command("denoise in.npy out.npy --iterations 20").lam
    assert found == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("dims", "count"), [(2, "--iterations 50"), pytest.param(3, "", marks=pytest.mark.thorough)]
)
def test_a_stacks_blur_is_tuned_on_a_crop_that_has_detail(command, monkeypatch, dims, count):
    scene = np.zeros((32, 64, 64), "f4")
    scene[20:30, 40:60, 36:50] = 1
    blurred = gaussian_filter(scene, (dims - 2, 1, 1), mode="nearest")
    np.save("in.npy", blurred + np.random.default_rng(0).normal(0, 0.02, scene.shape).astype("f4"))
    solved, predicted = [], Trial._predicted
    monkeypatch.setattr(Trial, "_predicted", lambda *x: solved.append(x[:2]) or predicted(*x))
    command(f"deblur in.npy out.npy --gaussian 1 --dims {dims} {count}")
    for trial, f in solved:
        assert f.numel() <= scene.size / 2
        assert f.max() > 2  # the noise alone is 0.1 in a trial
        assert trial._layer.options.iterations <= 1000
    assert np.std(np.load("out.npy") - scene) < np.std(blurred - scene) / 2
