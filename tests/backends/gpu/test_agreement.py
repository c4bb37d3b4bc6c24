"""The kernels against plain torch: in Triton's interpreter, and on CUDA if there is a device."""

import math
from functools import partial

import pytest
import torch

import tvlayers
from tests.backends.gpu.cases import IMPLICIT, OPTIONS, SHAPES, Case, assert_same
from tests.cases import MODELS
from tvlayers._backends.gpu import jit


@pytest.mark.usual(3)
@pytest.mark.usefixtures("short_repair")
@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("model", MODELS)
def test_every_model_in_every_dimension(device, model, dims):
    # Each plane is a program for the slow interpreter, so only images come as a batch.
    case = Case(model, dims, shape=None if dims == 2 else (1, 1, *SHAPES[dims][2:]))
    assert_same(case.results("triton", device, full=True), case.results("torch", full=True))


@pytest.mark.thorough
@pytest.mark.parametrize("model", ["InfConv", "TGV"])
def test_the_gap_after_the_whole_dual_repair(device, model, request):
    f = Case(model, shape=(1, 1, 5, 6)).inputs()["f"]
    plain = getattr(tvlayers, model)(0.08, 0.02, iterations=4, backend="torch")
    found, expected = plain.replace(backend="triton").solve(f.to(device)), plain.solve(f)
    torch.testing.assert_close(found.gap.cpu(), expected.gap, rtol=1e-10, atol=0)

    # The later steps count on this problem, so a fault in them would have shown.
    request.getfixturevalue("short_repair")
    assert (plain.solve(f).gap - expected.gap).abs() > 1e-3 * expected.gap


@pytest.mark.usual(1)
@pytest.mark.usefixtures("only_sweeps")
@pytest.mark.parametrize("model", MODELS)
def test_implicit_gradients_in_float32(device, model):
    case = Case(model, 1, IMPLICIT, shape=(1, 1, 29), dtype=torch.float32)
    assert_same(case.results("triton", device), case.results("torch"))


@pytest.mark.usual(3)
@pytest.mark.parametrize("case", OPTIONS, ids=str)
def test_options(device, case):
    assert_same(case.results("triton", device), case.results("torch"))


@pytest.mark.usual(1)
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("shape", [(3, 1, 1, 1), (1, 1, 1, 9), (1, 2, 5, 2)], ids=str)
def test_axes_shorter_than_the_stencil(device, shape, boundary):
    case = Case("TV2", options={"boundary": boundary, "iterations": 2}, shape=shape)
    assert_same(case.results("triton", device), case.results("torch"))


@pytest.mark.thorough
@pytest.mark.usefixtures("only_sweeps")
def test_a_loop_over_neighbours_with_64_bit_indices_on_a_periodic_grid(device, monkeypatch):
    monkeypatch.setattr(jit, "NARROW_PIXELS", 0)
    case = Case("TV2", 3, {"boundary": "periodic", "iterations": 2}, shape=(2, 1, 2, 3, 5))
    assert_same(case.results("triton", device), case.results("torch"))


def test_samples_stop_at_their_own_tolerance(device):
    f = Case("ROF", 1, shape=(2, 1, 20)).inputs()["f"]
    lam = torch.tensor([0.002, 0.2], dtype=f.dtype).reshape(2, 1, 1)
    lam.requires_grad_()
    rof = tvlayers.ROF(dims=1, tol=1e-2, solver="fista")
    expected = rof.replace(backend="torch").solve(f, lam=lam)
    found = rof.replace(backend="triton").solve(f.to(device), lam=lam)
    assert found.iterations.tolist() == expected.iterations.tolist()
    assert found.iterations[0] < found.iterations[1]
    torch.testing.assert_close(found.u.cpu(), expected.u)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.u.square().sum(), lam) for x in (found, expected))
    )


