"""The certificate, the tolerance and warm starts."""

import pytest
import torch

import tvlayers
from tests import exact
from tests.cases import MODELS, PAIRS, default_weights, layer, noisy_photograph, rand

VARIANTS = [
    ("ROF", {"huber": 0.05, "couple_channels": True}, {}),
    ("ROF", {"norm": "anisotropic", "boundary": "periodic"}, {}),
    ("ROF", {}, {"mask": 0.05 + torch.linspace(0, 1, 30).reshape(1, 6, 5).double()}),
    ("ROF", {"fidelity": "l1"}, {"lam": 0.6}),
    ("TGV", {"fidelity": "l1"}, {"lam": 0.6, "mu": 0.5}),
    ("TGV", {"huber": 0.05}, {"lam": torch.linspace(0, 0.2, 30).reshape(1, 6, 5).double()}),
    ("InfConv", {"boundary": "free", "spacing": (0.5, 2.0)}, {}),
    ("TVHs", {"s": 1.5, "homogeneous": True}, {}),
]


@pytest.mark.usual(3)
@pytest.mark.parametrize(
    ("model", "solver", "options", "call"),
    [(*pair, {}, {}) for pair in PAIRS] + [(model, "auto", *rest) for model, *rest in VARIANTS],
)
def test_gap_and_error_bound_are_never_below_the_truth(model, solver, options, call):
    f, call = torch.rand(2, 6, 5).double(), default_weights(model) | call
    expected, minimum = exact.minimise(model, f.numpy(), **options, **call)
    for dtype in (torch.float64, torch.float32):
        for count in (1, 10, 200):
            made = layer(model, solver=solver, iterations=count, **options)
            solution = made.solve(f.to(dtype), **call)
            error = (solution.u - torch.tensor(expected)).square().mean().sqrt()
            assert solution.gap.isfinite()
            assert solution.error_bound.isfinite() == ("fidelity" not in options)
            assert solution.error_bound >= error - 1e-7  # the reference's own accuracy
            if model != "TVStokes":  # whose gap is that of the second step alone
                assert solution.energy - solution.gap <= minimum * (1 + 1e-5)


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", MODELS)
def test_float32_meets_a_tolerance_of_1e_5(model):
    solution = layer(model, tol=1e-5).solve(noisy_photograph(32))
    assert solution.converged
    assert solution.gap <= 1e-5 * solution.energy
    assert solution.error_bound < (0.05 if model == "TVStokes" else 1e-3)


@pytest.mark.parametrize("call", [{"mask": rand(9, 8) > 0.3}, {"kernel": rand(3, 3) / 4}], ids=list)
def test_without_a_gap_the_residual_stops_the_solve(call):
    f = rand(1, 9, 8)
    loose, tight = (tvlayers.ROF(tol=tol).solve(f, **call) for tol in (1e-2, 1e-6))
    assert tight.gap.isinf()
    assert tight.error_bound.isinf()
    assert loose.iterations < tight.iterations
    minimum = exact.minimise("ROF", f.numpy(), 0.08, **call)[1]
    assert tight.energy.item() == pytest.approx(minimum, rel=1e-5)


def test_each_sample_stops_on_its_own():
    f, lam = rand(2, 1, 12, 12), torch.tensor([0.01, 0.3]).reshape(2, 1, 1, 1)
    solution = tvlayers.ROF(tol=1e-7, solver="pdhg").solve(f, lam=lam)
    assert solution.iterations[0] < solution.iterations[1]
    for index, count in enumerate(solution.iterations.tolist()):
        alone = tvlayers.ROF(iterations=count)(f[index], lam=lam[index])
        torch.testing.assert_close(solution.u[index], alone)


def test_a_missed_tolerance_warns():
    with pytest.warns(tvlayers.ConvergenceWarning, match="raise iterations"):
        solution = tvlayers.ROF(tol=1e-9, iterations=7).solve(rand(12, 12))
    assert (solution.iterations, solution.converged) == (7, False)


@pytest.mark.parametrize(("lam", "tol"), [(0.08, 1e-12), (1e3, 1e-6)])
def test_a_tolerance_below_rounding_warns_and_gives_up_early(lam, tol):
    with pytest.warns(tvlayers.ConvergenceWarning, match="float32 cannot resolve") as caught:
        solution = tvlayers.ROF(lam, tol=tol).solve(torch.rand(64, 64))
    assert solution.iterations < 20_000  # of the 100,000 allowed
    assert caught[0].filename == __file__


@pytest.mark.parametrize("model", MODELS)
def test_a_constant_image_has_converged_at_once(model):
    solution = layer(model, tol=1e-8).solve(torch.full((5, 5), 0.3))
    assert (solution.iterations, solution.converged) == (6, True)


@pytest.mark.usual(6)
@pytest.mark.parametrize(("model", "solver"), [pair for pair in PAIRS if pair[0] != "TVStokes"])
def test_a_warm_start_continues_the_solve(model, solver):
    f, made = rand(2, 1, 7, 6), layer(model, solver=solver, iterations=8)
    resumed = made(f, init=made.solve(f, init=made.solve(f)))
    torch.testing.assert_close(resumed, made.replace(iterations=24)(f))


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", MODELS)
def test_a_warm_start_saves_iterations_and_follows_new_data(model):
    f, made = noisy_photograph(16, torch.float64), layer(model, tol=1e-5)
    first = made.solve(f)
    assert made.solve(f, init=first).iterations < first.iterations
    other = f.flip(-1)
    warm, cold = made.solve(other, init=first), made.solve(other)
    assert (warm.u - cold.u).square().mean().sqrt() <= warm.error_bound + cold.error_bound


def test_counts_beyond_one_block_run_on_unbroken():
    f = rand(9, 8)
    with tvlayers._support.progress.reporting(lambda done, total: None):  # shortens the blocks
        in_blocks = tvlayers.ROF(0.5, solver="fista", iterations=130)(f)
    torch.testing.assert_close(in_blocks, tvlayers.ROF(0.5, solver="fista", iterations=130)(f))
