"""deepinv's and mrpro's operators as they are, against the exact solver on their matrices."""

import deepinv
import pytest
import torch

import tvlayers
from tests import exact
from tests.cases import matrix_of, relative_distance


def test_deepinv_s_tomography_with_counts_and_its_gradient():
    physics = deepinv.physics.Tomography(5, 7, circle=True, normalize=False)
    physics.set_noise_model(deepinv.physics.PoissonNoise(0.2))
    x = torch.rand(2, 1, 7, 7)
    y = physics(x)
    options = {"fidelity": "poisson", "bounds": (0, None)}
    rof = tvlayers.ROF(0.1, learnable=True, **options)
    u = rof(y, operator=physics)
    matrix = matrix_of(physics.A, x[:1])
    expected, _ = exact.minimise(
        "ROF", y[1].flatten().numpy(), 0.1, matrix=matrix, like=x[1].numpy(), **options
    )
    assert relative_distance(u[1], expected) < 5e-3
    assert torch.autograd.grad(u.var(), rof.log_lam)[0] < 0


def test_deepinv_s_mri_is_the_complex_problem_in_two_channels():
    mask = (torch.rand(6, 8) < 0.7).float()
    maps = torch.rand(1, 3, 6, 8, dtype=torch.complex64)
    physics = deepinv.physics.MultiCoilMRI(mask, maps, img_size=(6, 8))
    x = torch.rand(1, 2, 6, 8)
    y, matrix = physics(x), matrix_of(physics.A, x)
    u = tvlayers.TVTV2(couple_channels=True)(y, operator=physics)
    expected, _ = exact.minimise(
        "TVTV2",
        y.flatten().numpy(),
        0.05,
        0.015,
        matrix=matrix,
        like=x[0].numpy(),
        couple_channels=True,
    )
    assert relative_distance(u[0], expected) < 1e-3


def test_a_nonlinear_physics_is_refused():
    with pytest.raises(TypeError, match="Haze is a nonlinear physics"):
        tvlayers.ROF()(torch.rand(1, 1, 5, 5), operator=deepinv.physics.Haze())


def test_mrpro_s_operators_on_its_five_axes():
    from mrpro.operators import FastFourierOp, MagnitudeOp, SensitivityOp

    maps = torch.rand(1, 3, 1, 5, 6, dtype=torch.complex64, requires_grad=True)
    operator = FastFourierOp(dim=(-2, -1)) @ SensitivityOp(maps)
    x = torch.rand(2, 1, 1, 5, 6, dtype=torch.complex64)
    (y,) = operator(x)
    solution = tvlayers.ROF(0.1).solve(y.detach(), operator=operator)
    matrix = matrix_of(lambda u: operator(u)[0].detach(), x[:1])
    data = y[1].detach().flatten().numpy()
    expected, minimum = exact.minimise("ROF", data, 0.1, matrix=matrix, like=x[1, 0].numpy())
    assert solution.u.shape == x.shape
    assert relative_distance(solution.u[1, 0], expected) < 1e-3
    assert solution.energy[1].item() == pytest.approx(minimum, rel=1e-3)
    assert torch.autograd.grad(solution.u.abs().sum(), maps)[0].abs().min() > 0
    with pytest.raises(TypeError, match="must be linear"):
        tvlayers.ROF()(y, operator=MagnitudeOp())
