"""What a solve with an operator promises, beyond its minimiser."""

import math
import warnings

import cvxpy as cp
import pytest
import skimage.data
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import tvlayers
from tests import exact
from tests.cases import (
    matrix_of,
    matrix_operator,
    rand,
    relative_distance,
    relative_error,
    scene,
    wide_blur,
)
from tvlayers import ROF, TGV, Operator
from tvlayers._linops.adapters import measurement_of
from tvlayers._linops.norm import MARGIN, norm_of
from tvlayers._support import progress

pytestmark = pytest.mark.filterwarnings("error::tvlayers.ConvergenceWarning")


def fourier(mask, gain=1.0, **norm):
    return Operator(
        lambda u: gain * mask * torch.fft.fft2(u, norm="ortho"),
        lambda y: torch.fft.ifft2(gain * mask * y, norm="ortho"),
        **norm,
    )


@pytest.fixture(scope="module")
def scan():
    """Half of the Fourier coefficients of a noisy image, their mask, and the minimiser."""
    torch.manual_seed(0)
    image, mask = scene(12, 12, sigma=0.03)[1] + 0j, rand(12, 12) < 0.5
    mask[0, 0] = True
    y = fourier(mask).forward(image)
    matrix = matrix_of(fourier(mask).forward, image)
    expected, _ = exact.minimise("ROF", y.flatten().numpy(), 0.02, matrix=matrix, like=y.numpy())
    return y, mask, torch.from_numpy(expected)


@pytest.mark.parametrize("tol", [None, 1e-2, 1e-4, 1e-6])
def test_a_tolerance_buys_an_error_of_its_root(scan, tol):
    y, mask, expected = scan
    solution = ROF(0.02, tol=tol).solve(y, operator=fourier(mask))
    assert solution.converged
    assert relative_error(solution.u, expected, fourier(mask).adjoint(y)) < math.sqrt(tol or 1e-4)
    torch.testing.assert_close(solution.residual, y - fourier(mask).forward(solution.u))


