import re

import numpy as np
import png
import pytest
import tifffile
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.io import imread
from skimage.metrics import peak_signal_noise_ratio as psnr
from skimage.restoration import denoise_tv_chambolle

import tvlayers
from tvlayers._catalogue import MODELS
from tvlayers._cli import pieces
from tvlayers._solvers import choice


def converged(f, weight, **options):
    return denoise_tv_chambolle(f, weight, eps=0, max_num_iter=1500, **options)


def test_rof_is_scikit_images_run_to_convergence(command, noisy):
    command("denoise in.png out.png --model rof --lam 0.1")
    error = imread("out.png") - 255 * converged(noisy / 255, 0.1)
    assert np.sqrt(np.mean(error**2)) < 0.45  # rounding alone gives 0.29
    assert abs(error.mean()) < 0.05


@pytest.mark.usual(1)
@pytest.mark.parametrize("name", MODELS)
def test_each_model_is_its_layer(command, noisy, name):
    weights = dict(zip(MODELS[name].kind.weight_names, (0.05, 0.07), strict=False))
    options = [f"--{key}={value}" for key, value in weights.items()]
    command(f"denoise in.png out.png --model {name}", *options)
    layer = MODELS[name].kind(**weights, iterations=1000)
    error = imread("out.png") - 255 * layer(torch.tensor(noisy / 255).float()).clip(0, 1).numpy()
    assert np.sqrt(np.mean(error**2)) < 0.5


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("dtype", ["f4", "i8"])
def test_a_weight_of_zero_changes_no_bit(command, name, dtype):
    array = (np.random.default_rng(0).random((9, 11)) ** 9 * 2**62).astype(dtype) + 1
    np.save("in.npy", array)
    command(f"denoise in.npy out.npy --model {name} --{MODELS[name].weights[0]} 0")
    np.testing.assert_array_equal(np.load("out.npy"), array, strict=True)


@pytest.mark.parametrize(
    ("dtype", "black", "white", "options"),
    [
        ("u2", 0, 65535, "--lam 0.1"),
        (">i2", -32768, 32767, "--lam 0.1"),
        ("f4", 0, 1, "--lam 0.1"),
        ("u2", 0, 4095, "--lam 0.1 --range 4095"),
        ("f4", 1e6, 1e6 + 2550, "--lam 255"),
        ("f8", -1e-20, 1e-20, "--lam 2e-21"),
    ],
)
def test_a_weight_means_the_same_at_every_depth(command, noisy, dtype, black, white, options):
    command("denoise in.png out.png --lam 0.1")
    tifffile.imwrite("in.tif", (black + noisy / 255 * (white - black)).astype(dtype))
    command(f"denoise in.tif out.tif {options}")
    result = tifffile.imread("out.tif")
    assert result.dtype.name == np.dtype(dtype).name
    levels = (result.astype(float) - black) / (white - black) * 255
    np.testing.assert_allclose(levels, imread("out.png"), atol=1)


def test_16_bit_colour_is_denoised_and_alpha_untouched(command, noisy):
    samples = np.dstack([noisy, noisy[::-1], noisy[:, ::-1], noisy]).astype("u2") * 256 + 77
    png.from_array(samples.reshape(len(samples), -1), "RGBA;16").save("deep.png")
    command("denoise deep.png out.png --lam 0.1")
    with open("out.png", "rb") as stream:
        result = np.array(list(png.Reader(stream).read()[2])).reshape(samples.shape)
    np.testing.assert_array_equal(result[..., 3], samples[..., 3])
    expected = converged(samples[..., 1] / 65535, 0.1)
    assert np.sqrt(np.mean((result[..., 1] / 65535 - expected) ** 2)) < 1.5e-3


def test_a_stack_goes_slice_by_slice_or_as_a_volume(command):
    stack = np.random.default_rng(0).random((5, 12, 10), "f4")
    tifffile.imwrite("in.tif", stack)
    for dims, axis in [(2, 0), (3, None)]:
        command(f"denoise in.tif out.tif --lam 0.1 --dims {dims} --overwrite")
        expected = converged(stack, 0.1, channel_axis=axis)
        np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.01)


@pytest.mark.parametrize("coupled", [False, True])
def test_a_large_stack_goes_in_pieces(command, monkeypatch, coupled):
    monkeypatch.setattr(pieces, "VALUES_AT_ONCE", 250)
    stack = np.random.default_rng(0).random((5, 12, 10, 3), "f4")
    np.save("in.npy", stack)
    command("denoise in.npy out.npy --lam 0.1 --iterations 30" + " --couple-channels" * coupled)
    layer = tvlayers.ROF(0.1, iterations=30, couple_channels=coupled)
    expected = layer(torch.from_numpy(stack).movedim(-1, 1)).movedim(1, -1)
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-5)


def test_a_step_in_a_signal_shrinks_by_the_closed_form(command):
    np.save("in.npy", np.repeat([10.0, 30.0], 20))
    command("denoise in.npy out.npy --lam 8 --tol 1e-9")
    np.testing.assert_allclose(np.load("out.npy"), np.repeat([10.4, 29.6], 20), atol=1e-3)


