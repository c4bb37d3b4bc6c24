"""The fused kernels and their derived backward steps against plain torch and its autograd."""

import pytest
import torch

from tests.agreement import assert_backends_agree, values_and_gradients
from tests.cases import PAIRS, default_weights, layer, rand
from tests.random_problems import draw
from tvlayers._backends import choose
from tvlayers._backends.cpu import plan


@pytest.mark.usual(4)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize(("model", "solver"), PAIRS)
def test_iterate_for_iterate(model, solver, dtype):
    tolerance = 1e-9 if dtype == torch.float64 else 2e-4
    f = rand(2, 2, 5, 7).to(dtype)
    tolerance *= 10 if model == "TVStokes" else 1  # its normals magnify rounding by 1 / eps
    for count in (1, 2, 11):
        call = default_weights(model)
        assert_backends_agree(model, f, call, tolerance, solver=solver, iterations=count)


@pytest.mark.usual(1)
@pytest.mark.parametrize("seed", range(35))
def test_on_a_random_problem(seed):
    model, f, options, call, _ = draw(seed)
    backward = "implicit" if seed % 3 == 0 else "unrolled"
    assert_backends_agree(
        model, f, call, dims=f.ndim - 1, iterations=6, backward=backward, **options
    )


def test_with_a_tolerance():
    f = rand(3, 1, 6, 6) * torch.tensor([1, 0.3, 4]).reshape(3, 1, 1, 1)
    assert_backends_agree("ROF", f, {"lam": 0.1}, tol=1e-6)


@pytest.fixture
def tiny_caches(monkeypatch):
    """Makes small images take the schedules of large ones."""
    limits = {"CACHE_BYTES": 4096, "BAND_PIXELS": 256, "PRIVATE_PIXELS": 3000, "THREAD_WORK": 1}
    limits |= {"CHUNK_PIXELS": 48, "DISPATCH_WORK": 20000, "SPECTRAL_PIXELS": 512}
    for name, value in limits.items():
        monkeypatch.setattr(plan, name, value)
    plan.plan_for.cache_clear()
    yield
    plan.plan_for.cache_clear()


@pytest.mark.usual(3)
@pytest.mark.usefixtures("tiny_caches")
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("model", ["ROF", "TVTV2", "InfConv"])
@pytest.mark.parametrize(
    "shape",
    [(1, 1, 301, 13), (3, 2, 150, 9), (7, 5, 5, 7), (1, 2, 5001), (1, 1, 90, 7, 6)],
    ids=str,
)
def test_on_every_schedule_and_thread_count(shape, model, boundary, threads):
    f, options = rand(*shape), {"dims": len(shape) - 2, "boundary": boundary, "iterations": 7}
    call = default_weights(model) | {"lam": 0.2 * rand(1, 1, *shape[2:])}
    expected = values_and_gradients(model, f, call, backend="torch", **options)
    for count in (1, 3):
        threads(count)
        torch.testing.assert_close(values_and_gradients(model, f, call, **options), expected)


@pytest.mark.parametrize("shape", [(1, 1, 515, 387), (5, 1, 200, 190), (33, 16, 16, 16)], ids=str)
def test_threads_give_the_same_bits_at_real_sizes(shape, threads):
    f, results = torch.rand(shape), []
    for count in (1, 2):
        threads(count)
        results.append(values_and_gradients("ROF", f, {}, iterations=25)[::2])
    torch.testing.assert_close(*results, atol=0, rtol=0)
    torch.testing.assert_close(results[0][0], layer("ROF", iterations=25, backend="torch")(f))


def test_the_floating_point_mode_is_restored():
    layer("ROF")(torch.rand(8, 8))
    assert torch.tensor(1e-38) / 4 > 0


def test_numba_is_another_name_for_the_cpu_backend():
    f = torch.rand(9, 8)
    assert torch.equal(layer("ROF", backend="numba")(f), layer("ROF", backend="cpu")(f))
    assert choose("numba", f.device) == choose("auto", f.device) == "cpu"
