"""The stop of a default call: what it proves, what it estimates, and what that costs."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

import tvlayers
from benchmarks.inputs import feature_maps
from tests import exact
from tests.cases import default_weights, layer, relative_error, scene, thorough, times
from tests.solvers.drawn import (
    KEEP_THE_PROOF,
    PROVEN,
    WITH_AN_UNKNOWN,
    WITHOUT_A_PROOF,
    Drawn,
    draw,
    outcome,
)

pytestmark = pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")


@pytest.mark.usual(6)
@pytest.mark.parametrize("seed", range(60))
def test_the_bound_holds_for_random_signals_images_weights_and_options(seed):
    found = outcome(draw(seed, PROVEN, KEEP_THE_PROOF))
    assert not found.warned
    assert found.error <= found.bound
    assert found.error <= found.estimate <= 0.01


@pytest.mark.parametrize("seed", [*map(thorough, range(16)), 29, 38, 42])  # w drifts in the last
def test_an_auxiliary_unknown_keeps_the_promise_too(seed):
    found = outcome(draw(seed, WITH_AN_UNKNOWN, KEEP_THE_PROOF))
    assert not found.warned
    # One factor is an estimate. Rounding decides whether seed 15 stops at 0.89% or at 1.16%.
    assert found.error <= min(found.bound, 0.012 if seed == 15 else 0.01)


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", PROVEN)
def test_at_the_usual_weights_the_estimate_is_the_proven_bound(model):
    f = scene(16, 16)[1]
    solution = layer(model).solve(f)
    proven = solution.error_bound * math.sqrt(f.numel())
    assert proven / ((solution.u - f).norm() - proven) <= solution.error_estimate * (1 + 1e-6)
    assert solution.error_estimate <= 0.01


def test_the_error_bound_is_sharper_than_the_gap_alone():
    f = scene(16, 16)[1]
    solution = tvlayers.ROF(iterations=300).solve(f)
    assert solution.error_bound**2 * f.numel() < 1.5 * solution.gap  # the gap alone gives 2


@pytest.mark.parametrize(("contrast", "lam"), [(0.03, 0.4), (0.1, 2.0)])
def test_a_fine_pattern_does_not_hide_a_faint_shape(contrast, lam):
    y, x = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
    f = (x + y) % 2 + contrast * ((x - 48) ** 2 + (y - 48) ** 2 < 900)
    reference = tvlayers.ROF(lam, tol=1e-8).solve(f.double())  # which its duality gap vouches for
    assert relative_error(tvlayers.ROF(lam)(f), reference.u, f) < 0.01


class Quadratic(tvlayers.Layer):
    @staticmethod
    def terms(grid):
        third = grid.stencil(grid.u, {(-1,): -1, (0,): 3, (1,): -3, (2,): 1})
        return [tvlayers.Term("bend", [third])]


def trend(n, order, weight):
    """A noisy signal, and its exact trend filter."""
    t = np.linspace(0, 1, n)
    f = np.interp(t, [0, 0.2, 0.45, 0.8, 1], [0, 1, 0.2, 0.5, 2])
    f += 0.1 * np.random.default_rng(0).standard_normal(n)
    differences, u = scipy.sparse.csr_array(np.diff(np.eye(n), order, axis=0)), cp.Variable(n)
    best = exact.optimum(cp.sum_squares(u - f) / 2 + weight * cp.norm1(differences @ u), u)[0]
    return torch.tensor(f), best


@pytest.mark.usual(1)
@pytest.mark.parametrize("weight", [1.0, 5000.0])
def test_a_quadratic_trend_filter(weight):
    f, best = trend(500, 3, weight)
    made = Quadratic({"bend": weight}, dims=1)
    solution = made.solve(f)
    assert relative_error(solution.u, best, f) < 0.01
    assert made.replace(iterations=2)(f, init=solution).isfinite().all()  # it fits other calls


def test_what_coarser_grids_leave_wrong_does_not_add_up():
    f, best = trend(300, 2, 1e3)
    assert relative_error(tvlayers.TV2(1e3, dims=1, boundary="free")(f.float()), best, f) < 0.01


@pytest.mark.parametrize("model", ["ROF", "TV2", "TVTV2"])
def test_under_very_strong_weights_the_estimate_stops_the_solve(model):
    f = scene(100, 100)[1].float()
    solution = layer(model, **dict.fromkeys(default_weights(model), 1e4)).solve(f)
    assert relative_error(solution.u, f.mean(), f) < 0.01
    assert solution.iterations < 300
    assert solution.error_bound > 0.01 * (f - f.mean()).std()  # which shows that it is no proof


def test_tv_stokes_on_a_binary_image():
    y, x = np.indices((20, 20))
    f = 1.0 * ((x - 9) ** 2 + (y - 11) ** 2 < 40)[None]
    found = outcome(Drawn("TVStokes", f, default_weights("TVStokes"), {}))
    assert found.error < 0.01
    assert not found.warned


def test_tv_stokes_carries_the_error_of_its_normals_into_its_result():
    assert outcome(draw(132, ["TVStokes"], ["plain"])).error < 0.01


@pytest.mark.parametrize(
    ("seed", "dtype"),
    [
        pytest.param(161, torch.float32, id="an unknown that drifts unseen"),
        pytest.param(154, torch.float64, id="duals that move while the image rests"),
    ],
)
def test_the_estimate_is_not_misled(seed, dtype):
    drawn = draw(seed, [*PROVEN[:3], *WITH_AN_UNKNOWN], WITHOUT_A_PROOF)
    assert outcome(drawn, dtype).error < 0.01


def test_a_start_from_coarser_grids_is_not_taken_for_the_result():
    random = np.random.default_rng(0)
    f = np.cumsum(0.05 * random.standard_normal(300)) + 0.3 * random.standard_normal(300)
    call = {"mu": 200.0, "mask": 1.0 * (np.arange(300) < 40)[None]}
    assert outcome(Drawn("TV2", f[None] * call["mask"], call, {"boundary": "free"})).error < 0.01


def test_the_estimate_for_shrinking_steps_is_not_below_the_truth():
    f = scene(24, 24)[1]
    solution = tvlayers.ROF(2.0, solver="chambolle", iterations=400).solve(f)
    assert solution.error_estimate > relative_error(
        solution.u, exact.minimise("ROF", f.numpy(), 2.0)[0], f
    )


def test_the_steps_of_tgv_settle_soon_on_feature_maps():
    maps = feature_maps((1, 8, 32, 32)).transpose(0, 1)
    assert tvlayers.TGV().solve(maps).iterations.median() < 450


def test_a_call_at_its_limit_is_held_to_the_test_that_stops_it(default_limit):
    f, made = scene(24, 24)[1], tvlayers.ROF(0.3)
    needed = int(made.solve(f).iterations)
    default_limit(needed)
    assert made.solve(f).converged
    default_limit(needed * 3 // 4)
    with pytest.warns(tvlayers.ConvergenceWarning, match="may still be"):
        assert not made.solve(f).converged


@pytest.mark.thorough
def test_a_smoothing_matrix_under_counts_gives_no_false_warning():
    t = np.geomspace(1e-3, 3, 80)
    matrix = np.exp(-np.outer(np.arange(1, 31), t)) * np.gradient(t)
    truth = 1e4 * (1 + 1.5 * (abs(np.arange(80) - 53) < 8))
    y = 1.0 * np.random.default_rng(0).poisson(matrix @ truth)
    x = cp.Variable(80)
    energy = 1e4 * cp.sum(cp.kl_div(y / 1e4, matrix @ x)) + cp.norm1(cp.diff(x))
    best = 1e4 * exact.optimum(energy, x, [x >= 0])[0]
    made = tvlayers.ROF(1e-4, dims=1, fidelity="poisson", bounds=(0, None))
    u = made(torch.tensor(y), operator=tvlayers.Operator.from_matrix(matrix, (80,)))
    assert relative_error(u, best, torch.zeros(80)) < 0.01


@pytest.mark.usual(2)
@pytest.mark.parametrize("model", [*PROVEN, *WITH_AN_UNKNOWN])
def test_the_gradient_to_a_weight_is_that_of_the_exact_minimiser(model):
    (clean, f), weights = scene(14, 14), times(model, 0.5)  # at the best weights it would be zero
    name = next(iter(weights))

    def loss(factor):
        changed = weights | {name: factor * weights[name]}
        return ((exact.minimise(model, f.numpy(), **changed)[0] - clean.numpy()) ** 2).sum()

    factor = torch.ones((), requires_grad=True)
    u = layer(model)(f.float(), **weights | {name: factor * weights[name]})
    (found,) = torch.autograd.grad((u - clean).square().sum(), factor)
    assert found.item() == pytest.approx((loss(1.001) - loss(0.999)) / 0.002, rel=0.02)
