import numpy as np
import pytest
import torch

import tvlayers
from tests import exact
from tests.cases import MODELS, default_weights, layer, rand, relative_distance
from tvlayers._solvers import choice


def slope(model, f, seed, arguments, name, direction=1.0, **options):
    """A central difference of the exact solver."""
    ends = []
    for sign in (1, -1):
        moved = {"f": f.numpy(), **arguments}
        moved[name] = moved[name] + sign * 2e-5 * direction
        ends.append(np.vdot(exact.minimise(model, **moved, **options)[0], seed.numpy()))
    return (ends[0] - ends[1]) / 4e-5


@pytest.mark.usual(2)
@pytest.mark.parametrize(
    ("model", "solver"),
    [(model, "auto") for model in MODELS] + [("ROF", s) for s in ("admm", "fista")],
)
def test_weight_gradients_are_those_of_the_exact_minimiser(model, solver):
    f, seed = rand(1, 6, 5), rand(1, 6, 5)
    weights = {"lam": 0.08, "mu": 0.05} if model in ("InfConv", "TGV") else default_weights(model)
    weights |= {"s": 0.8} if model == "TVHs" else {}
    leaves = {n: torch.tensor(v, dtype=f.dtype, requires_grad=True) for n, v in weights.items()}
    u = layer(model, solver=solver, backward="implicit", tol=1e-8)(f, **leaves)
    for name, found in zip(leaves, torch.autograd.grad(u, [*leaves.values()], seed), strict=True):
        assert found.item() == pytest.approx(slope(model, f, seed, weights, name), rel=1e-3)


@pytest.mark.parametrize("name", ["f", "lam", "mask", "kernel"])
def test_gradients_to_data_maps_mask_and_kernel(name):
    f, seed = rand(1, 6, 5), rand(1, 6, 5)
    kernel = torch.tensor([[0.1, 0.7, 0.15], [0.02, 0.1, 0.03]]).double()
    inputs = {"f": f, "lam": 0.02 + 0.05 * rand(1, 6, 5), "mask": 0.5 + rand(1, 6, 5)}
    inputs["kernel"] = kernel
    arguments = {key: value.numpy() for key, value in inputs.items()}
    leaf, direction = inputs[name].clone().requires_grad_(), rand(*inputs[name].shape)
    u = tvlayers.ROF(backward="implicit", tol=1e-10)(**inputs | {name: leaf})
    found = (torch.autograd.grad(u, leaf, seed)[0] * direction).sum().item()
    assert found == pytest.approx(
        slope("ROF", f, seed, arguments, name, direction.numpy()), rel=1e-3
    )


def test_it_is_right_after_a_warm_start_that_leaves_nothing_to_unroll():
    f, seed = rand(40).requires_grad_(), rand(40)
    (expected,) = torch.autograd.grad(tvlayers.ROF(dims=1, solver="direct")(f), f, seed)
    start = tvlayers.ROF(dims=1, tol=1e-12).solve(f)
    made = tvlayers.ROF(dims=1, iterations=1, backward="implicit", backward_iterations=700)
    assert relative_distance(torch.autograd.grad(made(f, init=start), f, seed)[0], expected) < 1e-6


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")
@pytest.mark.parametrize("model", ["InfConv", "TGV"])
def test_the_adjoint_solve_settles_where_a_weight_has_no_effect(model):
    made = layer(model, mu=50.0, tol=1e-3, backward="implicit", learnable=True)
    made(torch.rand(6, 7)).square().sum().backward()
    assert made.log_lam.grad.abs() > 0.01
    assert made.log_mu.grad == 0


def test_the_adjoint_solve_has_its_own_budget_and_warning():
    f = rand(12, 12).requires_grad_()
    u = tvlayers.ROF(backward="implicit", backward_iterations=15, backward_tol=1e-8)(f)
    with pytest.warns(tvlayers.ConvergenceWarning, match="adjoint.*raise backward_iterations"):
        u.square().sum().backward()


def test_a_tolerance_that_equals_the_default_one_is_still_the_user_s():
    f, tol = rand(12, 12).requires_grad_(), choice.DEFAULT_ADJOINT_TOL
    u = tvlayers.ROF(0.3, backward="implicit", backward_tol=tol, backward_iterations=10)(f)
    with pytest.warns(tvlayers.ConvergenceWarning, match=f"backward_tol={tol:g}"):
        u.square().sum().backward()
