import math

import pytest
import torch

import tvlayers
from tests import exact
from tests.cases import rand, relative_distance


def direct(f, lam, **options):
    return tvlayers.functional.rof(f, lam, dims=1, solver="direct", **options)


@pytest.mark.parametrize("length", [1, 2, 3, 50])
@pytest.mark.parametrize("size", [0.01, 0.3, 5.0])
def test_it_is_the_exact_minimiser(length, size):
    f, lam = rand(2, length), size * (rand(2, length) - 0.2).clamp(min=0)
    expected, minimum = exact.minimise("ROF", f.numpy(), lam.numpy(), spacing=[0.5])
    solution = tvlayers.ROF(dims=1, solver="direct", spacing=[0.5]).solve(f, lam=lam)
    assert relative_distance(solution.u, expected) < 1e-6
    assert solution.energy.item() == pytest.approx(minimum, abs=1e-9)
    assert solution.error_bound < 1e-6


def test_long_signals_meet_the_optimality_conditions(threads):
    threads(3)
    f = torch.randn(4, 1, 50_000, dtype=torch.float64).cumsum(-1)
    u = direct(f, 300.0)
    dual, slope = (u - f).cumsum(-1), u.diff()
    assert dual.abs().max() < 300 + 1e-5
    assert dual[..., -1].abs().max() < 1e-5
    assert (dual[..., :-1] - 300 * slope.sign())[slope != 0].abs().max() < 1e-5


def test_limits():
    f = torch.rand(2, 1, 40)
    assert torch.equal(direct(f, 0.0), f)
    torch.testing.assert_close(direct(f, 1e30), f.mean(-1, keepdim=True).expand_as(f))
    f[0, 0, 3] = math.nan
    assert direct(f, 0.1).isnan().flatten(1).any(1).tolist() == [True, False]


@pytest.mark.usual(1)
@pytest.mark.parametrize("shape", [(), (2,), (1, 2, 12)])
def test_its_derivatives_are_exact(shape):
    inputs = rand(1, 2, 12).requires_grad_(), (0.1 + 0.1 * rand(*shape)).requires_grad_()
    assert torch.autograd.gradcheck(direct, inputs, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(direct, inputs)


def test_at_weight_zero_the_gradient_is_the_identity_on_flat_input():
    jacobian = torch.func.jacrev(lambda f: direct(f, 0.0))(torch.zeros(5))
    torch.testing.assert_close(jacobian, torch.eye(5))


def test_it_works_under_vmap_and_compile():
    f = rand(3, 2, 12).requires_grad_()
    expected = direct(f, 0.1)
    compiled = torch.compile(lambda x: direct(x, 0.1), fullgraph=True, backend="aot_eager")
    for found in (torch.vmap(lambda x: direct(x, 0.1))(f), compiled(f)):
        torch.testing.assert_close(found, expected)
        gradients = [torch.autograd.grad(u, f, f, retain_graph=True) for u in (found, expected)]
        torch.testing.assert_close(*gradients)
    torch.library.opcheck(torch.ops.tvlayers.direct, (f.detach(), rand(1, 1, 1)))


@pytest.mark.parametrize(
    "options", [{"iterations": 5}, {"tol": 0.1}, {"backend": "torch"}, {"huber": 0.1}, {"dims": 2}]
)
def test_options_that_do_not_apply_are_errors(options):
    with pytest.raises(ValueError, match="direct"):
        tvlayers.ROF(**{"dims": 1, "solver": "direct"} | options)
