from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal
from skimage.io import imread
from skimage.metrics import peak_signal_noise_ratio as psnr

from tvlayers._cli.blur import kernel_for


def photographed(blurred):
    values = blurred + np.random.default_rng(0).normal(0, 0.004, blurred.shape)
    pixels = np.rint(values.clip(0, 1) * 255).astype("u1")
    Image.fromarray(pixels).save("soft.png")
    return pixels / 255


@pytest.mark.thorough
@pytest.mark.parametrize("model", ["rof --iterations 100", "tgv --lam 3e-4"])
def test_no_ringing_comes_from_the_borders(command, clean, model):
    inner = np.s_[8:-8, 8:-8]  # light from outside the frame is in the picture, as in a camera
    scene, soft = clean[inner], photographed(ndimage.gaussian_filter(clean, 1.5)[inner])
    command(f"deblur soft.png out.png --gaussian 1.5 --model {model}")
    sharp = imread("out.png") / 255
    border = np.ones(scene.shape, bool)
    border[5:-5, 5:-5] = False
    for region in (border, ~border):
        assert psnr(scene[region], sharp[region]) > psnr(scene[region], soft[region]) + 1.5


def test_a_kernel_file_is_a_blurred_point_of_any_brightness(command, clean):
    point = np.zeros((4, 7), "u1")  # lopsided and of even height: a flip or a shift would show
    point[2, 3:], point[0, 6] = (200, 100, 100, 50), 100
    Image.fromarray(point).convert("RGB").save("point.png")
    full = signal.convolve2d(clean, point / point.sum())
    photographed(full[2:, 3:][8:72, 8:88])
    command("deblur soft.png out.png --kernel point.png --lam 3e-4")
    assert psnr(clean[8:72, 8:88], imread("out.png") / 255) > 35


def test_a_signal_is_sharpened(command):
    steps = np.repeat([5.0, 9.0, 7.0], 30)
    np.save("in.npy", ndimage.gaussian_filter1d(steps, 2, mode="nearest"))
    command("deblur in.npy out.npy --gaussian 2 --lam 0.01")
    assert np.abs(np.load("out.npy") - steps).mean() < np.abs(np.load("in.npy") - steps).mean() / 3


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", ["tvtv2", "infconv"])
def test_a_volume_is_sharpened(command, model):
    ball = (((np.indices((16, 18, 20)) - 6) ** 2).sum(0) < 50).astype("f4")  # cut by the border
    np.save("in.npy", ndimage.gaussian_filter(ball, 1, mode="nearest"))
    command(
        f"deblur in.npy out.npy --dims 3 --gaussian 1 --model {model} --iterations 200 --lam 3e-5"
    )
    assert psnr(ball, np.load("out.npy")) > psnr(ball, np.load("in.npy")) + 2


def test_a_gaussian_has_a_width_per_axis_and_may_be_deeper_than_the_stack(command, failure):
    point = np.pad(np.ones((1, 1, 1)), [(2, 2), (6, 6), (6, 6)])
    np.save("in.npy", ndimage.gaussian_filter(point, (1.5, 0, 1), mode="constant"))
    command("deblur in.npy out.npy --dims 3 --gaussian 1.5,0,1 --bounds 0,inf --lam 1e-5")
    np.testing.assert_allclose(np.load("out.npy"), point, atol=0.1)
    assert "--gaussian has 3" in failure("deblur in.npy other.npy --gaussian 1.5,0,1")


def moments(**blur):
    options = Namespace(
        **{"gaussian": None, "disk": None, "motion": None, "max_pixels": 10**8} | blur
    )
    kernel = kernel_for(Path("a"), (99, 99), options, None)
    offsets = np.indices(kernel.shape).reshape(2, -1) - np.array(kernel.shape)[:, None] // 2
    assert kernel.sum() == pytest.approx(1)
    np.testing.assert_allclose(offsets @ kernel.ravel(), 0, atol=0.02)
    return offsets * kernel.ravel() @ offsets.T


def test_kernels_have_the_moments_of_their_shapes():
    np.testing.assert_allclose(moments(gaussian=(3,)), 9 * np.eye(2), atol=0.02)
    np.testing.assert_allclose(moments(gaussian=(3, 0)), np.diag([9, 0]), atol=0.02)
    np.testing.assert_allclose(moments(disk=6), (36 / 4 + 1 / 12) * np.eye(2), atol=0.05)
    np.testing.assert_allclose(moments(motion=(9, 0)), [[0, 0], [0, 80 / 12]], atol=1e-9)
    up_and_right = np.array([-0.5, 0.75**0.5])
    expected = 400 / 12 * np.outer(up_and_right, up_and_right)
    np.testing.assert_allclose(moments(motion=(20, 30)), expected, atol=0.3)
    for tiny in ({"gaussian": (1e-300,)}, {"disk": 0.1}, {"motion": (0.1, 45)}):
        assert not moments(**tiny).any()


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (np.ones(3), "the kernel has 1"),
        (np.zeros((3, 3)), "positive sum"),
        (np.full((3, 3), np.nan), "NaN"),
    ],
)
def test_bad_kernels(failure, noisy, kernel, cause):
    np.save("k.npy", kernel)
    assert cause in failure("deblur in.png out.png --kernel k.npy")


@pytest.mark.parametrize("blur", ["--gaussian", "--disk", "--motion"])
def test_a_huge_blur_is_refused_before_it_is_built(failure, noisy, blur):
    assert "smaller than the blur" in failure(f"deblur in.png out.png {blur} 1e12")


def test_a_constant_picture_stays(command):
    np.save("in.npy", np.full((16, 16), 3.0))
    command("deblur in.npy out.npy --gaussian 1 --iterations 5")
    np.testing.assert_allclose(np.load("out.npy"), 3)