@pytest.mark.thorough
def test_slow_deblurring_does_not_pass_for_converged():
    clean = torch.tensor(skimage.data.moon()[:192:8, :192:8] / 255)[None]
    matrix = exact.Operators(clean.shape[1:]).blur(wide_blur().numpy())
    blur = matrix_operator(torch.from_numpy(matrix), clean.shape)
    y = blur.forward(clean) + 0.01 * torch.randn(clean.numel(), dtype=clean.dtype)
    expected, _ = exact.minimise("TGV", y.numpy(), 0.02, 0.04, matrix=matrix, like=clean.numpy())
    solution = TGV(0.02, 0.04, tol=1e-4).solve(y, operator=blur)
    assert solution.converged
    assert relative_error(solution.u, expected, blur.adjoint(y)) < 0.01


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize(("gain", "size"), [(1e-8, 1e-15), (1e8, 1e15), (300, 1), (1e-3, 1e6)])
def test_the_gain_and_the_units_change_nothing(scan, gain, size, stated):
    y, mask = scan[0].cfloat(), scan[1]

    def solve(gain, size):
        operator = fourier(mask, gain, norm=gain if stated else None)
        made = TGV(0.02 * size * gain, 0.04 * size * gain, iterations=50)
        return made(size * y, operator=operator) * (gain / size)

    torch.testing.assert_close(solve(gain, size), solve(1, 1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("stop", [{"iterations": 30}, {"tol": 1e-4}])
def test_a_sample_does_not_depend_on_its_batch(stop):
    masks, y = rand(3, 1, 8, 9) < 0.6, torch.rand(3, 1, 8, 9, dtype=torch.complex128)
    gains = masks * torch.tensor([1, 50, 0.01]).reshape(3, 1, 1, 1)
    together = ROF(0.05, **stop).solve(masks * y, operator=fourier(gains))
    for n in range(3):
        alone = ROF(0.05, **stop).solve((masks * y)[n, None], operator=fourier(gains[n]))
        torch.testing.assert_close(alone.u[0], together.u[n])
        assert alone.iterations == together.iterations[n]


def test_an_operator_that_mixes_the_first_axis_makes_one_problem():
    matrix, y, lam = torch.eye(24) + 0.2 * rand(24, 24), rand(2, 1, 3, 4), rand(2, 1, 1, 1) / 5
    flat = matrix_operator(matrix, y.shape)
    mixing = Operator(
        lambda u: flat.forward(u).reshape(y.shape), lambda y: flat.adjoint(y.flatten())
    )
    solution = TGV(tol=1e-8).solve(y, operator=mixing, lam=lam)
    expected, minimum = exact.minimise(
        "TGV", y.flatten().numpy(), lam[:, 0], 0.16, matrix=matrix.numpy(), like=y[:, 0].numpy()
    )
    torch.testing.assert_close(solution.u[:, 0], torch.from_numpy(expected), atol=1e-4, rtol=0)
    assert solution.energy.item() == pytest.approx(minimum, rel=1e-3)
    assert solution.slope.shape == (2, 1, 2, 3, 4)


def test_a_user_s_regulariser_takes_an_operator():
    class Diagonal(tvlayers.Layer):
        @staticmethod
        def terms(grid):
            return [tvlayers.Term("edge", [grid.stencil(grid.u, {(0, 0): -1, (1, 1): 1})])]

    matrix, y, u = torch.eye(12) + 0.2 * rand(12, 12), rand(12), cp.Variable(12)
    falling = exact.Operators((3, 4)).stencil({(0, 0): -1, (1, 1): 1})
    energy = cp.sum_squares(matrix.numpy() @ u - y.numpy()) / 2 + 0.1 * cp.norm1(falling @ u)
    expected = torch.from_numpy(exact.optimum(energy, u)[0])
    found = Diagonal({"edge": 0.1}, tol=1e-8)(y, operator=matrix_operator(matrix, (3, 4)))
    torch.testing.assert_close(found.flatten(), expected, atol=1e-4, rtol=0)


def test_a_warm_start_goes_on_where_the_solve_stopped(scan):
    (y, mask, expected), short = scan, ROF(0.02, iterations=10)
    start = ROF(0.02).solve(1e12 * y, operator=fourier(mask), lam=2e10)
    warm = short(1e12 * y, operator=fourier(mask), lam=2e10, init=start) / 1e12
    assert relative_error(warm, expected, short(y, operator=fourier(mask))) < 0.02
    with pytest.raises(ValueError, match="same use of mask, kernel and operator"):
        short(y, operator=fourier(mask), init=short.solve(y))
    with pytest.raises(ValueError, match="same use of mask, kernel and operator"):
        short(y, init=start)


def test_progress_is_reported_and_the_random_state_is_left_alone(scan):
    heard, before = [], torch.get_rng_state()
    with progress.reporting(lambda *counts: heard.append(counts)):
        ROF(iterations=45)(scan[0], operator=fourier(scan[1]))
    assert heard == [(done, 45) for done in range(1, 46)]
    assert torch.equal(before, torch.get_rng_state())


def test_bregman_rounds_add_back_the_measurement_s_residual(scan):
    (y, mask, _), rof = scan, ROF(0.05, iterations=20)
    first = rof.solve(y, operator=fourier(mask))
    expected = rof(y + first.residual, operator=fourier(mask))
    torch.testing.assert_close(rof.replace(bregman=1)(y, operator=fourier(mask)), expected)


@pytest.mark.parametrize("kind", ["dense", "one strong pixel", "no gap", "projection", "zero"])
def test_the_estimated_norm_lies_just_above_the_true_one(kind):
    gains = {
        "one strong pixel": torch.ones(4096).index_fill(0, torch.tensor(777), 1.2),
        "no gap": torch.linspace(0, 3, 4096),
        "projection": (torch.rand(4096) < 0.3).float(),
        "zero": torch.zeros(4096),
    }.get(kind)
    matrix = torch.randn(200, 200)
    forward, adjoint = (
        (lambda x: x @ matrix.T, lambda y: y @ matrix) if gains is None else (gains.mul,) * 2
    )
    true = torch.linalg.matrix_norm(matrix, 2) if gains is None else gains.max() or 1.0
    like = torch.empty(1, 1, 200 if gains is None else 4096)
    estimate = norm_of(measurement_of(tvlayers.Operator(forward, adjoint), like, dims=1))
    assert true <= estimate <= 1.0001 * MARGIN * true


def test_the_norm_of_matrices_with_one_singular_value_far_above_the_rest():
    """Its vector converges within a few steps, after which Lanczos' basis loses orthogonality."""
    matrices = (torch.rand(400, 100, 200) < torch.rand(400, 1, 1) + 0.05).float()
    operator = Operator(lambda x: x @ matrices.mT, lambda y: y @ matrices)
    estimates = norm_of(measurement_of(operator, torch.empty(400, 1, 100), dims=1)).flatten()
    true = torch.linalg.matrix_norm(matrices, 2)
    torch.testing.assert_close(estimates, MARGIN * true, rtol=1e-4, atol=0)


@pytest.mark.parametrize("stop", [{}, {"iterations": 300}, {"tol": 1e-4}], ids=str)
def test_a_solve_that_diverges_names_the_norm(monkeypatch, stop):
    monkeypatch.setattr("tvlayers._linops.norm.MARGIN", 0.2)
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="larger norm="):
        ROF(**stop)(torch.rand(20), operator=matrix_operator(torch.rand(20, 30), (1, 5, 6)))


@pytest.mark.thorough
def test_a_default_call_that_is_far_off_warns():
    matrix = torch.logspace(0, -4, 30).diag() @ torch.linalg.qr(torch.randn(30, 30))[0]
    with pytest.warns(tvlayers.ConvergenceWarning, match="pass tol="):
        ROF(1e-9, dims=1)(torch.rand(30), operator=matrix_operator(matrix, (1, 30)))


def test_it_runs_inside_a_compiled_function_and_under_autocast(scan):
    operator, y, rof = (
        matrix_operator(torch.rand(9, 12), (1, 3, 4)),
        torch.rand(2, 9),
        ROF(iterations=4),
    )
    expected = rof(y, operator=operator)
    compiled = torch.compile(lambda y: 2 * rof(y, operator=operator), backend="eager")
    torch.testing.assert_close(compiled(y), 2 * expected)
    with torch.autocast("cpu"), torch.inference_mode():
        assert torch.equal(rof(y, operator=operator), expected)


def same(x):
    return x


Y, LEARNED = torch.rand(2, 1, 6, 6), torch.ones(6, requires_grad=True)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (Operator(lambda u: 1.02 * u, same), "adjoint is wrong"),
        (Operator(lambda u: u.roll(1, -1), lambda y: y.roll(1, -1)), "adjoint is wrong"),
        (Operator(lambda u: u * (Y > 0.5), same), "adjoint is wrong"),
        (Operator(lambda u: u + 0.1, same), "not linear"),
        (Operator(torch.abs, same), "not linear"),
        (Operator(torch.log, same), "NaN or infinity"),
        (Operator(lambda u: u + 0.01 * torch.randn_like(u), same), "not linear"),
        (Operator(lambda u: u[..., 1:], same), r"shape \(2, 1, 6, 5\), but y is"),
        (Operator(torch.fft.fft2, same), "complex64 measurements"),
        (Operator(same, lambda y: y @ torch.eye(5)), "adjoint does not take y"),
        (Operator(same, lambda y: None), "must return one tensor"),
        (Operator(lambda u: u.mul_(2), lambda y: 2 * y), "in place"),
        (Operator(same, same, norm=0.5), "norm is at least 1"),
        (Operator(LEARNED.mul, LEARNED.mul), "parameter or buffer of an nn.Module"),
        (torch.eye, "must be linear and have an adjoint"),
    ],
)
def test_a_faulty_operator_is_named(operator, message):
    before = Y.clone()
    with pytest.raises((TypeError, ValueError), match=message):
        ROF()(Y, operator=operator)
    assert torch.equal(Y, before)


