"""Every model, solver and option against an interior-point solver."""

import pytest
import torch

from tests import exact
from tests.cases import PAIRS, default_weights, layer, rand, relative_distance
from tests.random_problems import draw


@pytest.mark.usual(1)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 1), (7, 5), (13,), (3, 4, 5)], ids=str)
def test_rof_on_awkward_shapes(shape):
    f = rand(2, *shape)
    expected, _ = exact.minimise("ROF", f.numpy(), 0.07)
    for solver, count in {"pdhg": 300, "admm": 500, "fista": 500, "chambolle": 3000}.items():
        rof = layer("ROF", lam=0.07, dims=len(shape), solver=solver, iterations=count)
        assert relative_distance(rof(f), expected) < (1e-4 if solver == "chambolle" else 1e-5), (
            solver
        )
        fused, plain = (rof.replace(iterations=20, backend=name)(f) for name in ("cpu", "torch"))
        torch.testing.assert_close(plain, fused, rtol=0, atol=1e-12)


@pytest.mark.usual(5)
@pytest.mark.parametrize(("model", "solver"), PAIRS)
def test_every_model_with_every_solver(model, solver):
    f = rand(1, 6, 5)
    expected, minimum = exact.minimise(model, f.numpy(), **default_weights(model))
    count = 30000 if solver == "chambolle" or model in ("InfConv", "TGV") else 3000
    solution = layer(model, solver=solver, iterations=count // (1 + 9 * (solver == "admm"))).solve(
        f
    )
    assert relative_distance(solution.u, expected) < 1e-4
    assert solution.energy.item() == pytest.approx(minimum, rel=1e-3)


@pytest.mark.usual(3)
@pytest.mark.parametrize("seed", range(105))
def test_a_random_problem(seed):
    model, f, options, call, prefer_admm = draw(seed)
    expected, minimum = exact.minimise(model, f.numpy(), **options, **call)
    solver = "admm" if prefer_admm else "auto"
    holes = "mask" in call and not call["mask"].all()
    unique = not (holes or "kernel" in call or "fidelity" in options)
    made = layer(model, dims=f.ndim - 1, solver=solver, tol=1e-8 if unique else 2e-6, **options)
    solution = made.solve(f, **call)
    if unique:
        assert relative_distance(solution.u, expected) < 1e-4
        assert solution.gap.isfinite()
    if model != "TVStokes":  # whose second energy moves with the first step's error
        assert solution.energy.item() == pytest.approx(minimum, rel=1e-5, abs=1e-9)
