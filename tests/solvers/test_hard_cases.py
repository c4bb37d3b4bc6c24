"""A default call follows the problem in hand, and its estimate follows its true error."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.testing import assert_close

import tvlayers
from tests import exact
from tests.cases import layer, matrix_operator, rand, relative_error, scene
from tests.hard_problems import problems
from tvlayers._backends import executor

pytestmark = pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")
PROBLEMS, MODELS = problems(), ("ROF", "TV2", "TGV", "InfConv")


def outcome(model, name):
    solution = PROBLEMS[name].solved(model)
    return (
        PROBLEMS[name].relative_error(model, solution.u),
        solution.error_estimate.item(),
        solution,
    )


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", MODELS)
def test_it_is_right_and_its_estimate_lies_near_or_above_the_truth(model):
    errors, estimates, solutions = zip(*(outcome(model, name) for name in PROBLEMS), strict=True)
    assert max(errors) < 0.01, dict(zip(PROBLEMS, errors, strict=True))
    assert all(solution.converged for solution in solutions)
    ratios = np.divide(errors, estimates)
    assert ratios.max() < 3
    least = 0.025 if model == "TGV" else 0.05  # its drift counts twice
    assert least < np.median(ratios) < 1


@pytest.mark.parametrize("solver", ["adaptive", "pdhg", "fista"])
def test_the_estimate_of_a_fixed_count_follows_its_error(solver):
    f = scene(24, 24)[1]
    best = exact.minimise("ROF", f.numpy(), 0.08)[0]
    for count in (12, 24, 48):
        solution = tvlayers.ROF(solver=solver, iterations=count).solve(f)
        assert solution.iterations == count
        assert 0.5 < solution.error_estimate / relative_error(solution.u, best, f) < 50


@pytest.mark.usual(1)
@pytest.mark.parametrize("name", ["stars", "weights that vanish on edges"])
@pytest.mark.parametrize("model", ["ROF", "TGV"])
def test_converged_means_close(model, name):
    for options in ({"tol": 1e-4}, {"iterations": 30}, {"iterations": 300}):
        solution = PROBLEMS[name].solved(model, torch.float64, **options)
        assert solution.converged or "iterations" in options
        assert not solution.converged or PROBLEMS[name].relative_error(model, solution.u) < 0.01


def test_easy_problems_take_few_iterations():
    f = scene(48, 48)[1].float()
    weak, usual, strong = (tvlayers.ROF(lam).solve(f).iterations for lam in (0.01, 0.08, 0.8))
    assert weak <= 24 < usual <= 100 < strong


@pytest.mark.usual(1)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize(("backend", "width"), [("cpu", 20), ("cpu", 90), ("torch", 8)])
def test_neither_a_result_nor_its_gradient_depends_on_the_batch(backend, width, backward):
    """The planes stop at different counts, and of the wide ones some go to the coarse grids."""
    f = scene(6, width)[1].expand(2, 2, -1, -1) + 0.01 * rand(2, 2, 6, width)
    lam = torch.tensor([[0.01, 0.1], [0.04, 3.0]]).double()[..., None, None]
    made, seed = tvlayers.ROF(backend=backend, backward=backward), torch.rand_like(f)

    def results(f, lam, seed):
        inputs = [x.clone().requires_grad_() for x in (f, lam)]
        u = made(inputs[0], lam=inputs[1])
        return u, *torch.autograd.grad(u, inputs, seed)

    together = results(f, lam, seed)
    for index in np.ndindex(2, 2):
        alone = results(*(x[index][None] for x in (f, lam, seed)))
        assert_close([x[index][None] for x in together], list(alone))


@pytest.mark.parametrize(
    ("model", "options", "width"),
    [("ROF", {"lam": 2.0}, 70), ("TGV", {"fidelity": "poisson"}, 5), ("InfConv", {}, 5)],
)
def test_a_default_call_passes_gradcheck(model, options, width):
    f = (1 + rand(1, 4, width)).requires_grad_()
    assert torch.autograd.gradcheck(layer(model, **options), [f], fast_mode=True)


def test_without_a_look_at_the_flags_a_solve_stops_where_it_would_have(monkeypatch):
    """That is how it runs while a CUDA graph is captured."""
    f = rand(3, 1, 9, 8).requires_grad_()
    made = tvlayers.ROF(torch.tensor([0.01, 0.1, 0.5]).reshape(3, 1, 1, 1))
    expected = [u := made(f), *torch.autograd.grad(u.square().sum(), f)]
    monkeypatch.setattr("tvlayers._support.torch_private.is_capturing", lambda device: True)
    monkeypatch.setattr(executor, "BLIND_LIMIT", 304)
    assert_close([u := made(f), *torch.autograd.grad(u.square().sum(), f)], expected)


def test_limited_angles_with_both_gradients():
    clean = scene(12, 12)[0]
    basis = np.eye(144).reshape(-1, 12, 12)
    views = [
        ndimage.rotate(basis, a, (1, 2), reshape=False, order=1).sum(1) for a in range(0, 90, 15)
    ]
    matrix = torch.tensor(np.concatenate(views, 1).T)
    y = matrix @ clean.flatten() + 0.05 * torch.randn(len(matrix)).double()

    def best(lam):
        found = exact.minimise("ROF", y.numpy(), lam, matrix=matrix.numpy(), like=clean.numpy())
        return torch.tensor(found[0])

    low, high = ((best(lam) - clean).square().sum() for lam in (0.2999, 0.3001))
    for backward in ("unrolled", "implicit"):
        lam = torch.tensor(0.3, dtype=y.dtype, requires_grad=True)
        u = tvlayers.ROF(backward=backward)(
            y, lam=lam, operator=matrix_operator(matrix, (1, 12, 12))
        )
        assert relative_error(u, best(0.3), clean.mean()) < 0.003
        (found,) = torch.autograd.grad((u - clean).square().sum(), lam)
        assert found.item() == pytest.approx((high - low).item() / 2e-4, rel=0.02)


def test_a_tolerance_below_rounding_gives_up_early_through_an_operator_too():
    """Here tol bounds the squared relative error alone, which float32 can bring to 1e-14."""
    identity = tvlayers.Operator(torch.clone, torch.clone, norm=1)
    with pytest.warns(tvlayers.ConvergenceWarning, match="float32 cannot resolve"):
        solution = tvlayers.ROF(tol=1e-16).solve(torch.rand(1, 32, 32), operator=identity)
    assert solution.iterations < 20_000  # of the 100,000 allowed


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", ["ROF", "InfConv"])
@pytest.mark.parametrize("row", [[1, 4, 6, 4, 1], [0, 1, 2, 1], [1, 1, 2]], ids=str)
def test_a_mirrored_blur_is_fused_if_it_is_symmetric(model, row):
    kernel = torch.tensor(np.outer([1, 2, 1], row) / (4 * sum(row)))
    f = scene(13, 16)[1]
    made = layer(model, lam=0.01, kernel_boundary="reflect")
    weights = {name: getattr(made, name).item() for name in made.weight_names}
    best = exact.minimise(model, f.numpy(), **weights, kernel=kernel, kernel_boundary="reflect")[0]
    solution = made.solve(f, kernel=kernel)
    assert relative_error(solution.u, best, f) < 0.01
    assert (solution._state[0].ndim > 2) == (row != [1, 1, 2])  # an operator's state differs
    assert (
        relative_error(made.replace(iterations=5)(f, kernel=kernel, init=solution), best, f) < 0.05
    )


@pytest.mark.usual(1)
@pytest.mark.parametrize("solver", ["auto", "admm", "adaptive"])
def test_three_warm_iterations_serve_as_the_prox_inside_fista(solver):
    kernel = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256
    blur = torch.tensor(exact.Operators((16, 16)).blur(kernel))
    f = (blur @ scene(16, 16)[0].flatten()).reshape(1, 16, 16) + 0.01 * torch.randn(1, 16, 16)
    prox, last, u, ahead = tvlayers.ROF(0.002, solver=solver, iterations=3), None, f, f
    for k in range(200):
        gradient = blur.T @ (blur @ ahead.flatten() - f.flatten())
        last = prox.solve(ahead - gradient.reshape(f.shape), init=last)
        u, ahead = last.u, last.u + k / (k + 3) * (last.u - u)
    assert relative_error(u, exact.minimise("ROF", f.numpy(), 0.002, kernel=kernel)[0], f) < 0.01


def test_the_estimate_comes_out_of_vmap_and_moves_with_its_solution():
    f, made = rand(3, 1, 8, 8), tvlayers.ROF()
    solution = made.solve(f)
    assert_close(torch.vmap(made.solve)(f).error_estimate, solution.error_estimate)
    assert solution.to("meta").error_estimate.is_meta


@pytest.mark.usual(1)
@pytest.mark.parametrize("mu", [20.0, 200.0])
def test_signals_that_are_padded_to_one_length_and_masked(mu):
    random, lengths = np.random.default_rng(0), torch.tensor([40, 150, 300])
    f = np.cumsum(0.05 * random.standard_normal(300)) + 0.3 * random.standard_normal(300)
    mask = (torch.arange(300) < lengths[:, None])[:, None]
    made = tvlayers.TV2(mu, dims=1, boundary="free")
    solution = made.solve(torch.tensor(f).float() * mask, mask=mask)
    resumed = made.replace(iterations=2)(torch.tensor(f).float() * mask, mask=mask, init=solution)
    for n, *results in zip(lengths, solution.u, resumed, strict=True):
        best = exact.minimise("TV2", f[None, :n], mu=mu, boundary="free")[0]
        assert all(relative_error(u[:, :n], best, torch.tensor(f[:n])) < 0.01 for u in results)


def test_a_default_call_finishes_a_slow_solve_that_it_resumes():
    f, made = scene(1, 400)[1], tvlayers.ROF(10.0)
    best = tvlayers.ROF(10.0, dims=1)(f)
    early = made.replace(iterations=500).solve(f)
    assert relative_error(made(f, init=early), best, f) < 0.01 < relative_error(early.u, best, f)
