"""The check of the adjoint, adjoints that are only close, and preconditioners."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from skimage.transform import iradon, radon

from tests import exact
from tests.cases import matrix_of, rand, relative_distance
from tvlayers import ROF, ConvergenceWarning, Operator

pytestmark = pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")


@pytest.mark.parametrize("side", [8, 128])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("fault", ["gain", "ripple"])
def test_the_check_allows_a_fifth_of_a_percent_at_any_size(side, dtype, fault):
    y = torch.rand(side, side, dtype=dtype)
    pattern = 1 if fault == "gain" else torch.randn(side, side).sign()

    def solve(error):
        return ROF(iterations=1)(
            y, operator=Operator(torch.clone, (1 + error * pattern + 0 * y).mul)
        )

    torch.testing.assert_close(solve(1.2e-3), solve(0), atol=5e-3, rtol=0)
    with pytest.raises(ValueError, match="exact=False"):
        solve(3.5e-3)


@pytest.fixture(scope="module")
def scan():
    """scikit-image's projector and its matrix, a sinogram, and the minimiser at a weight of 0.1."""
    angles, image = np.arange(0.0, 180, 20), torch.zeros(1, 12, 12, dtype=torch.float64)
    image[:, 3:8, 4:10] = 1
    forward = partial(radon, theta=angles, circle=False)
    back = partial(iradon, theta=angles, output_size=12, circle=False, filter_name=None)
    matrix = matrix_of(lambda u: torch.from_numpy(forward(u[0].numpy())), image)
    y = forward(image[0].numpy()) + np.random.default_rng(0).normal(0, 0.1, (17, 9))
    expected, _ = exact.minimise("ROF", y.ravel(), 0.1, matrix=matrix, like=image.numpy())
    return forward, back, matrix, torch.from_numpy(y), expected[0]


def test_scikit_image_s_pair_needs_exact_false_and_then_nears_the_minimiser(scan):
    forward, back, _, y, expected = scan
    with pytest.raises(ValueError, match=r"apart from a factor of 0\.17.*exact=False"):
        ROF(0.1)(y, operator=Operator(forward, back))
    u = ROF(0.1)(y, operator=Operator(forward, back, exact=False))
    assert relative_distance(u, expected) < 0.02


@pytest.mark.filterwarnings("error:Radon transform")
def test_pixels_that_the_adjoint_never_reaches_are_unmeasured():
    angles, image = np.arange(0.0, 180, 15), np.pad(np.ones((7, 7)), (4, 5))
    pair = partial(radon, theta=angles), partial(iradon, theta=angles, filter_name=None)
    y = torch.from_numpy(radon(image, angles))  # both keep to the circle that fits the image
    u = ROF(0.1, iterations=150, solver="adaptive")(y, operator=Operator(*pair, exact=False))
    assert relative_distance(u, image) < 0.02


def test_an_adjoint_that_is_none_at_all_is_still_refused(scan):
    forward, back, _, y, _ = scan
    with pytest.raises(ValueError, match="nowhere near"):
        ROF()(y, operator=Operator(forward, lambda y: back(y)[::-1], exact=False))


def test_the_scale_of_an_approximate_adjoint_changes_neither_result_nor_gradient():
    def found(scale, exact):
        operator = Operator(matrix.mv, lambda y: scale * matrix.T.mv(y), exact=exact)
        u = ROF(0.1, dims=1, iterations=20)(y, operator=operator)
        return u, torch.autograd.grad(u.square().sum(), y)

    matrix, y = rand(9, 12), rand(9).requires_grad_()
    torch.testing.assert_close(found(37.0, False), found(1.0, True))


@pytest.mark.parametrize("options", [{}, {"solver": "adaptive"}, {"fidelity": "l1"}])
def test_a_solve_that_runs_away_warns_and_a_stable_one_does_not(scan, options):
    matrix, y = torch.from_numpy(scan[2]), scan[3].flatten()
    rough = matrix.T * (1 + 0.4 * torch.randn_like(matrix.T))
    operator = Operator(lambda u: matrix @ u.flatten(), rough.mv, shape=(12, 12), exact=False)
    with pytest.warns(ConvergenceWarning, match="approximate adjoint makes this solve unstable"):
        assert ROF(1e-4, iterations=300, **options)(y, operator=operator).abs().max() > 10
    assert ROF(1.0, iterations=100, **options)(y, operator=operator).abs().max() < 1.5


def test_row_sums_are_one_over_the_projection_of_ones_and_keep_the_minimiser(scan):
    _, _, matrix, y, expected = scan
    sums = matrix.sum(1).reshape(y.shape)
    assert sums.min() == 0  # rays that miss the image
    ready = Operator.from_matrix(matrix, (12, 12), preconditioner="row_sums")
    by_hand, few = (
        replace(ready, preconditioner=0j + 1 / sums.clip(sums.max() / 1000)),
        ROF(iterations=9),
    )
    torch.testing.assert_close(few(y, operator=ready), few(y, operator=by_hand))
    assert relative_distance(ROF(0.1)(y, operator=ready), expected) < 5e-3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (torch.arange(4.0), "positive and finite, but holds 0"),
        (np.array([1, np.nan, 1, 1]), "positive and finite, but holds nan"),
        (torch.ones(4) + 1j, "must be real"),
        (torch.ones(3), r"\(3,\) does not broadcast to y of shape \(4, 4\)"),
        (torch.ones(4, requires_grad=True), "gets no gradient"),
        ([torch.ones(4)] * 2, "y has no parts"),
        ("rows", "or 'row_sums'"),
        ("row_sums", "without negative or complex entries"),
    ],
)
def test_a_faulty_preconditioner_is_named(given, message):
    with pytest.raises((TypeError, ValueError), match=f"preconditioner.*{message}"):
        ROF()(rand(4, 4), operator=Operator(torch.neg, torch.neg, preconditioner=given))
