"""Every kind of CPU kernel against plain torch, with so few imports that an emulator can run it."""

import pytest
import torch

import tvlayers

CASES = {
    "stencils on two threads": ("ROF", (1, 1, 190, 181), {"iterations": 4}),
    "coarse to fine": ("ROF", (2, 1, 19, 22), {"solver": "multigrid", "iterations": 3}),
    "periodic volume": ("TGV", (1, 2, 4, 5, 6), {"boundary": "periodic", "iterations": 2}),
    "cosines": ("InfConv", (1, 1, 30, 17), {"iterations": 2}),
    "Hartley": ("TVHs", (1, 1, 12, 19), {"boundary": "periodic", "iterations": 2}),
    "looped channels": ("ROF", (1, 6, 7, 9), {"couple_channels": True, "iterations": 3}),
    "counts": (
        "TV2",
        (1, 1, 7, 9),
        {"fidelity": "poisson", "iterations": 3, "backward": "implicit"},
    ),
}


@pytest.mark.usual(3)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
@pytest.mark.parametrize("case", CASES)
def test_a_solve_its_certificate_and_its_gradients(case, dtype, request):
    model, shape, options = CASES[case]
    f = torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(0)).requires_grad_()
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(2)

    def results(backend):
        made = getattr(tvlayers, model)(dims=f.ndim - 2, backend=backend, learnable=True, **options)
        solution = made.to(dtype).solve(f)
        gradients = torch.autograd.grad(solution.u.square().mean(), [f, *made.parameters()])
        return solution.u, solution.energy, gradients

    tolerance = 1e-4 if dtype == torch.float32 else 1e-10
    torch.testing.assert_close(
        results("cpu"), results("torch"), rtol=tolerance, atol=tolerance / 10
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_the_direct_solver(dtype):
    f = torch.rand(2, 1, 9, dtype=dtype, generator=torch.Generator().manual_seed(0))
    expected = tvlayers.ROF(dims=1, solver="fista", iterations=400, backend="torch")(f)
    torch.testing.assert_close(tvlayers.ROF(dims=1)(f), expected, rtol=0, atol=1e-5)
