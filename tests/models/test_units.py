"""Other units for the data, the kernel, the mask or the spacing give the same picture."""

import random

import pytest
import torch

from tests.cases import MODELS, SOLVERS, default_weights, layer, rand, relative_error

ORDERS = {"lam": 1, "mu": 2}


@pytest.mark.usual(2)
@pytest.mark.parametrize("seed", range(84))
def test_units_change_nothing(seed):
    rng, model = random.Random(seed), MODELS[seed % len(MODELS)]
    solvers = [*SOLVERS[model], "multigrid"]
    solver = solvers[seed // len(MODELS) % len(solvers)]
    dtype = rng.choice([torch.float32, torch.float64])
    f, spacing = rand(2, 9, 7), rng.choice([(1.0, 1.0), (1.0, 2.0)])
    stop = {"tol": 1e-2} if seed % 5 == 0 and dtype == torch.float64 else {"iterations": 12}
    options, call = {"solver": solver, **stop}, default_weights(model)
    if model != "TVStokes" and solver not in ("fista", "chambolle"):
        if rng.random() < 0.5:
            call["kernel"] = rand(3, 2) / 3
        if model != "TVHs" and rng.random() < 0.5:
            call["mask"] = rand(2, 9, 7) * (rand(9, 7) > 0.2)
        if model != "TVHs" and rng.random() < 0.3:
            options["fidelity"] = "l1"
            call |= {name: 10 * call[name] for name in ORDERS if name in call}
    huber = model in ("ROF", "TV2", "TVHs") and rng.random() < 0.4

    def solve(size, gain, trust, length):
        """In these units, with the result brought back to the first."""
        gain, trust = gain if "kernel" in call else 1.0, trust if "mask" in call else 1.0
        force = trust * (1 if "fidelity" in options else size) * gain
        factors = {name: force * length**order for name, order in ORDERS.items()}
        factors |= {"kernel": gain, "mask": trust}
        own = {"spacing": [length * h for h in spacing]}
        if huber:
            own["huber"] = 0.05 * size / gain / length ** (1 + (model == "TV2"))
        if model == "TVStokes":
            own["eps"], factors["mu"] = 0.01 * size / length, size
        if model == "TVHs":
            own["scale"] = length
        scaled = {name: factors[name] * value for name, value in call.items()}
        solution = layer(model, **options, **own).solve((size * f).to(dtype), **scaled)
        return solution.u.double() * gain / size, solution.iterations

    size = 10 ** rng.choice([-15, 15, rng.uniform(-15, 15)])
    found, count = solve(size, *(10 ** rng.uniform(-3, 3) for _ in range(3)))
    expected, expected_count = solve(1.0, 1.0, 1.0, 1.0)
    assert relative_error(found, expected, f) < (1e-3 if dtype == torch.float32 else 1e-8)
    assert count == expected_count


@pytest.mark.parametrize("size", [1e-15, 1e15])
def test_the_certificate_the_gradient_and_a_warm_start_follow_the_units(size):
    f = torch.rand(1, 9, 7)

    def solve(size, length):
        made = layer("TGV", spacing=(length, length), iterations=9)
        lam = torch.tensor(0.08 * size * length, requires_grad=True)
        call = {"lam": lam, "mu": 0.16 * size * length**2}
        solution = made.solve(size * f, **call, init=made.solve(size * f, **call))
        (gradient,) = torch.autograd.grad((solution.u / size).square().sum(), lam)
        lengths = solution.u, solution.slope * length, solution.error_bound
        return [x / size for x in lengths], solution.gap / size**2, gradient * lam

    torch.testing.assert_close(solve(size, 1e-3), solve(1.0, 1.0), rtol=1e-3, atol=1e-5)