@pytest.mark.thorough
@pytest.mark.parametrize("norm", ["anisotropic", "isotropic"])
def test_a_transform(device, norm):
    f = torch.rand(2, 1, 5, 6, dtype=torch.float64, device=device)
    filters = torch.nn.Conv2d(1, 3, 3, bias=False, device=device, dtype=torch.float64)

    def results(backend):
        layer = tvlayers.Analysis(filters, norm=norm, iterations=7, backend=backend).to(device)
        solution = layer.solve(f)
        return solution.u, solution.gap, torch.autograd.grad(solution.u.sin().sum(), filters.weight)

    torch.testing.assert_close(results("triton"), results("torch"))


@pytest.mark.usual(1)
@pytest.mark.parametrize(("model", "weighs"), [("ROF", True), ("InfConv", False)])
def test_complex_data_through_an_operator(device, model, weighs):
    y = torch.rand(1, 1, 5, 6, dtype=torch.complex128, device=device, requires_grad=True)
    fourier = tvlayers.Operator(
        partial(torch.fft.fft2, norm="ortho"),
        partial(torch.fft.ifft2, norm="ortho"),
        preconditioner=0.5 + y.detach().abs() if weighs else None,
    )

    def results(backend):
        solution = getattr(tvlayers, model)(iterations=2, backend=backend).solve(
            y, operator=fourier
        )
        return solution.u, solution.energy, torch.autograd.grad(solution.u.abs().sum(), y)

    torch.testing.assert_close(results("triton"), results("torch"))


def test_a_warm_start_is_read_but_not_changed(device):
    f = Case("ROF").inputs()["f"].to(device)
    fused, plain = (tvlayers.ROF(iterations=3, backend=name) for name in ("triton", "torch"))
    start = fused.solve(f)
    before = [tensor.clone() for tensor in (f, *start._state)]
    torch.testing.assert_close(fused(f, init=start), plain(f, init=start))
    torch.testing.assert_close([f, *start._state], before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "view",
    [
        lambda f: f.transpose(2, 3),
        lambda f: f[1:, :, 1:],
        lambda f: f[:1].expand(3, 2, -1, -1),
        lambda f: torch.complex(f, f).conj().imag,
        lambda f: torch._neg_view(f),
    ],
    ids=["transposed", "sliced", "expanded", "imaginary", "lazily negated"],
)
@pytest.mark.parametrize("pixels", [0, 256])
def test_any_memory_layout(device, view, pixels, largest_tile):
    largest_tile(pixels)
    f = view(Case("ROF").inputs()["f"].to(device))
    fused, plain = (tvlayers.ROF(iterations=2, backend=name) for name in ("triton", "torch"))
    torch.testing.assert_close(fused(f), plain(f))


@pytest.mark.parametrize("options", [{}, {"norm": "anisotropic"}, {"fidelity": "l1"}], ids=str)
def test_a_nan_stays_visible_and_within_its_sample(device, options):
    f = Case("ROF", dtype=torch.float32).inputs()["f"].to(device)
    fused, plain = (tvlayers.ROF(iterations=2, backend=b, **options) for b in ("triton", "torch"))
    f[0, 0, -1, -1] = math.nan
    u = fused(f)
    assert u[0].isnan().any()
    assert u[1].isfinite().all()
    torch.testing.assert_close(u, plain(f), equal_nan=True)


@pytest.mark.parametrize("lam", [0.0, 0.1])
def test_gradients_on_a_flat_image(device, lam):
    f = torch.zeros(1, 1, 5, 6, device=device, requires_grad=True)
    lam = torch.tensor(lam, device=device, requires_grad=True)
    u = tvlayers.functional.rof(f, lam, iterations=2, backend="triton")
    torch.testing.assert_close(
        torch.autograd.grad(u.sum(), [f, lam]), (torch.ones_like(f), torch.zeros_like(lam))
    )


@pytest.mark.thorough
def test_under_torch_compile(device):
    f = Case("ROF").inputs()["f"].to(device).requires_grad_()
    fused, plain = (tvlayers.ROF(iterations=2, backend=b).to(device) for b in ("triton", "torch"))
    results = [torch.compile(fused, fullgraph=True, backend="aot_eager")(f), plain(f)]
    torch.testing.assert_close(*[(u, *torch.autograd.grad(u.square().sum(), f)) for u in results])