def test_a_large_weight_gets_the_iterations_it_needs(command):
    np.save("in.npy", np.repeat([[0.0] * 8, [1.0] * 8], 100, axis=0))
    command("denoise in.npy out.npy --lam 9")
    np.testing.assert_allclose(np.load("out.npy")[:, 0], np.repeat([0.09, 0.91], 100), atol=2e-3)


def test_a_solve_that_is_far_off_says_which_flag_to_pass(command, noisy, monkeypatch):
    monkeypatch.setattr(choice, "DEFAULT_LIMIT", 6)
    assert (
        "its minimiser: pass --tol 1e-4"
        in command("denoise in.png out.png --lam 0.5 --bregman 3").err
    )


def test_bregman_rounds_restore_contrast(command):
    np.save("in.npy", np.repeat([0.0, 1.0], 20))
    command("denoise in.npy out.npy --lam 2 --bregman 1")
    np.testing.assert_allclose(np.load("out.npy"), np.load("in.npy"), atol=5e-3)


def test_mistaken_units_are_pointed_out(command, failure, noisy):
    np.save("in.npy", noisy * 40.0)
    assert "tiny for this data" in command("denoise in.npy out.npy --lam 0.1").err
    assert "huge for this data" in command("denoise in.png out.png --lam 25 --iterations 1").err
    assert "fractions of 255 levels" in failure("denoise in.png other.png --sigma 25")


def test_l1_removes_impulses_whatever_the_range(command):
    flat = np.full((20, 20), 1000, "u2")
    flat[3::5, 2::6] = 3000
    np.save("in.npy", flat)
    command("denoise in.npy out.npy --fidelity l1 --lam 0.7")
    np.testing.assert_allclose(np.load("out.npy"), 1000, atol=2)


def test_a_missed_tolerance_is_one_line_that_names_the_file(command, noisy):
    outcome = command("denoise in.png out.png --lam 0.1 --tol 1e-6 --iterations 3")
    (line,) = outcome.err.splitlines()
    assert line.startswith("tvlayers: warning: in.png: ")


@pytest.mark.usual(1)
@pytest.mark.parametrize("options", ["", "--method discrepancy", "--sigma 0.06", "--model tgv"])
def test_an_automatic_weight_helps_and_is_printed(command, clean, noisy, options):
    outcome = command(f"denoise in.png out.png {options}")
    assert psnr(clean, imread("out.png") / 255) > psnr(clean, noisy / 255) + 2.5
    printed = re.search(r"--model \S+( --\w+ \S+)+", outcome.out)[0]
    command(f"denoise in.png again.png {printed}")
    np.testing.assert_allclose(imread("again.png"), imread("out.png"), atol=1)


@pytest.mark.thorough
@pytest.mark.parametrize("options", ["", "--couple-channels"])
def test_the_weight_follows_noise_that_grows_and_keeps_the_mean(command, clean, options):
    scene = np.dstack([100 * clean**2, 10 * clean]) + 1
    counts = np.random.default_rng(0).poisson(scene).astype("f4")
    np.save("in.npy", counts)
    outcome = command(f"denoise in.npy out.npy {options}")
    assert re.search("by channel from dark to bright.*; scaled at each pixel", outcome.out)
    command(f"denoise in.npy single.npy --sigma {(counts - scene).std()} {options}")
    followed, single = np.load("out.npy"), np.load("single.npy")
    assert (followed - scene).std() < 0.98 * (single - scene).std()
    assert followed.mean((0, 1)) == pytest.approx(counts.mean((0, 1)), rel=1e-3)


def test_12_bits_in_16_get_a_sound_weight(command, noisy):
    Image.fromarray(noisy.astype("u2") * 16).save("dim.png")
    bright, dim = command("denoise in.png out.png"), command("denoise dim.png out16.png")
    assert dim.lam * 65535 / 16 == pytest.approx(bright.lam * 255, rel=0.05)
    np.testing.assert_allclose(imread("out16.png") / 16, imread("out.png"), atol=2)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (16, 16)])
def test_a_constant_image_stays(command, shape):
    Image.fromarray(np.full(shape, 7, "u1")).save("flat.png")
    command("denoise flat.png out.png")
    assert (imread("out.png") == 7).all()


@pytest.mark.thorough
@pytest.mark.parametrize(("grain", "sigma", "quality"), [(0, 20, 50), (0.8, 10, 80)])
def test_a_compressed_photograph_gets_a_weight_near_the_best(command, grain, sigma, quality):
    clean = data.camera()[20:180, 120:280] / 255
    noise = gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), grain)
    noisy = np.rint(255 * clean + sigma * noise / noise.std()).clip(0, 255).astype("u1")
    Image.fromarray(noisy).save("in.jpg", quality=quality)
    assert "correlated by" in command("denoise in.jpg out.png").out
    f = torch.tensor(imread("in.jpg") / 255).float()
    best = max(psnr(clean, tvlayers.ROF(lam)(f).double().numpy()) for lam in (0.03, 0.05, 0.08))
    assert psnr(clean, imread("out.png") / 255) > best - 1 > psnr(clean, imread("in.jpg") / 255) + 2


def test_compressed_texture_is_kept_with_a_warning(command):
    Image.fromarray(data.gravel()[:96, :96]).save("in.jpg", quality=85)
    assert "cannot be told from the texture" in command("denoise in.jpg out.png").err
    assert psnr(imread("in.jpg"), imread("out.png")) > 38
