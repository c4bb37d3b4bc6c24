import itertools
import math

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

import tvlayers
from tvlayers import ROF, TGV, TV2, TVTV2, InfConv, PerAxis, TVHs, TVStokes, tune
from tvlayers._support.progress import reporting

MODELS = [ROF, TV2, TVTV2, InfConv, TGV, TVStokes, TVHs]
METHODS = ["sure", "discrepancy"]


def psnr(u, clean):
    return -10 * math.log10((u - clean).square().mean())


def weights(layer):
    return [float(getattr(layer, name)) for name in layer.weight_names]


def best_on_a_grid(layer, f, clean, factors):
    start = dict(zip(layer.weight_names, weights(layer), strict=True))
    grid = itertools.product(*([w * x for x in factors] for w in start.values()))
    return max(psnr(layer(f, **dict(zip(start, each, strict=True))), clean) for each in grid)


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", MODELS)
def test_sure_comes_close_to_a_search_with_the_clean_image(model, clean, noisy):
    best = best_on_a_grid(model(), noisy, clean, [0.7, 1, 1.4])
    assert psnr(tune(model(), noisy, 0.1)(noisy), clean) > best - 0.1


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (ROF(dims=1, iterations=300), (4, 1, 2000)),
        (TV2(dims=1), (3000,)),
        (ROF(dims=3, spacing=(4.0, 2.0, 2.0)), (16, 24, 24)),
        (ROF(dims=4, iterations=40), (4, 5, 6, 24)),
        (ROF(couple_channels=True, huber=0.01), (3, 48, 48)),
        (ROF(bregman=1, boundary="periodic"), (2, 2, 1, 40, 40)),
        (ROF(tol=1e-9), (64, 64)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_other_shapes_and_options(layer, shape):
    clean = (torch.arange(shape[-1]) // 12 % 2).float().expand(shape)
    f = clean + 0.2 * torch.randn(shape)
    tuned = tune(layer, f)
    assert tuned.options == layer.options
    best = best_on_a_grid(layer.replace(tol=None), f, clean, np.geomspace(1, 40, 16))
    excess = (tuned.replace(tol=None)(f) - clean).square().mean() - 10 ** (-best / 10)
    assert excess < 0.02 * 0.2**2


def grain(*shape):
    coarse = torch.from_numpy(gaussian_filter(torch.randn(shape), 0.8, axes=(-2, -1)))
    return coarse / coarse.std()


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: torch.poisson(20 * x**2) / 20,
        lambda x: x**2 * grain(8, *x.shape).square().mean(0),
        lambda x: x**2 + 0.1 * grain(*x.shape),
        lambda x: (x**2 + 0.15 * torch.randn_like(x)).clamp(0, 1),
        lambda x: x**2 + torch.tensor([[[0.02]], [[0.2]]]) * torch.randn(2, *x.shape),
    ],
    ids=["counts", "speckle", "grain", "clipped", "channels"],
)
@pytest.mark.filterwarnings("error")
def test_real_kinds_of_noise_get_a_weight_near_the_best(spoil, clean):
    f = spoil(clean)
    best = best_on_a_grid(ROF(), f, clean**2, np.geomspace(0.5, 8, 9))
    assert psnr(tune(ROF(), f)(f), clean**2) > best - 0.5


def test_noise_that_fits_no_model_gets_a_warning_and_is_still_reduced(clean):
    f = clean + torch.linspace(0.02, 0.2, 96) * torch.randn_like(clean)
    with pytest.warns(UserWarning, match="brightness does not explain"):
        assert psnr(tune(ROF(), f)(f), clean) > psnr(f, clean) + 5


def test_bounds_stay_in_the_units_of_the_data(clean, noisy):
    layer, f = ROF(bounds=(100, 355)), 100 + 255 * noisy
    best = best_on_a_grid(layer, f, 100 + 255 * clean, [140, 200, 280])
    assert psnr(tune(layer, f)(f), 100 + 255 * clean) > best - 0.1


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", MODELS)
def test_discrepancy_leaves_a_residual_the_size_of_the_noise(model, noisy):
    tuned = tune(model(), noisy, 0.1, "discrepancy")
    assert (tuned(noisy) - noisy).square().mean().sqrt() == pytest.approx(0.1, rel=1e-3)
    ratios = np.divide(weights(tuned), weights(model()))
    assert ratios == pytest.approx(ratios[0])


@pytest.mark.usual(1)
@pytest.mark.parametrize("method", METHODS)
def test_weights_scale_with_the_data(noisy, method):
    f = noisy[:32, :32].double()
    usual = np.array(weights(tune(TVTV2(huber=0.01), f, method=method)))
    for scale, offset in [(4095, 100), (1e-25, 0), (1e25, -1e26), (1, 1e9)]:
        scaled = tune(TVTV2(huber=0.01 * scale), scale * f + offset, method=method)
        assert weights(scaled) == pytest.approx(scale * usual, rel=1e-3, abs=0)


@pytest.mark.parametrize("start", [0, 1e-9, 1e9])
def test_the_size_of_the_starting_weight_does_not_matter(noisy, start):
    assert weights(tune(ROF(start), noisy)) == weights(tune(ROF(), noisy))


def test_proportions_between_channels_and_axes_are_kept(noisy):
    lam = tune(ROF([1.0, 2.0]), torch.stack([noisy, noisy.T])).lam
    assert lam[1] == 2 * lam[0] < 0.2
    down, across = tune(ROF(PerAxis(3.0, 1.0), norm="anisotropic"), noisy).lam
    assert float(down) == pytest.approx(3 * float(across))
    assert down < 0.2


