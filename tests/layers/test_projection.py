import math

import pytest
import torch
from torch import func
from torch.testing import assert_close

from tvlayers import project_ball


def formula(p, radius, dim):
    return p * (radius / torch.linalg.vector_norm(p, dim=dim, keepdim=True)).clamp(max=1)


def gradients(p, radius, seed):
    inputs = [torch.tensor(x, requires_grad=True) for x in (p, radius)]
    return torch.autograd.grad(project_ball(*inputs), inputs, torch.tensor(seed))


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
