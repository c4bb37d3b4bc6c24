"""With neither `iterations` nor `tol` a call gives the minimiser, or says that it does not."""

import itertools
import math
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import skimage.data
import torch

import tvlayers
from tests import exact
from tests.cases import (
    MODELS,
    default_weights,
    layer,
    noisy_photograph,
    relative_error,
    scene,
    times,
    wide_blur,
)
from tvlayers._problem.convolution import convolve

pytestmark = pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")


def assert_close_to_exact(model, f, call, **options):
    expected, _ = exact.minimise(model, f.numpy(), **call, **options)
    assert (
        relative_error(layer(model, dims=f.ndim - 1, **options)(f.float(), **call), expected, f)
        < 0.01
    )


@pytest.mark.usual(3)
@pytest.mark.parametrize("factor", [0.1, 5, 25])
@pytest.mark.parametrize("shape", [(300,), (23, 26), (6, 8, 7)], ids=len)
@pytest.mark.parametrize("model", MODELS)
def test_every_model_at_every_weight_and_dimension(model, shape, factor):
    if model == "TVHs":  # whose exact solver is dense
        shape = tuple(n * 2 // 3 for n in shape)
    assert_close_to_exact(model, scene(*shape)[1], times(model, factor))


@pytest.mark.usual(4)
@pytest.mark.parametrize("factor", [0.1, 25])
@pytest.mark.parametrize("hard", ["map", "spacing", "hole", "blur"])
@pytest.mark.parametrize("model", MODELS[:5])
def test_maps_unequal_spacing_holes_and_blurs(model, hard, factor):
    (clean, f), call, options = scene(21, 24), times(model, factor), {}
    if hard == "map":
        share = 1 / (1 + 30 * clean.diff(append=clean[..., -1:]).abs())
        call = {name: weight * share for name, weight in call.items()}
    elif hard == "spacing":
        options["spacing"] = (1.0, 3.5)
    elif hard == "hole":
        call["mask"] = torch.ones_like(f)
        call["mask"][:, 4:10, 9:15] = f[:, 4:10, 9:15] = 0
    else:
        call["kernel"] = torch.ones(3, 3, dtype=f.dtype) / 9
        f = convolve(clean[None], call["kernel"][None, None])[0] + 0.2 * (f - clean)
    assert_close_to_exact(model, f, call, **options)


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", MODELS)
def test_every_model_on_a_photograph_at_full_size(model):
    """The duality gap vouches for the reference, whatever method found it."""
    f = scene(512, 512)[1]
    reference = layer(model, tol=1e-5).solve(f)
    assert reference.converged
    assert reference.gap <= 1e-5 * reference.energy
    assert relative_error(layer(model)(f.float()), reference.u, f) < 0.01


def test_rof_at_any_weight_on_a_large_image():
    """Stripes are signals, whose minimiser the direct solver knows."""
    lam = torch.logspace(-3, 5, 9).reshape(-1, 1, 1, 1)
    line = scene(301)[1].float().expand(9, 1, 1, -1)
    expected = tvlayers.ROF(dims=1, solver="direct")(line.double(), lam=lam)
    f = line.expand(9, 1, 203, -1)
    for u, exactly, data in zip(tvlayers.ROF()(f, lam=lam), expected, f, strict=True):
        assert relative_error(u, exactly.expand_as(u), data) < 0.01


def test_a_large_hole_is_filled_from_its_own_side_of_an_edge():
    f, mask = torch.zeros(256, 256), torch.ones(256, 256, dtype=torch.bool)
    f[:, 128:], mask[10:74, 136:200] = 1, False
    assert (tvlayers.ROF()(f * mask, mask=mask)[~mask] - 1).abs().max() < 0.005


@pytest.mark.usual(1)
@pytest.mark.parametrize("mu", [0.1, 10.0, 1e3, 1e5])
def test_trend_filtering_of_a_long_signal(mu):
    t = np.linspace(0, 1, 3001)
    f = np.interp(t, [0, 0.2, 0.45, 0.8, 1], [0, 1, 0.2, 0.5, 2]) + 0.1 * torch.randn(3001).numpy()
    second = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (2999, 3001))
    u = cp.Variable(3001)
    expected, _ = exact.optimum(cp.sum_squares(u - f) / 2 + mu * cp.norm1(second @ u), u)
    f = torch.from_numpy(f)
    assert relative_error(tvlayers.TV2(mu, dims=1, boundary="free")(f.float()), expected, f) < 0.01


def test_a_signal_takes_the_direct_solver_and_still_starts_other_solves():
    f, rof = scene(400)[1], tvlayers.ROF(0.5, dims=1, spacing=[2.0])
    solution = rof.solve(f)
    assert torch.equal(solution.u, rof.replace(solver="direct")(f))
    for other in (rof, rof.replace(iterations=3), rof.replace(solver="multigrid")):
        torch.testing.assert_close(other(f, init=solution), solution.u)


