import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import binary_dilation, gaussian_filter
from skimage import data
from skimage.io import imread
from skimage.metrics import peak_signal_noise_ratio as psnr

from tvlayers._cli import learned
from tvlayers.nets import pretrained


def test_it_estimates_the_noise_and_beats_the_default_model(command, noisy, clean):
    said = command("denoise in.png net.png --model learned").out
    assert float(re.search(r"estimated --sigma ([\d.]+)", said)[1]) == pytest.approx(0.06, 0.1)
    command("denoise in.png rof.png")
    assert psnr(clean, imread("net.png") / 255) > psnr(clean, imread("rof.png") / 255) + 0.5


def test_it_follows_noise_that_grows_with_the_signal(command):
    clean = 60 * (data.camera()[60:188, 170:298] / 255) ** 2
    counts = np.random.default_rng(0).poisson(clean).astype("f4")
    np.save("in.npy", counts)
    assert "dark to bright" in command("denoise in.npy out.npy --model learned").out
    one_level = pretrained()(torch.from_numpy(counts)[None], float((counts - clean).std()))
    assert np.std(np.load("out.npy") - clean) < 0.9 * np.std(one_level.numpy() - clean)


def test_small_bright_spots_get_the_noise_of_their_own_brightness(command, monkeypatch):
    clean = np.full((128, 128), 4.0)
    clean[:, :64] += np.linspace(0, 100, 128)[:, None]  # shows the noise at every brightness
    spots = np.zeros((128, 128), bool)
    spots[8::16, 72::16] = True
    clean[binary_dilation(spots)] = 100
    counts = np.random.default_rng(0).poisson(clean).astype("f4")
    np.save("in.npy", counts)
    told, in_tiles = [], learned._in_tiles
    monkeypatch.setattr(learned, "_in_tiles", lambda *x: told.append(x[2]) or in_tiles(*x))
    command("denoise in.npy out.npy --model learned")
    # The spots are as bright as the ramp's end, so they have its noise.
    first, last = (x.squeeze()[spots].mean() / x.squeeze()[116:124, 8:56].mean() for x in told)
    assert first < 0.6
    assert float(last) == pytest.approx(1, abs=0.1)
    assert np.load("out.npy").mean() == pytest.approx(counts.mean(), rel=1e-5)


@pytest.mark.parametrize(("channels", "together"), [(3, 3), (2, 1)])
def test_tiles_give_what_the_net_gives_on_the_whole(channels, together, command, monkeypatch):
    monkeypatch.setattr(learned, "TILE", 80)
    pixels = data.astronaut()[60:90, 100:290, :channels].astype("f4")
    pixels += np.random.default_rng(0).normal(0, 20, pixels.shape)
    np.save("in.npy", pixels)
    command("denoise in.npy out.npy --model learned --sigma 20 --iterations 8")
    net = pretrained(together)
    net.layer = net.layer.replace(iterations=8)
    whole = net(torch.from_numpy(pixels).movedim(-1, 0).unflatten(0, (-1, together)), 20)
    np.testing.assert_allclose(np.load("out.npy"), whole.flatten(0, 1).movedim(0, -1), atol=0.05)


def test_gaps_stay_and_do_not_spread(command, noisy, clean):
    pixels = noisy.astype("f4") / 255
    pixels[20:30, 40:50] = np.nan
    np.save("in.npy", pixels)
    command("denoise in.npy out.npy --model learned --tol 1e-3")
    result = np.load("out.npy")
    assert np.array_equal(np.isnan(result), np.isnan(pixels))
    assert np.nanstd(result - clean) < 0.04


def test_a_picture_without_noise_stays_as_it_is(command):
    pixels = np.tril(np.full((40, 40), 200, "u1"))
    Image.fromarray(pixels).save("in.png")
    assert "no noise found" in command("denoise in.png out.png --model learned").out
    assert np.array_equal(imread("out.png"), pixels)


def test_coarse_noise_gets_a_warning(command):
    grain = gaussian_filter(np.random.default_rng(0).normal(0, 60, (256, 256)), 1)
    Image.fromarray((128 + grain).astype("u1")).save("in.jpg", quality=60)
    assert "noise is coarse" in command("denoise in.jpg out.png --model learned").err


@pytest.mark.parametrize(
    "option",
    [
        "lam 0",
        "mu 1",
        "s 1",
        "method sure",
        "bregman 1",
        "spacing 1,2",
        "couple-channels",
        "dims 3",
    ],
)
def test_options_that_do_not_apply(option, command):
    said = command(f"denoise in.png out.png --model learned --{option}", status=2).err
    assert f"learned has no --{option.split()[0]}" in said


def test_what_it_cannot_do(command, failure):
    assert "invalid choice" in command("decompose in.png out --model learned", status=2).err
    np.save("signal.npy", np.random.default_rng(0).random(99))
    assert "is 1-D" in failure("denoise signal.npy out.npy --model learned")
    np.save("tiny.npy", np.random.default_rng(0).random((5, 5)))
    assert "give --sigma" in failure("denoise tiny.npy out.npy --model learned")
