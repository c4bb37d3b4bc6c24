"""An image as `init`."""

import pytest
import torch

import tvlayers
from tests import exact
from tests.cases import MODELS, default_weights, layer, matrix_operator, rand, relative_error, scene


@pytest.mark.usual(3)
@pytest.mark.parametrize("name", MODELS)
def test_f_itself_is_the_usual_start_and_any_other_leads_to_the_minimiser(name):
    _, f = scene(9, 8)
    few = layer(name, iterations=4)
    if name != "TVStokes":  # whose second step starts from other data
        torch.testing.assert_close(few(f, init=f), few(f))
    expected, _ = exact.minimise(name, f.numpy(), **default_weights(name))
    assert relative_error(layer(name)(f, init=3 * rand(1, 9, 8)), expected, f) < 0.01


def test_a_hole_keeps_its_start_until_news_reaches_it():
    f, guess, mask = rand(1, 1, 20, 20), torch.full((1, 1, 20, 20), 7.0), torch.zeros(20, 20)
    mask[0] = 1
    u = tvlayers.ROF(iterations=3)(f, mask=mask, init=guess)
    torch.testing.assert_close(u[..., 10:, :], guess[..., 10:, :].double())


@pytest.mark.usual(2)
@pytest.mark.parametrize("way", ["pixels", "spectra", "complex", "operator", "coefficients"])
def test_the_unrolled_gradient_flows_into_the_start(way):
    f, guess, call = rand(2, 2, 4, 3), rand(2, 2, 4, 3), {}
    made = layer("InfConv" if way == "spectra" else "ROF", iterations=3, couple_channels=True)
    if way == "complex":
        f, guess = f + 1j * guess, guess * (1 - 2j)
    elif way == "operator":
        f, call = rand(2, 10), {"operator": matrix_operator(rand(10, 24), (2, 4, 3))}
    elif way == "coefficients":
        f, call = f[:, :1], {"coefficients": rand(1, 2, 4, 3)}

    def solve(f, guess):
        return made(f, init=guess, **call)

    inputs = f.clone().requires_grad_(), guess.requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-4, fast_mode=True)
    assert torch.autograd.grad(solve(*inputs).abs().square().sum(), guess)[0].abs().max() > 1e-3


def holed(no_data):
    known = torch.ones(1, 12, 12, dtype=torch.bool)
    known[:, 3:9, 3:9] = False
    return scene(12, 12)[1].where(known, no_data), known


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["ROF", "TGV"])
def test_no_data_in_the_start_does_not_reach_the_minimiser(name):
    f, known = holed(0.0)
    expected, _ = exact.minimise(name, f.numpy(), **default_weights(name), mask=known.numpy())
    for no_data in (100.0, -9999.0, -3.4e38, torch.nan, torch.inf):
        given = f.where(known, no_data).float()
        solution = layer(name).solve(given, mask=known, init=given)
        assert solution.converged
        assert relative_error(solution.u, expected, f.where(known, f[known].mean())) < 0.01


@pytest.mark.filterwarnings("error")
def test_a_fixed_count_warns_of_no_data_in_its_start_and_takes_the_cure():
    (f, known), few = holed(-9999.0), tvlayers.ROF(iterations=4)
    with pytest.warns(UserWarning, match="same no-data values as f.*set them to NaN"):
        few(f, mask=known, init=f)
    cured = few(f, mask=known, init=f.where(known, torch.nan))
    torch.testing.assert_close(cured, few(f, mask=known))
    assert few(f.where(known, 0), mask=known, init=f.where(known, 0)).min() > -1
    with pytest.warns(UserWarning, match="init holds NaN"):
        few(f, mask=known, init=torch.full_like(f, torch.nan))