@pytest.mark.thorough
@pytest.mark.parametrize("model", MODELS)
def test_both_gradients_to_the_weights_at_large_weights(model):
    clean, f = (x.expand(2, -1, -1, -1) for x in scene(33, 40))
    factors = torch.tensor([5.0, 25.0], dtype=f.dtype).reshape(2, 1, 1, 1)

    def gradient(made, f):
        logs = torch.zeros(len(made.weight_names), 2, 1, 1, 1, requires_grad=True)
        scaled = zip(default_weights(model).items(), factors * logs.exp(), strict=True)
        u = made(f, **{name: weight * factor for (name, weight), factor in scaled})
        return torch.autograd.grad((u - clean).square().sum(), logs)[0].flatten(1)

    # By a single grid's iterations, which share neither the schedule nor the way back.
    count = 1500 if model in ("InfConv", "TVHs", "TVStokes") else 12_000
    expected = gradient(layer(model, iterations=count, backward="implicit"), f)
    for backward, share in (("unrolled", 0.02), ("implicit", 0.03)):
        error = (gradient(layer(model, backward=backward), f.float()) - expected).norm(dim=0)
        assert (error <= share * expected.norm(dim=0) + 1e-3).all(), backward


@pytest.mark.thorough
def test_tv_stokes_gradient_to_the_data():
    """It settles late, as the normal turns abruptly where a slope is near eps."""
    clean, f = scene(40, 40)
    found, expected = (
        torch.autograd.grad((made(f.requires_grad_()) - clean).square().sum(), f)[0]
        for made in (tvlayers.TVStokes(), tvlayers.TVStokes(iterations=2000, backward="implicit"))
    )
    assert (found - expected).norm() < 0.12 * expected.norm()


@pytest.mark.usual(1)
@pytest.mark.parametrize("data", ["denoise", "blur", "hole"])
def test_a_tolerance_buys_an_error_of_its_root(data):
    (clean, f), call = scene(24, 24), {}
    if data == "blur":
        call["kernel"] = wide_blur()
        f = convolve(clean[None], call["kernel"][None, None])[0] + 0.1 * (f - clean)
    elif data == "hole":
        call["mask"] = torch.ones_like(f)
        call["mask"][:, 5:13, 8:16] = f[:, 5:13, 8:16] = 0
    expected, _ = exact.minimise("ROF", f.numpy(), 0.08, **call)
    for solver, tol in itertools.product(["auto", "pdhg"], [1e-2, 1e-4, 1e-6]):
        solution = tvlayers.ROF(0.08, tol=tol, solver=solver).solve(f, **call)
        assert solution.converged, (solver, tol)
        assert relative_error(solution.u, expected, f) < math.sqrt(tol), (solver, tol)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("image", "lam", "solver"),
    [
        (skimage.data.camera()[60::4, 150::4], 0.08, "auto"),
        (skimage.data.text()[40:, 100:], 0.002, "auto"),
        (skimage.data.text()[40:, 100:], 0.002, "pdhg"),
    ],
)
def test_slow_deblurring_passes_neither_for_converged_nor_for_stalled(image, lam, solver):
    clean, kernel = torch.tensor(image[:32, :32] / 255)[None], wide_blur()
    f = convolve(clean[None], kernel[None, None])[0] + 0.01 * torch.randn_like(clean)
    expected, _ = exact.minimise("ROF", f.numpy(), lam, kernel=kernel)
    solution = tvlayers.ROF(lam, tol=1e-4, solver=solver).solve(f.float(), kernel=kernel.float())
    assert solution.converged
    assert relative_error(solution.u, expected, f) < 0.01


def far_off(**options):
    """A wide blur to undo with next to no prior, in noise."""
    return tvlayers.ROF(1e-12, **options)(noisy_photograph(24, torch.float64), kernel=wide_blur())


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    "call",
    [
        far_off,
        lambda: far_off(bregman=1, learnable=True),
        lambda: tvlayers.TVStokes(30.0, 30.0, solver="chambolle")(noisy_photograph(48)),
    ],
)
def test_a_default_call_that_is_far_off_warns_once_at_the_user_s_line(call):
    with pytest.warns(tvlayers.ConvergenceWarning, match="pass tol=") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.thorough
def test_a_given_count_never_warns_and_nor_does_training():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert far_off(iterations=3).isfinite().all()
        assert far_off(iterations=3, solver="multigrid").isfinite().all()
        net = torch.nn.Sequential(torch.nn.Conv2d(1, 4, 3), torch.nn.ReLU())
        net.append(tvlayers.TGV([0.1] * 4, learnable=True))
        optimiser, f = torch.optim.Adam(net.parameters(), 0.3), noisy_photograph(20)
        for _ in range(8):
            optimiser.zero_grad()
            (net(f) - f[..., 1:-1, 1:-1]).square().mean().backward()
            optimiser.step()
