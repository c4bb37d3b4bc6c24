"""Closed forms, limiting cases, a peer, and what the defaults promise."""

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import tvlayers
from tests import exact
from tests.cases import MODELS, default_weights, layer, noisy_photograph, rand, relative_distance


@pytest.mark.parametrize("solver", ["pdhg", "admm", "fista", "chambolle"])
def test_a_step_loses_the_weight_over_each_side_s_width(solver):
    f = torch.tensor([0.0] * 3 + [1.0] * 5).double().expand(4, 8)
    expected = torch.tensor([0.3 / 3] * 3 + [1 - 0.3 / 5] * 5, dtype=torch.float64).expand(4, 8)
    u = tvlayers.ROF(0.3, solver=solver, iterations=2000)(f)
    torch.testing.assert_close(u, expected, atol=1e-6, rtol=0)


@pytest.mark.thorough
def test_rof_is_scikit_image_run_to_convergence():
    f = noisy_photograph(24, torch.float64)[0, 0]
    expected = denoise_tv_chambolle(f.numpy(), weight=0.05, eps=0, max_num_iter=20000)
    assert relative_distance(tvlayers.ROF(0.05, tol=1e-10)(f), expected) < 1e-5


@pytest.mark.parametrize(
    ("special", "plain"),
    [
        (lambda: tvlayers.TVHs(0.1, s=0), lambda: tvlayers.ROF(0.1)),
        (lambda: tvlayers.TVTV2(0.1, 0), lambda: tvlayers.ROF(0.1)),
        (lambda: tvlayers.TVTV2(0, 0.05), lambda: tvlayers.TV2(0.05)),
    ],
)
def test_models_contain_each_other(special, plain):
    f = rand(2, 9, 8)
    assert relative_distance(special().replace(tol=1e-11)(f), plain().replace(tol=1e-11)(f)) < 1e-5


def test_tgv_keeps_a_ramp_in_the_interior_where_rof_makes_stairs():
    ramp = torch.linspace(0, 1, 64).double()
    u = tvlayers.TGV(0.01, 0.02, dims=1, tol=1e-10)(ramp)
    torch.testing.assert_close(u[20:-20], ramp[20:-20], atol=1e-4, rtol=0)
    noisy = ramp + 0.02 * torch.randn(64)
    assert (tvlayers.ROF(dims=1, tol=1e-10)(noisy).diff()[10:-10].abs() < 1e-6).sum() > 5
    assert (tvlayers.TGV(dims=1, tol=1e-10)(noisy).diff()[10:-10] > 1e-3).all()


@pytest.mark.parametrize("model", ["ROF", "TV2", "TVTV2", "InfConv", "TGV", "TVHs"])
@pytest.mark.parametrize("huge", [1e3, 1e30])
def test_huge_weights_give_the_mean(model, huge):
    f = torch.rand(2, 6, 5)
    u = layer(model, **dict.fromkeys(default_weights(model), huge), iterations=1500)(f)
    torch.testing.assert_close(u, f.mean((1, 2), keepdim=True).expand_as(f), atol=1e-4, rtol=0)


@pytest.mark.parametrize("model", MODELS)
def test_zero_weights_return_the_input_exactly(model):
    f = torch.rand(2, 9, 8)
    assert torch.equal(layer(model, **dict.fromkeys(default_weights(model), 0.0))(f), f)


@pytest.mark.parametrize("model", MODELS)
def test_the_defaults_are_close_to_the_minimiser(model):
    factors = torch.tensor([1, 1 / 3, 3]).reshape(3, 1, 1, 1)
    f = noisy_photograph(64).expand(3, -1, -1, -1)
    weights = {name: value * factors for name, value in default_weights(model).items()}
    found = layer(model)(f, **weights)
    converged = layer(model, iterations=4000 if model == "TGV" else 800)(f, **weights)
    errors = [relative_distance(*pair) for pair in zip(found, converged, strict=True)]
    assert errors[0] < 1e-3
    assert max(errors) < 3e-3


@pytest.mark.parametrize("model", ["InfConv", "TGV"])
def test_the_defaults_cope_with_a_small_or_zero_mu(model):
    f = noisy_photograph(32).expand(4, -1, -1, -1)
    mu = torch.tensor([0, 0.002, 0.02, 0.06]).reshape(4, 1, 1, 1)
    found, converged = layer(model)(f, mu=mu), layer(model, tol=1e-5)(f.double(), mu=mu)
    assert relative_distance(found[0], f[0]) < 1e-5  # the whole prior vanishes
    assert max(relative_distance(*pair) for pair in zip(found, converged, strict=True)) < 3e-3


def test_the_parts_add_up_and_have_the_energy():
    f, ops = rand(1, 7, 6), exact.Operators((7, 6))

    def variation(operators, x):
        return np.linalg.norm([each @ x.flatten().numpy() for each in operators], axis=0).sum()

    parts = tvlayers.InfConv(0.08, 0.12, tol=1e-8).solve(f)
    torch.testing.assert_close(parts.cartoon + parts.smooth + parts.residual, f)
    assert abs(parts.cartoon.mean()) < 1e-12
    priors = 0.08 * variation(ops.forward, parts.cartoon) + 0.12 * variation(
        ops.hessian, parts.smooth
    )
    assert parts.energy.item() == pytest.approx(parts.residual.square().sum().item() / 2 + priors)

    tgv = tvlayers.TGV(0.08, 0.02, tol=1e-8).solve(f)
    w, d = tgv.slope[0].flatten(1).numpy(), ops.forward
    jumps = np.linalg.norm([d[a] @ tgv.u.flatten().numpy() - w[a] for a in range(2)], axis=0)
    strain = [(d[a].T @ w[b] + d[b].T @ w[a]) / 2 for a in range(2) for b in range(2)]
    priors = 0.08 * jumps.sum() + 0.02 * np.linalg.norm(strain, axis=0).sum()
    assert tgv.energy.item() == pytest.approx(tgv.residual.square().sum().item() / 2 + priors)


@pytest.mark.parametrize("blurred", [False, True])
def test_bregman_adds_the_residual_back(blurred):
    f, kernel = rand(1, 6, 5), np.array([[0.1, 0.7, 0.2]]) if blurred else np.ones((1, 1))
    first, _ = exact.minimise("ROF", f.numpy(), 0.05, kernel=kernel)
    seen = (exact.Operators((6, 5)).blur(kernel) @ first.ravel()).reshape(f.shape)
    second, _ = exact.minimise("ROF", 2 * f.numpy() - seen, 0.05, kernel=kernel)
    u = tvlayers.ROF(0.05, bregman=1, tol=1e-9)(f, kernel=torch.tensor(kernel) if blurred else None)
    assert relative_distance(u, second) < 1e-4


def test_bregman_restores_the_contrast_of_a_step():
    f = torch.tensor([0.0] * 4 + [1.0] * 4).double()
    u = tvlayers.ROF(0.4, dims=1, bregman=1, tol=1e-12)(f)
    torch.testing.assert_close(u, f, atol=1e-5, rtol=0)
