"""Offsets, outliers, weak channels and trivial data do not mislead a default call."""

import pytest
import torch

import tvlayers
from tests.cases import layer, relative_error, times

pytestmark = pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")


def noisy_ramp(n):
    return torch.linspace(0, 1, n) + 0.1 * torch.randn(n, n)


def reference(made, f, **call):
    """The minimiser, which a duality gap vouches for."""
    return made.replace(tol=1e-9)(f.double(), **call)


@pytest.mark.usual(2)
@pytest.mark.parametrize("model", ["ROF", "TV2", "TGV", "InfConv", "TVHs"])
def test_an_offset_costs_few_iterations(model):
    f, made = 1e4 + noisy_ramp(32), layer(model)
    solution = made.solve(f)
    assert relative_error(solution.u.double() - 1e4, reference(made, f - 1e4), f - 1e4) < 0.01
    assert solution.iterations <= 2 * made.solve(f - 1e4).iterations


@pytest.mark.parametrize("channels", [3, 6])  # the fields of one plane, and planes
def test_coupled_channels_on_different_offsets_share_one_rounding_error(channels):
    offsets = 1e4 * (torch.arange(channels) % 2)[:, None, None]
    f = offsets + 0.1 * torch.stack([noisy_ramp(16) for _ in offsets])
    made = tvlayers.ROF(0.015, couple_channels=True)
    with pytest.warns(tvlayers.ConvergenceWarning, match="float32 holds this result only"):
        solution = made.solve(f)
    error = relative_error(solution.u.double() - offsets, reference(made, f - offsets), f - offsets)
    assert error < solution.error_estimate < 2 * error


@pytest.mark.parametrize("scale", [0.1, 0.01])
def test_a_result_that_float32_cannot_hold_says_so_soon(scale):
    f, made = 1e4 + scale * noisy_ramp(32), tvlayers.ROF(0.08 * scale)
    with pytest.warns(tvlayers.ConvergenceWarning, match="float32 holds this result only"):
        solution = made.solve(f)
    error = relative_error(solution.u.double() - 1e4, reference(made, f - 1e4), f - 1e4)
    assert 0.01 < error < solution.error_estimate < 2 * error
    assert solution.iterations <= made.solve(f - 1e4).iterations
    assert made.solve(f.double()).converged


@pytest.mark.parametrize("kind", ["operator", "counts", "fista"])
def test_so_does_a_solve_that_cannot_take_the_offset_off(kind):
    counts = {"lam": 0.08 / 1e5, "fidelity": "poisson"}
    options = {"counts": counts, "fista": {"solver": "fista"}}.get(kind, {})
    call = {"operator": tvlayers.Operator(torch.clone, torch.clone)} if kind == "operator" else {}
    with pytest.warns(tvlayers.ConvergenceWarning, match="float32 holds this result only"):
        tvlayers.ROF(**options)(1e5 + noisy_ramp(32), **call)


@pytest.mark.usual(2)
@pytest.mark.parametrize("value", [1e4, 1e7])
@pytest.mark.parametrize("model", ["ROF", "TGV"])
def test_one_huge_pixel_leaves_the_others_denoised(model, value):
    f, others = noisy_ramp(24), torch.ones(24, 24, dtype=torch.bool)
    others[12, 12] = False
    # The other pixels do not depend on how high the peak is.
    best = layer(model, solver="adaptive", iterations=20_000)(f.where(others, 1e3).double())
    assert (
        relative_error(layer(model)(f.where(others, value))[others], best[others], f[others]) < 0.01
    )


def test_a_pixel_beyond_the_range_of_the_solver_warns():
    f = noisy_ramp(24)
    f[12, 12] = 1e20
    with pytest.warns(UserWarning, match="pass a mask"):
        tvlayers.ROF()(f)


@pytest.mark.usual(2)
@pytest.mark.parametrize("way", ["coefficients", "operator"])
@pytest.mark.parametrize("gain", [0.1, 0.003])
def test_a_weak_channel_is_solved_or_warned_of(gain, way, default_limit):
    default_limit(1500)
    gains, lam = torch.tensor([1, gain])[:, None, None], 0.08
    y = gains * (0.5 + torch.stack([noisy_ramp(12), noisy_ramp(12).T]))
    call = {
        "coefficients": torch.diag(gains.flatten())[:, :, None, None],
        "operator": tvlayers.Operator(lambda u: gains * u, lambda v: gains * v),
    }
    made = tvlayers.ROF(lam)
    if gain < 0.01:
        with pytest.warns(tvlayers.ConvergenceWarning):
            made(y, **{way: call[way]})
    else:
        best = reference(made, y, lam=[lam, lam / gain]) / gains
        assert relative_error(made(y, **{way: call[way]}), best, gains * y) < 0.01


def easy_input(kind):
    line = torch.linspace(0, 1, 48)
    return {
        "flat": 0.7 + 1e-7 * torch.randn(48, 48),
        "ramp": line + line[:, None] / 2,
        "spike": torch.nn.functional.pad(torch.ones(1, 1), (20, 27, 20, 27)),
    }[kind]


@pytest.mark.parametrize("kind", ["flat", "ramp", "spike"])
@pytest.mark.parametrize("model", ["ROF", "TV2", "TGV", "InfConv"])
def test_easy_input_ends_far_from_the_limit(model, kind):
    assert layer(model).solve(easy_input(kind)).iterations < 4000


@pytest.mark.parametrize("model", ["ROF", "TGV"])
def test_a_tiny_weight_is_soon_done(model):
    assert layer(model, **times(model, 1e-5)).solve(noisy_ramp(48)).iterations < 1000


def test_an_image_that_is_its_own_minimiser_is_soon_done():
    ramp = easy_input("ramp")
    solution = tvlayers.TV2(boundary="free").solve(ramp)
    torch.testing.assert_close(solution.u, ramp)
    assert solution.iterations < 100


@pytest.mark.parametrize("kind", ["operator", "counts", "mask", "empty channel"])
def test_what_is_only_rounding_noise_is_soon_done_with_any_data_term(kind):
    made, f, call = tvlayers.ROF(), easy_input("flat"), {}
    if kind == "operator":
        call["operator"] = tvlayers.Operator(torch.clone, torch.clone)
    elif kind == "counts":
        made = tvlayers.ROF(fidelity="poisson")
    elif kind == "mask":
        made, f = tvlayers.TV2(boundary="free"), easy_input("ramp")
        call["mask"] = 0.5 + torch.rand_like(f)
    else:
        rotation = torch.tensor([[0.6, 0.8], [-0.8, 0.6]])[:, :, None, None]
        f, call["coefficients"] = rotation[:, 0] * torch.rand(12, 12), rotation
    assert made.solve(f, **call).iterations < 100
