import numpy as np
import pytest
import torch

import tvlayers
from tests import exact
from tests.cases import MODELS, default_weights, layer, rand, relative_distance, scene
from tvlayers._gradients import implicit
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
        assert found.item() == pytest.approx(slope(model, f, seed, weights, name), rel=2e-3)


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


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    "budget",
    [
        {"tol": 1e-9},
        {"iterations": 20_000},
        *({"solver": "adaptive", "iterations": n} for n in (2000, 20_000)),
    ],
    ids=str,
)
def test_a_more_exact_solve_does_not_make_it_worse(budget):
    f, seed, lam = scene(24, 24)[1], rand(1, 24, 24), torch.tensor(0.45, dtype=torch.float64)
    u = tvlayers.ROF(backward="implicit", **budget)(f, lam=lam.requires_grad_())
    expected = slope("ROF", f, seed - 0.5, {"lam": 0.45}, "lam")
    assert torch.autograd.grad(u, lam, seed - 0.5)[0].item() == pytest.approx(expected, rel=5e-3)


SMOOTH = rand(48, 48) + torch.linspace(0, 2, 48)  # a cotangent that few iterations cannot average


@pytest.mark.parametrize(
    ("model", "level", "options"),
    [
        ("ROF", 0.0, {}),
        ("TV2", 0.5, {"backward": "implicit"}),
        pytest.param("ROF", 0.5, {"backend": "torch"}, marks=pytest.mark.thorough),
        pytest.param("ROF", 0.5, {"tol": 1e-3}, marks=pytest.mark.thorough),
        pytest.param("TGV", 0.0, {}, marks=pytest.mark.thorough),
    ],
    ids=str,
)
def test_at_a_constant_input_a_default_call_has_the_minimiser_s_derivative(model, level, options):
    def near_a_constant(x):  # where the minimiser is linear in f
        return (
            torch.from_numpy(exact.minimise(model, 1e-3 * x[None].numpy(), **weights)[0][0]) * 1e3
        )

    weights = {name: 50 * x for name, x in default_weights(model).items()}
    f = torch.stack([torch.full_like(SMOOTH, level), rand(48, 48)])
    made, expected = layer(model, **options), near_a_constant(SMOOTH)
    gradient = torch.autograd.functional.vjp(made, f, SMOOTH.expand_as(f))[1]
    assert relative_distance(gradient[0], expected) < 0.02
    alone = torch.autograd.functional.vjp(made, f[1], SMOOTH)[1]
    torch.testing.assert_close(gradient[1], alone)
    if model != "TGV":  # whose tangent is slow to settle here, and says so
        assert relative_distance(torch.func.jvp(made, (f[0],), (SMOOTH,))[1], expected) < 0.02


@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}], ids=str)
def test_the_second_solve_does_not_stop_before_it_has_crossed_a_flat_region(options):
    f = 1e-6 * rand(48, 48) if not options else 0 * SMOOTH
    gradient = torch.autograd.functional.vjp(
        tvlayers.ROF(backward="implicit", **options), f, SMOOTH
    )
    assert relative_distance(gradient[1], SMOOTH.mean().expand_as(f)) < 0.02


FORWARD = {
    "plain": ("ROF", {}, ()),
    "auxiliary unknowns": ("TGV", {}, ()),
    "spectral": ("InfConv", {}, ()),
    "dual": ("ROF", {"solver": "fista"}, ()),
    "Sobolev": ("TVHs", {}, ()),
    "mask and bounds": ("ROF", {"bounds": (0.3, 0.7), "huber": 0.05}, ("mask",)),
    "split": ("TV2", {"bounds": (0.3, 0.7), "solver": "admm"}, ("mask",)),
    "counts": ("ROF", {"fidelity": "poisson"}, ()),
    "blur": ("ROF", {}, ("kernel",)),
    "mirrored blur": ("ROF", {"kernel_boundary": "reflect"}, ("kernel",)),
    "direction": ("ROF", {}, ("direction",)),
}


@pytest.mark.usual(3)
@pytest.mark.parametrize("name", FORWARD)
def test_both_modes_agree_with_differences_of_a_converged_solve(name):
    model, options, given = FORWARD[name]
    drawn = {"mask": 0.5 + rand(1, 5, 4), "direction": 0.6 * rand(1, 2, 5, 4)}
    drawn["kernel"] = torch.tensor([[0.05, 0.8, 0.15]]).double()
    inputs = {"f": 0.2 + rand(1, 5, 4), **{each: drawn[each] for each in given}}
    inputs |= {n: (0.4 + 0.2 * rand()) * x for n, x in default_weights(model).items()}
    made = layer(model, backward="implicit", tol=1e-13, backward_tol=1e-7, **options)

    def solve(*values):
        return made(**dict(zip(inputs, values, strict=True)))

    values, seed = tuple(inputs.values()), rand(1, 5, 4)
    tangents = tuple(x * torch.rand_like(x) for x in values)
    ends = [
        solve(*(x + h * t for x, t in zip(values, tangents, strict=True))) for h in (1e-4, -1e-4)
    ]
    tangent = torch.func.jvp(solve, values, tangents)[1]
    assert relative_distance(tangent, (ends[0] - ends[1]) / 2e-4) < 5e-3
    gradients = torch.autograd.functional.vjp(solve, values, seed)[1]
    paired = sum((g * t).sum() for g, t in zip(gradients, tangents, strict=True))
    assert paired.item() == pytest.approx((seed * tangent).sum().item(), rel=1e-4)


@pytest.mark.thorough
def test_auxiliary_unknowns_settle_before_the_problem_is_linearised(monkeypatch):
    def error():
        implicit._program.cache_clear()
        found = torch.autograd.functional.vjp(tvlayers.InfConv(backward="implicit"), f, f - clean)
        return relative_distance(found[1], expected)

    clean, f = scene(48, 48)
    converged = tvlayers.InfConv(backward="implicit", tol=1e-9)
    expected = torch.autograd.functional.vjp(converged, f, f - clean)[1]
    monkeypatch.setattr(implicit, "SETTLING_STEPS", 1)
    without = error()
    monkeypatch.undo()
    assert error() < 0.8 * without


def test_tv_stokes_has_no_derivative_on_clean_steps():
    f = (torch.arange(24.0) // 6 / 4).double().expand(24, 24)
    made, seed = tvlayers.TVStokes(solver="adaptive", iterations=3000), rand(24, 24) - 0.5
    step = 1e-5 * (rand(24, 24) - 0.5)
    ahead, behind = (sign * (made(f + sign * step) - made(f)) * seed for sign in (1, -1))
    assert relative_distance(ahead, behind) > 0.2


@pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")
def test_a_gradient_that_is_nearly_zero_is_measured_against_the_cotangent():
    seed = torch.randn(48, 48)
    made = tvlayers.ROF(5.0, backward="implicit", backward_tol=8e-3, backward_iterations=310)
    gradient = torch.autograd.functional.vjp(made, torch.rand(48, 48), seed - seed.mean())[1]
    assert gradient.norm() < 0.01 * seed.norm()
