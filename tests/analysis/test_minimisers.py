"""`Analysis` against the interior-point solver, and against `ROF`."""

import pytest
import torch
from torch import nn

import tvlayers
from tests.analysis.transforms import (
    Differences,
    Fourier,
    blocks,
    filters,
    matrix_of,
    minimisers,
    relative_errors,
)
from tvlayers._linops import norm

pytestmark = pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")

TRANSFORMS = {
    "valid": lambda: (filters(), (1, 7, 8)),
    "colour": lambda: (filters(3, 5, padding=1, padding_mode="reflect"), (3, 6, 5)),
    "strided": lambda: (filters(stride=2, padding=1), (1, 8, 7)),
    "signal": lambda: (filters(2, dims=1, dilation=2), (2, 30)),
    "volume": lambda: (filters(dims=3), (1, 4, 5, 4)),
    "dense": lambda: (nn.Linear(8, 11, bias=False).double(), (2, 3, 8)),
    "fourier": lambda: (Fourier(), (1, 6, 5)),
}


@pytest.mark.usual(3)
@pytest.mark.parametrize("options", [{}, {"norm": "isotropic"}, {"huber": 0.05}], ids=str)
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("lam", [0.03, 1.0])
def test_plain_denoising_is_proven_within_the_promise(name, lam, options):
    transform, shape = TRANSFORMS[name]()
    f = blocks(2, *shape)
    best, minimum = minimisers(transform, f, lam, **options)
    solution = tvlayers.Analysis(transform, lam, **options).solve(f)
    errors = relative_errors(solution.u, best, f)
    assert solution.converged.all()
    assert (errors <= solution.error_estimate).all()
    assert (solution.error_estimate <= 0.01).all()
    assert ((solution.u - best).square().flatten(1).mean(1).sqrt() <= solution.error_bound).all()
    assert (solution.energy - solution.gap <= minimum + 1e-9).all()
    assert (minimum <= solution.energy + 1e-9).all()


def _mask(shape):
    return (torch.rand(shape) > 0.3).double() * (0.5 + torch.rand(shape))


_KERNEL = torch.tensor([[1.0, 2, 1], [2, 8, 2], [1, 2, 1]], dtype=torch.float64) / 20
CASES = {
    "mask": lambda: ({}, {"mask": _mask((6, 7))}),
    "kernel": lambda: ({}, {"kernel": _KERNEL}),
    "mirrored": lambda: ({"kernel_boundary": "reflect"}, {"kernel": _KERNEL}),
    "masked kernel": lambda: ({}, {"kernel": _KERNEL, "mask": _mask((6, 7))}),
    "l1": lambda: ({"fidelity": "l1", "huber": 0.05}, {}),
    "poisson": lambda: ({"fidelity": "poisson"}, {"background": 0.1}),
    "bounds": lambda: ({"bounds": (0.25, 0.7)}, {}),
    "bound maps": lambda: ({}, {"bounds": (0.3 * torch.rand(2, 6, 7).double(), 0.7)}),
}


@pytest.mark.usual(3)
@pytest.mark.parametrize("norm", ["anisotropic", "isotropic"])
@pytest.mark.parametrize("case", CASES)
def test_every_data_term_and_constraint(case, norm):
    (options, call), transform, f = (
        CASES[case](),
        filters(2, 5, padding=1),
        blocks(2, 2, 6, 7).abs(),
    )
    lam = 0.5 if case == "l1" else 0.1
    best, minimum = minimisers(transform, f, lam, norm=norm, **options, **call)
    layer = tvlayers.Analysis(transform, lam, norm=norm, **options)
    solution = layer.replace(tol=1e-6, iterations=8000).solve(f, **call)
    torch.testing.assert_close(solution.energy, minimum, rtol=1e-4, atol=0)
    assert (solution.energy - solution.gap <= minimum + 1e-9).all()
    if "mask" not in call and case != "l1":  # else the minimiser need not be unique
        assert (relative_errors(layer(f, **call), best, f) < 0.01).all()


