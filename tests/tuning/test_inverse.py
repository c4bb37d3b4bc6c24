"""Weights for a blur, a mask, an operator and counts."""

import math
from unittest.mock import patch

import numpy as np
import pytest
import torch
from skimage import data

from benchmarks import tuning as benchmark
from tvlayers import ROF, TVTV2, Operator, TVStokes, tune
from tvlayers._tuning import choose, rules

SCENE = data.camera()[80:176:3, 200:296:3] / 255
BOX = torch.ones(3, 3) / 9


def boxed(x):
    return sum(x.roll((i, j), (-2, -1)) for i in (-1, 0, 1) for j in (-1, 0, 1)) / 9


def loss(layer, f, clean, **call):
    """In dB, against the best of the layer's own weight and some around it."""
    lams = (float(layer.lam) * factor for factor in (1, 0.25, 0.5, 2, 4))
    own, *others = ((layer(f, lam=lam, **call) - clean).abs().square().mean() for lam in lams)
    return 10 * math.log10(own / min(others))


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    "name", ["60% missing, σ = 0.05", "MRI, a third of the lines, σ = 0.04", "counts up to 20"]
)
def test_the_weight_is_near_the_best_after_at_most_20_solves(name):
    problem = benchmark.PROBLEMS[name](SCENE, np.random.default_rng(0))
    found = benchmark.score(problem._replace(flags=None))
    assert found.tune < 0.7
    assert 4 <= found.solves <= 20
    assert not found.warned


@pytest.mark.parametrize("fidelity", ["l2", "poisson"])
def test_a_blur_with_a_background_and_dead_pixels(clean, fidelity):
    clean, mask = 200 * clean[:32, :32], torch.rand(32, 32) > 0.02
    f = torch.poisson(boxed(clean) + 30).masked_fill(~mask, math.nan)
    call = {"kernel": BOX, "mask": mask, "background": 30}
    assert loss(tune(ROF(fidelity=fidelity, iterations=60), f, **call), f, clean, **call) < 0.3


def test_tiles_of_a_blurred_image_give_the_weight_of_the_whole(monkeypatch):
    clean = torch.from_numpy(data.camera()[::3, ::3]).float() / 255
    f, layer = boxed(clean) + 0.03 * torch.randn_like(clean), ROF(iterations=40)
    whole = float(tune(layer, f, kernel=BOX).lam)
    monkeypatch.setitem(choose._BUDGETS, "sure", 2**13)
    monkeypatch.setattr("tvlayers._tuning.tiles._LEAST_TILES", 3)
    with patch.object(ROF, "forward", autospec=True, side_effect=ROF.forward) as calls:
        assert float(tune(layer, f, kernel=BOX).lam) == pytest.approx(whole, rel=0.35)
    assert calls.call_args.args[1].numel() < f.numel() / 2


def test_the_weight_follows_the_units_of_the_data_and_of_the_operator(clean):
    def tuned(gain, unit):
        operator = Operator(lambda u: gain * boxed(u), lambda y: gain * boxed(y))
        return float(tune(ROF(iterations=30), unit * y, operator=operator).lam)

    y = boxed(clean[None, None, :32, :32]) + 0.03 * torch.randn(32, 32)
    assert tuned(64, 1e-6) == pytest.approx(64e-6 * tuned(1, 1), rel=0.02)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_discrepancy_leaves_sigma_in_each_part_of_a_measurement(clean, dtype):
    noise = torch.randn(1, 1, 32, 32, dtype=dtype) * math.sqrt(1 + dtype.is_complex)
    y, operator = boxed(clean[:32, :32]) + 0.05 * noise, Operator(boxed, boxed)
    layer = tune(ROF(iterations=30), y, 0.05, "discrepancy", operator=operator)
    residual = boxed(layer(y, operator=operator)) - y
    assert residual.abs().square().mean() == pytest.approx(0.05**2 * (1 + dtype.is_complex), 0.01)


def test_a_graded_mask_is_one_over_the_variance(clean):
    trust = torch.where(torch.rand_like(clean) < 0.5, 1.0, 1 / 16)
    f = clean + 0.05 * torch.randn_like(clean) / trust.sqrt()
    for sigma in (0.05, None):
        assert loss(tune(ROF(), f, sigma, mask=trust), f, clean, mask=trust) < 0.3


def test_two_weights_keep_their_ratio(noisy):
    layer = tune(TVTV2(1.0, 3.0, iterations=20), noisy[:32, :32], kernel=BOX)
    assert layer.mu == pytest.approx(3 * layer.lam)
    assert 0.001 < layer.lam < 0.1


@pytest.mark.parametrize("best", [-9, -2, 0.7, 6])
def test_the_search_finds_a_far_minimum_with_ten_weights(best):
    tried = []

    def measure(x):
        tried.append(x)
        return math.log1p((x[0] - best) ** 2 / 4), 0.3

    assert rules.common_factor(measure, 1, 0.0, knows_level=True) == pytest.approx([best], abs=0.4)
    assert len(tried) <= 10


def test_a_risk_that_never_rises_gets_a_warning():
    tried = []
    with pytest.warns(UserWarning, match="smallest weight"):
        rules.common_factor(lambda x: tried.append(x) or (4.0 ** x[0], 0.5), 1, -5.0, False)
    assert len(tried) <= 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operator": Operator(boxed, boxed), "method": "discrepancy"}, "needs sigma"),
        ({"operator": Operator(boxed, boxed), "kernel": BOX}, "kernel does not apply"),
        ({"kernel": BOX, "sigma": 0}, "sigma=0"),
        ({"kernel": 0 * BOX}, "all zeros"),
        ({"kernel": BOX, "layer": TVStokes()}, "does not take kernel"),
        ({"mask": torch.ones(5, 5)}, "does not broadcast"),
        ({"mask": torch.zeros(16, 16)}, "hides all"),
        ({"layer": ROF(fidelity="poisson"), "f": -torch.ones(16, 16)}, "negative"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        tune(**{"layer": ROF(), "f": torch.rand(1, 1, 16, 16)} | changes)


def test_sparse_counts_are_smoothed(clean):
    f = 3 * torch.poisson(0.2 * clean)
    assert (tune(ROF(fidelity="poisson"), f)(f) - 0.6 * clean).std() < 0.3 * (f - 0.6 * clean).std()