def test_what_does_not_go_with_an_operator():
    identity = Operator(same, same)
    with pytest.raises(ValueError, match="make the blur a part"):
        ROF()(Y, operator=identity, kernel=torch.ones(1, 1))
    with pytest.raises(ValueError, match="weighs the measurements"):
        ROF()(Y, operator=identity, mask=torch.ones(5))
    rof = ROF()
    with pytest.raises(RuntimeError, match="runs eagerly"):
        make_fx(lambda y: rof(y, operator=identity))(Y)
    with pytest.raises(ValueError, match="norm must be a positive"):
        Operator(same, same, norm=0)


@pytest.mark.usual(1)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_preconditioner_speeds_the_solve_up_and_keeps_the_minimiser(dtype):
    gains = torch.logspace(0, -2.5, 40, dtype=torch.float64)
    matrix = gains[:, None] * torch.randn(40, 20, dtype=dtype)
    truth = torch.rand(1, 4, 5, dtype=dtype)
    y = matrix @ truth.flatten()
    expected, _ = exact.minimise("ROF", y.numpy(), 1e-4, matrix=matrix.numpy(), like=truth.numpy())
    plain = matrix_operator(matrix, truth.shape)
    helped = matrix_operator(matrix, truth.shape, preconditioner=7 / gains**2)
    few = tvlayers.ROF(1e-4, iterations=100)
    before, after = (relative_distance(few(y, operator=each), expected) for each in (plain, helped))
    assert after < before / 10
    assert relative_distance(tvlayers.ROF(1e-4, tol=1e-8)(y, operator=helped), expected) < 2e-4


def test_counts_on_rays_that_error_the_image_are_left_out_with_a_warning():
    matrix = torch.rand(30, 12, dtype=torch.float64)
    matrix[:5] = 0
    counts = 1 + torch.poisson(matrix @ torch.rand(12, dtype=torch.float64))
    layer = tvlayers.ROF(fidelity="poisson", bounds=(0, None))
    expected = layer.replace(tol=1e-8)(
        counts[5:], operator=Operator.from_matrix(matrix[5:], (3, 4))
    )
    with pytest.warns(UserWarning, match="counts in 5 measurement.*background="):
        solution = layer.solve(counts, operator=Operator.from_matrix(matrix, (3, 4)))
    assert solution.converged
    assert solution.energy.isfinite()
    torch.testing.assert_close(solution.u, expected, rtol=0.02, atol=0.01)


def test_measurements_in_columns_are_named():
    with pytest.raises(ValueError, match=r"pass y\.T"):
        tvlayers.ROF()(torch.rand(30, 2), operator=Operator.from_matrix(torch.rand(30, 12), (3, 4)))
