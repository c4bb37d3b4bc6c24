"""The regulariser that the page on the architecture adds gets everything that the page promises."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests import exact
from tests.cases import rand, relative_error
from tests.manual import ROOT, examples
from tvlayers._backends.cpu import plan

namespace = {"__name__": "newcomer"}
exec(examples(ROOT / "docs/architecture.md")[0], namespace)
TVLaplace = namespace["TVLaplace"]


def minimiser(f, lam, mu):
    ops, data = exact.Operators(f.shape), f.numpy().reshape(1, -1)
    u, ones = cp.Variable(data.shape), np.ones(data.shape)
    energy = cp.sum_squares(u - data) / 2
    energy += exact.penalty([exact.times(u, d) for d in ops.forward], lam * ones)
    energy += exact.penalty([exact.times(u, ops.laplacian)], mu * ones)
    return torch.tensor(exact.optimum(energy, u)[0].reshape(f.shape))


@pytest.mark.parametrize("solver", ["pdhg", "admm", "fista", "chambolle"])
def test_every_solver_reaches_its_minimiser(solver):
    f = rand(6, 5)
    assert relative_error(TVLaplace(solver=solver, tol=1e-7)(f), minimiser(f, 0.05, 0.02)) < 1e-4


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_both_gradients_run_on_fused_kernels(backward):
    f, seed = rand(6, 5), rand(6, 5)
    mu = torch.tensor(0.02, dtype=f.dtype, requires_grad=True)
    u = TVLaplace(iterations=400, backward=backward)(f, mu=mu)
    kernels = plan.compile_routine.cache_info().misses
    (found,) = torch.autograd.grad(u, mu, seed)
    assert plan.compile_routine.cache_info().misses > kernels
    change = (minimiser(f, 0.05, 0.0201) - minimiser(f, 0.05, 0.0199)) / 2e-4
    assert found.item() == pytest.approx((change * seed).sum().item(), rel=1e-3)