@pytest.mark.usual(1)
@pytest.mark.parametrize("norm", ["anisotropic", "isotropic"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_an_operator_beside_the_transform(dtype, norm):
    transform, matrix = filters(padding=1), torch.randn(40, 30, dtype=dtype)
    clean = blocks(2, 1, 5, 6) * (1 + 1j if dtype.is_complex else 1)
    y = clean.flatten(1) @ matrix.T + 0.3 * torch.randn(2, 40, dtype=dtype)
    best, _ = minimisers(transform, y, 2.0, clean[0], matrix=matrix.numpy(), norm=norm)
    A = tvlayers.Operator.from_matrix(matrix, (1, 5, 6))
    u = tvlayers.Analysis(transform, 2.0, norm=norm, tol=1e-8)(y, operator=A)
    torch.testing.assert_close(u, best, rtol=0, atol=1e-3)


@pytest.mark.thorough
def test_an_operator_that_mixes_the_samples():
    transform, matrix, lam = filters(), torch.randn(70, 60).double(), torch.rand(4).double()
    y = matrix @ blocks(2, 1, 5, 6).flatten()
    A = tvlayers.Operator.from_matrix(matrix, (2, 1, 5, 6))
    u = tvlayers.Analysis(transform, lam.view(-1, 1, 1), tol=1e-8)(y, operator=A)

    def of_both(x):
        return transform(x.reshape(-1, 1, 5, 6)).reshape(len(x), 8, -1)

    both = torch.zeros(2, 5, 6).double()
    best, _ = minimisers(of_both, y[None], lam.repeat(2)[:, None], both, matrix=matrix.numpy())
    torch.testing.assert_close(u.flatten(), best.flatten(), rtol=0, atol=1e-3)


@pytest.mark.thorough
def test_coefficients_equal_the_same_operator():
    transform, J, f = filters(2), torch.randn(3, 2, 6, 7).double(), blocks(2, 3, 6, 7)
    layer = tvlayers.Analysis(transform, torch.rand(4).double(), tol=1e-9)
    A = tvlayers.Operator(lambda u: torch.einsum("mchw,bchw->bmhw", J, u), shape=(2, 6, 7))
    torch.testing.assert_close(layer(f, coefficients=J), layer(f, operator=A), rtol=0, atol=1e-3)


@pytest.mark.usual(1)
@pytest.mark.parametrize("norm", ["anisotropic", "isotropic"])
def test_the_differences_as_the_transform_give_rof(norm):
    f, lam = blocks(3, 1, 20, 17), 0.2 * torch.rand(3, 1, 20, 17).double()
    found = tvlayers.Analysis(Differences(), norm=norm, tol=1e-9).solve(f, lam=lam)
    expected = tvlayers.ROF(norm=norm, tol=1e-9).solve(f, lam=lam)
    torch.testing.assert_close(found.u, expected.u, rtol=0, atol=1e-4)
    torch.testing.assert_close(found.energy, expected.energy, rtol=1e-7, atol=0)


def test_an_orthogonal_transform_gives_soft_thresholding():
    basis, f = torch.linalg.qr(torch.randn(12, 12).double()).Q, blocks(3, 12)
    layer = tvlayers.Analysis(tvlayers.Operator.from_matrix(basis, (12,), norm=1.0), 0.3)
    expected = nn.functional.softshrink(f @ basis.T, 0.3) @ basis
    assert relative_errors(layer(f)[None], expected[None], f[None]) < 0.01


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("shape", "per_site"), [((4,), (4, 1)), ((4, 1, 1), (4, 1)), ((5, 6), (1, 30)), ((6,), None)]
)
def test_the_weight_broadcasts_to_the_result_of_the_transform(shape, per_site):
    transform, f, lam = filters(), blocks(2, 1, 7, 8), 0.2 * torch.rand(shape).double()
    best, _ = minimisers(transform, f, lam.reshape(per_site) if per_site else lam.repeat(5))
    assert (relative_errors(tvlayers.Analysis(transform, lam)(f), best, f) < 0.01).all()


def test_the_size_of_a_filter_may_be_in_its_taps_or_in_its_weight():
    transform, f, sizes = filters(), blocks(2, 1, 9, 8), 2.0 ** torch.tensor([-8, 0, 3, 12])
    expected = tvlayers.Analysis(transform, 0.1, iterations=15)(f)
    with torch.no_grad():
        transform.weight *= sizes.view(-1, 1, 1, 1)
    found = tvlayers.Analysis(transform, 0.1 / sizes.double(), iterations=15)(f)
    torch.testing.assert_close(found, expected)


def test_a_filter_of_zeros_does_nothing():
    transform, f = filters(), blocks(2, 1, 7, 8)
    with torch.no_grad():
        transform.weight[1] = 0
    best, _ = minimisers(transform, f, 0.1)
    assert (relative_errors(tvlayers.Analysis(transform)(f), best, f) < 0.01).all()
    nn.init.zeros_(transform.weight)
    torch.testing.assert_close(tvlayers.Analysis(transform)(f), f)


@pytest.mark.usual(1)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("share", [0.8, 0.05])
def test_a_norm_that_is_too_small_is_corrected(share, backward):
    transform, f = filters(padding=1), blocks(2, 1, 7, 8).requires_grad_()
    true = torch.tensor(matrix_of(transform, f.shape[1:])).flatten(0, 1).svd().S[0]
    stated = tvlayers.Operator(transform, shape=f.shape[1:], norm=share * true)
    best, _ = minimisers(transform, f.detach(), 0.3)
    u = tvlayers.Analysis(stated, 0.3, backward=backward)(f)
    assert (relative_errors(u, best, f) < 0.01).all()
    if backward == "implicit":
        tight = tvlayers.Analysis(transform, 0.3, tol=1e-9, backward=backward)(f)
        found, expected = (torch.autograd.grad(x.sin().sum(), f)[0] for x in (u, tight))
        assert (found - expected).norm() < 0.05 * expected.norm()


def test_the_steps_follow_a_transform_that_grows():
    transform, f = filters(), blocks(2, 1, 7, 8)
    layer = tvlayers.Analysis(transform, 0.05)
    layer(f)
    transform.weight.data *= 40
    best, _ = minimisers(transform, f, 0.05)
    assert (relative_errors(layer(f), best, f) < 0.01).all()


def test_the_estimated_norm_is_constant_near_the_parameters(monkeypatch):
    transform, f = filters(), blocks(1, 1, 7, 8)
    layer, found, scaling_of = tvlayers.Analysis(transform, iterations=1), [], norm.scaling_of
    monkeypatch.setattr(
        "tvlayers._solvers.preparation.scaling_of",
        lambda *x, **y: found.append(scaling_of(*x, **y)) or found[-1],
    )
    for _ in range(2):
        layer(f)
        transform.weight.data += 1e-5
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_a_sample_does_not_depend_on_its_batch():
    layer, f = tvlayers.Analysis(filters()), blocks(3, 1, 7, 8)
    f = f * torch.tensor([0.1, 1, 30]).view(-1, 1, 1, 1)
    together = layer.solve(f)
    assert len(set(together.iterations.tolist())) > 1
    torch.testing.assert_close(together.u, torch.stack([layer(each) for each in f]))


@pytest.mark.usual(1)
@pytest.mark.parametrize("norm", ["anisotropic", "isotropic"])
def test_a_solution_or_an_image_starts_a_later_call(norm):
    layer, f = tvlayers.Analysis(filters(), 0.3, norm=norm), blocks(2, 1, 7, 8)
    best, _ = minimisers(layer.transform, f, 0.3, norm=norm)
    first = layer.replace(tol=1e-8).solve(f)
    assert (relative_errors(layer.replace(iterations=2)(f, init=first), best, f) < 2e-3).all()
    assert (relative_errors(layer.replace(iterations=2)(f), best, f) > 0.1).all()
    assert (relative_errors(layer(f, init=torch.rand_like(f)), best, f) < 0.01).all()


def test_the_norm_costs_the_same_whatever_the_batch():
    transform, sizes = filters(), []
    transform.register_forward_hook(lambda module, given, found: sizes.append(len(found)))
    layer, f = tvlayers.Analysis(transform, iterations=1), blocks(5, 1, 7, 8)
    with torch.no_grad():
        layer(f)
        sizes.clear()
        layer(f)
    assert sizes.count(5) <= 5
    assert sizes.count(1) > norm.STEPS


@pytest.mark.thorough
def test_each_sample_may_have_a_transform_of_its_own():
    sizes, f = torch.tensor([0.5, 40.0]).view(2, 1, 1, 1).double(), blocks(2, 1, 7, 8)
    scaled = tvlayers.Operator(lambda u: sizes * Differences()(u), shape=f.shape)
    expected = tvlayers.ROF(0.01 * sizes, norm="anisotropic", tol=1e-8)(f)
    assert (relative_errors(tvlayers.Analysis(scaled, 0.01)(f), expected, f) < 0.01).all()
