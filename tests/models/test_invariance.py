"""What a sample's result must not depend on."""

import math

import pytest
import torch

import tvlayers
from tests.cases import MODELS, PAIRS, default_weights, layer, rand, relative_distance

EACH_MODEL = pytest.mark.parametrize("model", MODELS)


@pytest.mark.usual(3)
@EACH_MODEL
@pytest.mark.parametrize("stop", [{"iterations": 15}, {"tol": 1e-3}], ids=str)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_not_on_its_batch_or_on_earlier_calls(model, stop, backward):
    made = layer(model, backward=backward, **stop)
    f = rand(3, 2, 7, 6) * torch.tensor([1, 0.2, 5]).reshape(3, 1, 1, 1)
    seed = rand(*f.shape)

    def run(part):
        x = f[part].requires_grad_()
        solution = made.solve(x)
        return solution.u, solution.iterations, *torch.autograd.grad(solution.u, x, seed[part])

    together = run(slice(None))
    for index in range(3):
        torch.testing.assert_close(run(index), [each[index] for each in together])


@pytest.mark.parametrize("call", [{"mask": rand(7, 6) > 0.3}, {"kernel": rand(3, 2)}], ids=list)
def test_not_on_its_batch_when_steps_follow_the_data(call):
    f = rand(2, 1, 7, 6) * torch.tensor([1, 9]).reshape(2, 1, 1, 1)
    made = tvlayers.ROF(iterations=15)
    torch.testing.assert_close(made(f, **call)[0], made(f[0], **call))


@pytest.mark.parametrize(("model", "solver"), PAIRS)
def test_the_mean_is_kept(model, solver):
    f = rand(2, 7, 6)
    u = layer(model, solver=solver, iterations=20)(f)
    torch.testing.assert_close(u.mean((1, 2)), f.mean((1, 2)))


@pytest.mark.usual(7)
@EACH_MODEL
@pytest.mark.parametrize("factor", [1e-6, 255.0, 65535.0])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
def test_scaling_data_and_weights_scales_the_result(model, factor, dtype, tolerance):
    f, weights = rand(2, 7, 6).to(dtype), default_weights(model)
    if model == "TVStokes":
        weights["eps"] = 0.01
    scaled = layer(model, **{name: factor * value for name, value in weights.items()})(factor * f)
    assert relative_distance(scaled / factor, layer(model, **weights)(f)) < tolerance


@pytest.mark.parametrize("factor", [1e-6, 65535.0])
@pytest.mark.parametrize("fidelity", ["l1", "l2"])
def test_scaling_holds_with_a_mask_and_a_kernel(factor, fidelity):
    f, call = rand(7, 6), {"mask": rand(7, 6) > 0.3, "kernel": rand(3, 3) / 4}
    made = tvlayers.ROF(fidelity=fidelity, iterations=30)
    scaled = made(factor * f, lam=0.2 * (factor if fidelity == "l2" else 1), **call)
    assert relative_distance(scaled / factor, made(f, lam=0.2, **call)) < 1e-9


@pytest.mark.usual(3)
@EACH_MODEL
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_a_nan_or_an_infinity_stays_in_its_sample(model, backend):
    clean = torch.rand(5, 1, 4, 4)
    f = clean.clone()
    f[1::2, 0, 0, 0] = f[1::2, 0, -1, -1] = torch.tensor([math.nan, math.inf])
    made = layer(model, tol=0.1, backend=backend)
    with pytest.warns(tvlayers.ConvergenceWarning, match="NaN"):
        solution = made.solve(f)
    assert solution.u[1::2].isnan().flatten(1).any(1).all()
    assert solution.converged.tolist() == [True, False, True, False, True]
    assert solution.iterations[1::2].max() <= 10
    assert not (solution.error_bound[1::2] < math.inf).any()
    torch.testing.assert_close(solution.u[::2], made(clean)[::2])


@pytest.mark.usual(2)
@pytest.mark.parametrize("model", MODELS[:5])
@pytest.mark.parametrize("call", [{}, {"kernel": rand(3, 3) / 4}], ids=list)
def test_not_on_what_lies_under_a_zero_mask(model, call):
    f, known = rand(2, 7, 6), rand(2, 7, 6) > 0.3
    made = layer(model, iterations=10, learnable=True)

    def run(filler):
        x, mask = f.where(known, filler).requires_grad_(), known.double().requires_grad_()
        u = made(x, mask=mask, **call)
        return u, *torch.autograd.grad(u.square().sum(), [x, mask, *made.parameters()])

    torch.testing.assert_close(run(math.nan), run(7.0), atol=0, rtol=0)
    torch.testing.assert_close(made(f, mask=known, **call), run(7.0)[0])
