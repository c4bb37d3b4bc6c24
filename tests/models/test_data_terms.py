"""Operators, complex data, counts, backgrounds, bounds, mirrored blurs, axes and directions."""

import random

import numpy as np
import pytest
import scipy.ndimage
import torch

import tvlayers
from tests import exact
from tests.cases import (
    MODELS,
    default_weights,
    layer,
    matrix_operator,
    rand,
    relative_distance,
    relative_error,
    scene,
    times,
)
from tvlayers import PerAxis
from tvlayers._linops.blur import ReflectedBlur


def draw(seed):
    """f, the layer's options, its call, and what the exact solver takes in place of the call's."""
    rng, model = random.Random(seed), MODELS[seed % 5]
    torch.manual_seed(seed)
    way = ("pixels", "kernel", "reflect", "operator")[seed // 5 % 4]
    fidelity = ("l2", "poisson", "l1")[seed // 20 % 3]
    dims = rng.choice([1, 2, 2, 4] if model == "ROF" else [1, 2, 2])
    shape = [rng.randint(*{1: (6, 14), 2: (3, 5), 4: (2, 3)}[dims]) for _ in range(dims)]
    paired = fidelity != "poisson" and rng.random() < 0.5
    dtype = torch.complex128 if paired else torch.float64
    f = torch.rand(rng.choice([1, 2]), *shape, dtype=dtype)
    options, call, theirs = {"fidelity": fidelity}, {}, {}
    options |= {"couple_channels": True} if rng.random() < 0.25 else {}
    options |= {"norm": "anisotropic"} if rng.random() < 0.35 else {}
    options |= {"spacing": [rng.uniform(0.6, 1.8) for _ in shape]} if rng.random() < 0.2 else {}
    if not paired and rng.random() < 0.6:
        options["bounds"] = rng.choice([(0.3, None), (None, 0.6), (0.2, 0.7), (0, None)])
    for name, default in default_weights(model).items():
        size = default * rng.uniform(0.5, 2) * (1 if fidelity == "l2" else 4)
        call[name] = size
        if "norm" in options and rng.random() < 0.7:
            theirs[name] = tuple(size * (0.2 + 2 * rand(1, *shape)) for _ in shape)
            call[name] = PerAxis(*theirs[name])
    if model != "TV2" and "lam" not in theirs and rng.random() < 0.4:
        xi = torch.randn(rng.choice([1, len(f)]), dims, *shape, dtype=torch.float64)
        call["direction"] = 0.9 * xi / (xi.square().sum(1, keepdim=True) + 0.3).sqrt()
    if way == "operator":
        rows = int(f.numel() * rng.choice([0.7, 1.5]))
        matrix = torch.rand(rows, f.numel(), dtype=dtype) * (rand(rows, f.numel()) < 0.2)
        matrix[range(rows), [n % f.numel() for n in range(rows)]] += 1
        call["operator"] = matrix_operator(matrix, f.shape)
        theirs |= {"matrix": matrix.numpy(), "like": f.numpy()}
        f = matrix @ f.flatten() + 0.2 * rand(rows)
    elif way != "pixels":
        kernel = rand(*(rng.randint(1, min(3, n)) for n in shape)) ** 3
        call["kernel"] = kernel / kernel.sum()
        options |= {"kernel_boundary": "reflect"} if way == "reflect" else {}
    if rng.random() < 0.3:
        call["mask"] = (0.3 + rand(*f.shape)) * (rand(*f.shape) > rng.choice([0, 0.2]))
    if rng.random() < 0.4:
        call["background"] = rng.choice([0.2, 0.3 * torch.rand_like(f)])
    return model, torch.poisson(4 * f) / 4 if fidelity == "poisson" else f, options, call, theirs


@pytest.mark.usual(3)
@pytest.mark.filterwarnings("ignore::tvlayers.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(60))
def test_a_random_problem(seed):
    model, f, options, call, theirs = draw(seed)
    given = {name: x for name, x in call.items() if name != "operator"} | theirs
    expected, minimum = exact.minimise(model, f.numpy(), **options, **given)
    dims, solver = expected.ndim - 1, "admm" if seed % 3 == 0 else "auto"
    # Some are nearly linear programs, whose last digits come slowly. Python's loop is the dearer.
    most = 6000 if "operator" in call or "kernel_boundary" in options else 60_000
    made = layer(model, dims=dims, solver=solver, tol=1e-7, iterations=most, **options)
    solution = made.solve(f, **call)
    assert solution.energy.item() == pytest.approx(minimum, rel=1e-3)
    assert solution.energy - solution.gap <= minimum * (1 + 1e-7) + 1e-8
    if options["fidelity"] == "l2" and not {"mask", "kernel", "operator"} & call.keys():
        error = (solution.u - torch.from_numpy(expected)).abs().square().mean().sqrt()
        assert error <= solution.error_bound + 1e-6
        assert error < 1e-3
    low, high = options.get("bounds", (None, None))
    assert low is None or solution.u.min() >= low
    assert high is None or solution.u.max() <= high


@pytest.mark.parametrize("model", ["TVHs", "TVStokes"])
def test_the_sobolev_models_take_complex_data(model):
    f = torch.rand(2, 5, 4, dtype=torch.complex128)
    expected, minimum = exact.minimise(model, f.numpy(), **default_weights(model))
    solution = layer(model, tol=1e-9).solve(f)
    assert relative_distance(solution.u, expected) < 1e-4
    assert solution.energy.item() == pytest.approx(minimum, rel=1e-3)


def test_a_sobolev_norm_with_directions_or_a_weight_per_axis():
    f, xi = rand(1, 5, 4), 1.2 * rand(1, 2, 5, 4) - 0.6
    expected, _ = exact.minimise("TVHs", f.numpy(), 0.03, direction=xi)
    assert relative_distance(tvlayers.TVHs(tol=1e-9)(f, direction=xi), expected) < 1e-4
    expected, _ = exact.minimise("TVHs", f.numpy(), (0.01, 0.05), norm="anisotropic")
    u = tvlayers.TVHs(PerAxis(0.01, 0.05), norm="anisotropic", tol=1e-9)(f)
    assert relative_distance(u, expected) < 1e-4


@pytest.mark.thorough
@pytest.mark.parametrize("model", ["TV2", "TGV", "InfConv"])
def test_second_order_models_on_volumes_over_time(model):
    f = rand(1, 3, 2, 3, 3)
    expected, _ = exact.minimise(model, f.numpy(), **default_weights(model))
    assert relative_error(layer(model, dims=4)(f), expected, f) < 0.01


@pytest.mark.usual(2)
@pytest.mark.parametrize("factor", [0.3, 10])
@pytest.mark.parametrize("hard", ["counts", "bounds", "direction", "reflect"])
@pytest.mark.parametrize("model", ["ROF", "InfConv", "TGV"])
@pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")
def test_the_default_count(model, hard, factor):
    (clean, f), call, options = scene(18, 20), times(model, factor), {}
    if hard == "counts":
        f, call, options = (
            torch.poisson(9 * clean),
            times(model, 4 * factor),
            {"fidelity": "poisson"},
        )
    elif hard == "bounds":
        options["bounds"] = (0.2, 0.7)
    elif hard == "direction":
        call["direction"] = tvlayers.functional.direction_from(clean, eta=0.05)
    else:
        call["kernel"], options["kernel_boundary"] = torch.ones(3, 3).double() / 9, "reflect"
    expected, _ = exact.minimise(model, f.numpy(), **call, **options)
    assert relative_error(layer(model, **options)(f.float(), **call), expected, f) < 0.01


@pytest.mark.parametrize("size", [(1, 1), (2, 5), (4, 3), (7, 6)])
def test_the_mirror_is_scipy_s(size):
    u, kernel = rand(7, 6), rand(*size)
    blurred = ReflectedBlur(kernel[None, None], u.shape)(u[None, None])[0, 0]
    np.testing.assert_allclose(blurred, scipy.ndimage.convolve(u, kernel), atol=1e-12)


@pytest.mark.usual(2)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("case", ["complex", "complex l1", "counts", "bounds", "direction", "axes"])
def test_gradients_match_finite_differences(case, backward):
    f = torch.rand(1, 4, 3, dtype=torch.complex128 if "complex" in case else torch.float64)
    extra = 1.2 * rand(1, 2, 4, 3) - 0.6 if case == "direction" else 0.5 + rand(1, 4, 3)
    options = {
        "complex l1": {"fidelity": "l1"},
        "counts": {"fidelity": "poisson"},
        "bounds": {"bounds": (0.3, 0.7)},
        "axes": {"norm": "anisotropic"},
    }.get(case, {})
    stop = {"iterations": 6} if backward == "unrolled" else {"iterations": 1500}
    made = tvlayers.TVTV2(backward=backward, **stop, **options)

    def solve(f, lam, extra):
        if case == "axes":
            return made(f, lam=lam, mu=PerAxis(0.02 * extra, lam / 2))
        return made(f, lam=lam, **{"direction" if case == "direction" else "mask": extra})

    lam = torch.tensor(0.5 if "l1" in case else 0.05, dtype=torch.float64)
    inputs = [x.requires_grad_() for x in (f, lam, extra)]
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-4, fast_mode=True)


@pytest.mark.usual(1)
def test_a_global_phase_changes_nothing(function):
    f, phase = torch.rand(2, 2, 6, 7, dtype=torch.complex64), torch.tensor(1j).exp()
    torch.testing.assert_close(function(phase * f), phase * function(f))
    torch.testing.assert_close(function(f.conj()), function(f).conj())
    torch.testing.assert_close(
        function(f.real + 0j, iterations=5).real, function(f.real, iterations=5)
    )


def test_the_variation_of_a_complex_image_takes_moduli():
    u = torch.tensor([0, 3 + 4j, 3 + 4j, 3j], requires_grad=True)
    variation = tvlayers.functional.total_variation(u, dims=1)
    assert variation.item() == pytest.approx(5 + 10**0.5)
    assert torch.autograd.grad(variation, u)[0].isfinite().all()


def test_counts_that_are_all_zero_and_counts_in_the_millions():
    rof = tvlayers.ROF(0.3, fidelity="poisson")
    assert not rof(torch.zeros(8, 9)).abs().max() > 1e-6
    f = torch.poisson(torch.full((8, 9), 4e6))
    solution = rof.solve(f, lam=1e-4)
    expected, minimum = exact.minimise(
        "ROF", f[None].double().numpy() / 4e6, 1e-4, fidelity="poisson"
    )
    assert relative_error(solution.u, 4e6 * expected[0], f) < 0.01
    assert solution.energy.item() == pytest.approx(4e6 * minimum, rel=0.01)


def test_a_guide_s_strongest_edge_gives_the_direction():
    guide = torch.zeros(2, 3, 4, 5)
    guide[:, 0, :, 3:], guide[:, 2, 2:] = 0.04, -1
    xi = tvlayers.functional.direction_from(guide, eta=0.03, gamma=0.5)
    assert xi.shape == (2, 1, 2, 4, 5)
    torch.testing.assert_close(xi[1, 0, :, 0, 2], torch.tensor([0, 0.4]))
    torch.testing.assert_close(xi[1, 0, :, 1, 2], torch.tensor([-0.5, 0]), atol=1e-3, rtol=0)


F = torch.rand(1, 5, 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tvlayers.ROF(fidelity="poisson")(F - 0.5), "not negative.*as they were measured"),
        (lambda: tvlayers.ROF(fidelity="poisson")(F + 0j), "needs real counts"),
        (lambda: tvlayers.ROF(fidelity="poisson", bounds=(None, 0)), "room above zero"),
        (lambda: tvlayers.ROF(bounds=(0, 1))(F + 0j), "only to a real image"),
        (lambda: tvlayers.ROF(bounds=(1, 0)), "leave no value"),
        (lambda: tvlayers.ROF(bounds=(0, float("nan"))), "leave no value"),
        (lambda: tvlayers.ROF(bounds=0), r"must be \(low, high\)"),
        (lambda: tvlayers.ROF(kernel_boundary="reflect")(F), "only to a call with a kernel"),
        (lambda: tvlayers.TVHs(s=PerAxis(1, 1), norm="anisotropic"), "cannot be a PerAxis"),
        (lambda: tvlayers.TV2()(F, direction=torch.zeros(2, 5, 6)), "this TV2 has none"),
        (lambda: tvlayers.ROF()(F, direction=torch.ones(2, 5, 6)), "length 1 at most"),
        (lambda: tvlayers.ROF()(F, direction=torch.zeros(5, 6, 2)), r"shape \(1, 2, 5, 6\)"),
        (lambda: tvlayers.project_ball(F + 0j, 1.0, 0), "p must be real"),
        (lambda: tvlayers.tune(tvlayers.ROF(), F + 0j), "f must be real"),
    ],
)
def test_what_does_not_apply_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