@pytest.mark.usual(1)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_nothing_else_changes_and_the_result_can_be_trained(noisy, mode):
    layer = TVHs(s=0.5, learnable=True).double().eval()
    shown, rng, expected = repr(layer), torch.get_rng_state(), tune(layer, noisy).lam
    with mode():
        f = noisy.clone().requires_grad_()
        tuned = tune(layer, f)
    assert (repr(layer), tuned.lam, tuned.s, tuned.training) == (shown, expected, layer.s, False)
    assert torch.equal(rng, torch.get_rng_state())
    assert torch.equal(f, noisy)
    tuned(noisy).square().sum().backward()
    assert tuned.log_lam.grad.dtype == torch.float64
    assert tuned.log_lam.grad < 0


def test_tiles_stand_for_a_large_image(monkeypatch):
    clean = torch.from_numpy(data.camera()).float().repeat(2, 2) / 255
    f = clean + 0.1 * torch.randn_like(clean)
    sizes, forward = [], ROF.forward
    monkeypatch.setattr(
        ROF, "forward", lambda self, f, **w: sizes.append(f.numel()) or forward(self, f, **w)
    )
    tuned = tune(ROF(), f)
    assert 0 < max(sizes) <= f.numel() / 4
    assert psnr(tuned(f), clean) > best_on_a_grid(ROF(), f, clean, [0.9, 1, 1.15]) - 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("side", [200, 1100])
def test_a_blank_background_does_not_move_the_weight(noisy, side, method):
    canvas = torch.full((side, side), 0.5)
    canvas[50:146, 70:166] = noisy
    expected = weights(tune(ROF(), noisy, 0.1, method))
    assert weights(tune(ROF(), canvas, 0.1, method)) == pytest.approx(expected, rel=0.2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "starts",
    [[TVTV2(spacing=(1e-3, 1e-3)), TVTV2(1e-9, 1)], [TGV(spacing=(500, 500)), TGV(1, 1e-9)]],
)
def test_sure_recovers_from_a_lopsided_start(starts, clean, noisy):
    usual, *others = (psnr(tune(x, noisy)(noisy), clean) for x in (type(starts[0])(), *starts))
    assert min(others) > usual - 0.1


def test_progress_is_reported(noisy):
    calls = []
    with reporting(lambda done, total: calls.append(done)):
        tune(ROF(), noisy)
    assert calls


@pytest.mark.parametrize("method", METHODS)
def test_data_without_noise_is_left_as_it_is(method, noisy):
    square = torch.zeros(40, 40)
    square[10:30, 10:30] = 1
    for f in (square, 0 * square + 5):
        with pytest.warns(UserWarning, match="no noise"):
            assert weights(tune(TGV(), f, method=method)) == [0, 0]
    for f, sigma in [(0 * square, 0.1), (noisy, 0)]:
        assert weights(tune(TGV(), f, sigma, method)) == [0, 0]


@pytest.mark.usual(2)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", MODELS)
def test_nothing_but_noise_is_flattened(model, method):
    f = 3 + torch.randn(32, 32)
    assert tune(model(), f, 1.05, method)(f).std() < 0.2


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"layer": ROF}, TypeError, "layer must be"),
        ({"layer": ROF(fidelity="l1")}, ValueError, "Gaussian"),
        ({"layer": ROF(mode="sharpen")}, ValueError, "mode="),
        ({"layer": ROF(torch.ones(16, 16))}, ValueError, "per pixel"),
        ({"layer": ROF([1.0, 2.0])}, ValueError, "one value per channel"),
        ({"method": "gcv"}, ValueError, "'sure', 'discrepancy'"),
        ({"sigma": -1}, ValueError, "not negative"),
        ({"sigma": math.nan}, ValueError, "finite"),
        ({"sigma": torch.ones(3)}, TypeError, "one number"),
        ({"sigma": "0.1"}, TypeError, "one number"),
        ({"sigma": 25}, ValueError, "units of f"),
        ({"f": torch.full((16, 16), math.nan)}, ValueError, "NaN"),
        ({"f": torch.ones(0, 1, 16, 16)}, ValueError, "no values"),
        ({"f": torch.ones(16, 16, dtype=torch.uint8)}, TypeError, "floating point"),
        ({"f": np.ones((16, 16))}, TypeError, "tensor"),
        ({"f": torch.ones(16)}, ValueError, "dims=1"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        tvlayers.tune(**{"layer": ROF(), "f": torch.rand(16, 16)} | changes)


def test_an_array_is_refused_with_a_cure_that_works():
    counts = torch.poisson(torch.full((32, 32), 50.0)).numpy().astype("u2")
    with pytest.raises(TypeError, match=r"use torch\.as_tensor") as refusal:
        tune(ROF(), counts)
    cured = eval(str(refusal.value).partition("use ")[2], {"torch": torch, "f": counts})
    assert tune(ROF(), cured).lam > 1


def test_a_fill_value_is_named_and_a_mask_is_the_cure(noisy):
    expected = weights(tune(ROF(), noisy))
    noisy[3, 3] = -9999
    with pytest.warns(UserWarning, match="f holds -9999.*pass a mask"):
        tune(ROF(), noisy)
    assert weights(tune(ROF(), noisy, mask=noisy != -9999)) == pytest.approx(expected, rel=0.1)
