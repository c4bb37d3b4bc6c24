"""Every model, solver and option against an interior-point solver."""

import random

import pytest
import torch

from tests import exact
from tests.cases import MODELS, PAIRS, default_weights, layer, rand, relative_error


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 1), (7, 5), (13,), (3, 4, 5)], ids=str)
def test_rof_on_awkward_shapes(shape):
    f = rand(2, *shape)
    expected, _ = exact.minimise("ROF", f.numpy(), 0.07)
    for solver, count in {"pdhg": 300, "admm": 500, "fista": 500, "chambolle": 3000}.items():
        rof = layer("ROF", lam=0.07, dims=len(shape), solver=solver, iterations=count)
        assert relative_error(rof(f), expected) < (1e-4 if solver == "chambolle" else 1e-5), solver
        fused, plain = (rof.replace(iterations=20, backend=name)(f) for name in ("cpu", "torch"))
        torch.testing.assert_close(plain, fused, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("model", "solver"), PAIRS)
def test_every_model_with_every_solver(model, solver):
    f = rand(1, 6, 5)
    expected, minimum = exact.minimise(model, f.numpy(), **default_weights(model))
    count = 30000 if solver == "chambolle" or model in ("InfConv", "TGV") else 3000
    solution = layer(model, solver=solver, iterations=count // (1 + 9 * (solver == "admm"))).solve(
        f
    )
    assert relative_error(solution.u, expected) < 1e-4
    assert solution.energy.item() == pytest.approx(minimum, rel=1e-3)


def draw(seed):
    """A model, its options and a call, all at random."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    model, dims = MODELS[seed % len(MODELS)], rng.choice([1, 2, 2, 3])
    shape = [rng.randint(2, {1: 20, 2: 7, 3: 4}[dims]) for _ in range(dims)]
    f = rand(rng.choice([1, 2]), *shape)
    options, call = {}, {}

    def sometimes(chance, into, name, make):
        if rng.random() < chance:
            into[name] = make()

    sometimes(0.3, options, "spacing", lambda: [rng.uniform(0.6, 1.8) for _ in shape])
    if model != "TVStokes":
        free = ["free"] if model in ("TV2", "TVTV2", "InfConv") else []
        options["boundary"] = rng.choice(["neumann", "periodic", *free])
        sometimes(0.3, options, "norm", lambda: "anisotropic")
        sometimes(0.3, options, "couple_channels", lambda: True)
        sometimes(0.25, options, "huber", lambda: rng.uniform(0.01, 0.2))
        kernel = rand(*(rng.randint(1, min(3, n)) for n in shape))
        sometimes(0.3, call, "kernel", lambda: kernel * rng.uniform(0.7, 1.3) / kernel.sum())
    if model == "TVHs":
        options |= {"s": rng.uniform(0, 2), "scale": rng.uniform(0.5, 1.5)}
        sometimes(0.4, options, "homogeneous", lambda: True)
    elif model != "TVStokes":
        sometimes(0.25, options, "fidelity", lambda: "l1")
        holes = rand(*f.shape) < rng.choice([0, 0.3])
        sometimes(0.35, call, "mask", lambda: (0.3 + rand(*f.shape)).masked_fill(holes, 0))
    for name, default in default_weights(model).items():
        size = default * rng.uniform(0.4, 2) * (6 if "fidelity" in options else 1)
        channels = 1 if "couple_channels" in options else len(f)
        call[name] = size * (0.5 + rand(channels, *shape)) if rng.random() < 0.4 else size
    return model, f, options, call, rng.random() < 0.4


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
        assert relative_error(solution.u, expected) < 1e-4
        assert solution.gap.isfinite()
    if model != "TVStokes":  # whose second energy moves with the first step's error
        assert solution.energy.item() == pytest.approx(minimum, rel=1e-5, abs=1e-9)
