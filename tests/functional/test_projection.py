import math

import pytest
import torch
from torch import func
from torch.testing import assert_close

from tvlayers import project_ball
from tvlayers._backends.ball import Projection
from tvlayers.functional import rof


def formula(p, radius, dim):
    return p * (radius / torch.linalg.vector_norm(p, dim=dim, keepdim=True)).clamp(max=1)


def gradients(p, radius, seed):
    inputs = [torch.tensor(x, requires_grad=True) for x in (p, radius)]
    return torch.autograd.grad(project_ball(*inputs), inputs, torch.tensor(seed))


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("dim", "shape"), [(-1, ()), (0, (1, 3, 2)), (1, (4, 1, 1)), ((1, -1), (4, 1, 1))]
)
def test_values_and_every_derivative(dim, shape):
    p = torch.randn(4, 3, 2, dtype=torch.float64, requires_grad=True)
    radius = (torch.rand(shape, dtype=torch.float64) + 1).requires_grad_()
    assert_close(project_ball(p, radius, dim), formula(p, radius, dim))
    inputs = p, radius, dim
    assert torch.autograd.gradcheck(
        project_ball, inputs, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(project_ball, inputs, check_fwd_over_rev=True)


@pytest.mark.parametrize(
    ("p", "radius", "to_p", "to_radius"),
    [
        pytest.param([0.0, 0.0], 1.0, [1.0, 2.0], 0.0, id="origin"),
        pytest.param([0.0, 2.0], 2.0, [1.0, 0.0], 2.0, id="sphere"),
        pytest.param([3.0, 4.0], 0.0, [0.0, 0.0], 2.2, id="radius zero"),
        pytest.param([0.0, 0.0], 0.0, [0.0, 0.0], 0.0, id="origin at radius zero"),
        pytest.param([0.0, 2e-30], 1e-30, [0.5, 0.0], 2.0, id="tiny"),
        pytest.param([0.0, 2e30], 1e30, [0.5, 0.0], 2.0, id="huge"),
    ],
)
def test_gradients_at_the_corners(p, radius, to_p, to_radius):
    assert_close(gradients(p, radius, [1.0, 2.0]), [torch.tensor(to_p), torch.tensor(to_radius)])


@pytest.mark.parametrize("radius", [0.0, 1.0])
def test_second_derivatives_are_finite_at_the_origin(radius):
    hessian = func.hessian(lambda p: project_ball(p, radius).square().sum())(torch.zeros(2))
    assert_close(hessian, 2 * radius * torch.eye(2))


def test_torch_func():
    p, radii = torch.randn(5, 3), torch.rand(5) + 1
    for jacobian in (func.jacrev, func.jacfwd):
        found = func.vmap(jacobian(project_ball, (0, 1)))(p, radii)
        assert_close(found, func.vmap(jacobian(formula, (0, 1)), (0, 0, None))(p, radii, -1))


def test_half_precision_does_not_overflow():
    p = torch.tensor([45000.0, 60000.0], dtype=torch.float16)
    assert_close(project_ball(p, 5), torch.tensor([3.0, 4.0], dtype=torch.float16))


def test_nan_stays_in_its_vector():
    projected = project_ball(torch.tensor([[math.nan, 1.0], [3.0, 4.0]]), 1)
    assert projected[0].isnan().all()
    assert_close(projected[1], torch.tensor([0.6, 0.8]))


@pytest.mark.parametrize("shape", [(0, 2), (2, 0)])
def test_empty(shape):
    assert project_ball(torch.empty(shape), 1).shape == shape


@pytest.mark.parametrize(
    ("radius", "dim", "error", "message"),
    [
        (-1, -1, ValueError, "radius must be finite and not negative"),
        (torch.tensor(math.nan), -1, ValueError, "radius must be finite"),
        (torch.ones(4), -1, ValueError, "radius of shape .* is ambiguous"),
        (torch.ones(4, 2), -1, ValueError, "radius of shape .* is ambiguous"),
        (1, 2, ValueError, "dim=2 must name"),
        (1, (), ValueError, "must name"),
        (1, (1, -1), ValueError, "must name"),
        (1, None, TypeError, "dim must be"),
    ],
)
def test_bad_arguments(radius, dim, error, message):
    with pytest.raises(error, match=message):
        project_ball(torch.ones(4, 2), radius, dim)


def test_forward_mode_twice():
    p, radius = torch.randn(3, dtype=torch.float64) + 2, torch.tensor(1.0, dtype=torch.float64)
    found, expected = (
        func.jacfwd(func.jacfwd(call, (0, 1)), (0, 1))(p, radius, -1)
        for call in (project_ball, formula)
    )
    assert_close(found, expected)


@pytest.mark.parametrize("options", [{}, {"norm": "anisotropic"}, {"huber": 0.1}], ids=str)
@pytest.mark.parametrize("solver", ["pdhg", "admm", "fista"])
def test_the_fused_backward_step_against_the_projection_s_own(solver, options, monkeypatch):
    calls, backward = [], Projection.backward
    monkeypatch.setattr(Projection, "backward", lambda *x: calls.append(1) or backward(*x))
    f, lam, seed = torch.rand(3, 2, 5, 6, dtype=torch.float64)
    inputs = f.requires_grad_(), (0.2 * lam).requires_grad_()

    def gradients(backend):
        u = rof(*inputs, solver=solver, iterations=4, backend=backend, **options)
        return torch.autograd.grad(u, inputs, seed)

    fused = gradients("cpu")
    assert not calls
    assert_close(gradients("torch"), fused)
    assert len(calls) == 4 * (2 if "norm" in options else 1)


@pytest.mark.thorough
def test_a_layer_s_second_derivatives_agree_in_every_mode():
    def loss(f):
        return rof(f, 0.1, iterations=3, backend="torch").pow(3).sum()

    f = torch.rand(2, 3, dtype=torch.float64)
    assert torch.autograd.gradgradcheck(loss, f.clone().requires_grad_(), check_fwd_over_rev=True)
    assert_close(func.jacfwd(func.jacfwd(loss))(f), func.jacrev(func.jacrev(loss))(f))
