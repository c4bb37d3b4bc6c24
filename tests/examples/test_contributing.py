"""The walkthrough in CONTRIBUTING.md gives a data term all that it promises."""

import sys
from types import ModuleType

import pytest
import torch

import tvlayers
from examples.pages import ROOT, code_blocks
from tests import exact
from tests.cases import layer, matrix_operator, rand, relative_error
from tvlayers._catalogue import DATA_TERMS

(WALKTHROUGH,) = code_blocks(ROOT / "CONTRIBUTING.md")
WEIGHTS = {"ROF": {"lam": 0.04}, "TGV": {"lam": 0.04, "mu": 0.05}}


@pytest.fixture(autouse=True, scope="module")
def _huber():
    module = sys.modules["walkthrough"] = ModuleType("walkthrough")
    exec(WALKTHROUGH, vars(module))
    yield
    del DATA_TERMS["huber"], sys.modules["walkthrough"]


def huber(model="ROF", **options):
    return layer(model, **WEIGHTS[model], fidelity="huber", **options).double()


def minimiser(f, model="ROF", **arguments):
    arguments = WEIGHTS[model] | {"fidelity": "huber"} | arguments
    return exact.minimise(model, f.numpy(), **arguments)


def test_it_is_short():
    assert len(WALKTHROUGH.splitlines()) <= 60


@pytest.mark.parametrize("backend", ["torch", "cpu", "triton"])
def test_every_backend_finds_the_minimiser(backend, request):
    if backend == "triton":
        request.getfixturevalue("interpreter")
    f = rand(1, 5, 6)
    expected = minimiser(f)[0]
    assert relative_error(torch.tensor(minimiser(f, fidelity="l2")[0]), expected, f) > 0.1
    assert relative_error(huber(backend=backend, iterations=150)(f), expected, f) < 0.02


@pytest.mark.usual(1)
@pytest.mark.parametrize("solver", ["auto", "pdhg", "admm"])
@pytest.mark.parametrize("model", WEIGHTS)
def test_the_gap_brackets_the_minimum(model, solver):
    f, mask = rand(1, 5, 6), 0.5 + rand(1, 5, 6)
    expected, minimum = minimiser(f, model, mask=mask.numpy())
    found = huber(model, solver=solver, tol=1e-7).solve(f, mask=mask)
    assert found.converged
    assert relative_error(found.u, expected, f) < 2e-3
    assert found.energy - found.gap - 1e-9 <= minimum <= found.energy + 1e-9


def test_the_threshold_follows_the_units_of_the_solve():
    f = 1e10 + rand(1, 5, 6)  # so large that the solve rescales it
    assert relative_error(huber(iterations=500)(f) - 1e10, minimiser(f - 1e10)[0], f - 1e10) < 5e-3


@pytest.mark.usual(1)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("measured", [False, True], ids=["denoising", "operator"])
def test_the_result_and_its_gradient_are_the_exact_solver_s(backward, measured):
    image, seed, matrix = rand(1, 4, 4), rand(1, 4, 4), torch.randn(24, 16).double() / 4
    f = matrix @ image.flatten() + 0.2 * torch.randn(24).double() if measured else image
    given = {"matrix": matrix.numpy(), "like": image.numpy()} if measured else {}
    operator = matrix_operator(matrix, image.shape) if measured else None
    lam = torch.tensor(0.04, dtype=torch.float64, requires_grad=True)
    u = huber(tol=1e-10, backward=backward)(f, lam=lam, operator=operator)
    torch.testing.assert_close(u, torch.tensor(minimiser(f, **given)[0]), atol=1e-4, rtol=0)
    low, high = (torch.tensor(minimiser(f, lam=0.04 + h, **given)[0]) for h in (-1e-4, 1e-4))
    (found,) = torch.autograd.grad(u, lam, seed)
    assert found.item() == pytest.approx(((high - low) * seed).sum().item() / 2e-4, rel=0.02)


def test_solvers_that_need_a_quadratic_term_refuse_it():
    with pytest.raises(ValueError, match="solver='fista' does not work"):
        tvlayers.ROF(fidelity="huber", solver="fista")
