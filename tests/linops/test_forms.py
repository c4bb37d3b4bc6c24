"""The many ways in which people write one and the same operator."""

import copy
import gc
import pickle
import weakref
from dataclasses import dataclass
from functools import partial

import deepinv
import numpy as np
import pylops
import pytest
import torch
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator
from torch.nn.functional import avg_pool2d, interpolate

import tvlayers
from tests import exact
from tests.cases import matrix_of, matrix_operator, rand, relative_distance
from tvlayers import ROF, Operator

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Sparse CS. tensor support")

SHAPE = 1, 4, 5
ARRAY = np.random.default_rng(0).integers(-2, 3, (14, 20)).astype(float)
MATRIX = torch.from_numpy(ARRAY)
FEW = ROF(0.3, iterations=12)


def forward(u):
    return u.flatten(1) @ MATRIX.T


def adjoint(y):
    return (y @ MATRIX).reshape(-1, *SHAPE)


def by_grad(y):
    u = torch.zeros(len(y), *SHAPE, dtype=y.dtype, requires_grad=True)
    return torch.autograd.grad(forward(u), u, y)[0]


def by_backward(y):
    u = torch.zeros(len(y), *SHAPE, dtype=y.dtype, requires_grad=True)
    forward(u).backward(y)
    return u.grad


def into_a_buffer(u, buffer=np.empty(14)):  # noqa: B008
    return np.dot(ARRAY, u.astype(float).ravel(), out=buffer)


@dataclass
class Unhashable:
    def forward(self, u):
        return forward(u)

    def adjoint(self, y):
        return adjoint(y)


FORMS = {
    "derived": lambda: Operator(forward, shape=SHAPE),
    "derived, for one image": lambda: Operator(lambda u: MATRIX @ u.flatten(), shape=SHAPE),
    "derived, for one batch": lambda: Operator(
        lambda u: u.view(3, 20) @ MATRIX.T, shape=(3, *SHAPE)
    ),
    "autograd.grad": lambda: Operator(forward, by_grad),
    "backward": lambda: Operator(forward, by_backward),
    "a pair": lambda: (forward, adjoint),
    "an object": Unhashable,
    "arrays out": lambda: Operator(lambda u: forward(u).numpy(), lambda y: adjoint(y).numpy()),
    "arrays in": lambda: Operator(
        lambda u: u.copy().reshape(-1, 20).dot(ARRAY.T),
        lambda y: y.dot(ARRAY).astype(">f8").reshape(-1, *SHAPE),
    ),
    "arrays, for one image": lambda: Operator(into_a_buffer, ARRAY.T.dot, shape=SHAPE),
}
MATRICES = {
    "dense": lambda x: torch.from_numpy(x),
    "COO": lambda x: torch.from_numpy(x).to_sparse(),
    "CSC": lambda x: torch.from_numpy(x).to_sparse_csc(),
    "array": lambda x: x[::-1].copy()[::-1],
    "csr_matrix": sparse.csr_matrix,
    "lil_array": sparse.lil_array,
    "LinearOperator": aslinearoperator,
    "PyLops": lambda x: pylops.MatrixMult(x, dtype=x.dtype),
}


def result_and_gradient(y, operator):
    y = y.clone().requires_grad_()
    u = FEW(y, operator=operator)
    return u, *torch.autograd.grad(u.abs().square().sum(), y)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_iterates_in_validation_and_then_in_training(form):
    y, operator = rand(3, 14), FORMS[form]()
    expected = result_and_gradient(y, Operator(forward, adjoint))
    with torch.inference_mode():
        torch.testing.assert_close(FEW(y.clone(), operator=operator), expected[0])
    torch.testing.assert_close(result_and_gradient(y, operator), expected)


@pytest.mark.usual(3)
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("array", [ARRAY, ARRAY + 1j * ARRAY[::-1]], ids=["real", "complex"])
def test_each_kind_of_matrix(kind, array):
    operator = Operator.from_matrix(MATRICES[kind](array), SHAPE)
    for y in (rand(3, 14), torch.rand(3, 14, dtype=torch.complex128))[array is not ARRAY :]:
        plain = matrix_operator(torch.from_numpy(array).to(y.dtype), SHAPE)
        torch.testing.assert_close(result_and_gradient(y, operator), result_and_gradient(y, plain))


@pytest.mark.parametrize("matrix", [ARRAY, ARRAY.astype(int), sparse.coo_array(ARRAY.astype("i1"))])
@pytest.mark.parametrize(
    ("data", "batch"), [((14,), ()), ((7, 2), ()), ((1, 14), (1,)), ((2, 1, 7, 2), (2, 1))]
)
def test_a_matrix_follows_the_type_and_the_batch_axes_of_y(matrix, data, batch):
    y = torch.rand(data)
    u = FEW(y, operator=Operator.from_matrix(matrix, SHAPE))
    expected = FEW(y.reshape(*batch, 14), operator=matrix_operator(MATRIX.float(), SHAPE))
    torch.testing.assert_close(u, expected)


@pytest.mark.parametrize("kind", ["dense", "csr_matrix", "LinearOperator"])
def test_a_copy_of_a_matrix_s_operator_multiplies_arrays(kind):
    operator = Operator.from_matrix(MATRICES[kind](ARRAY / 4), np.array(SHAPE), dtype=np.float64)
    operator, image = copy.deepcopy(operator), np.arange(20).reshape(SHAPE)
    np.testing.assert_array_equal(y := operator.forward(image), ARRAY @ image.ravel() / 4)
    np.testing.assert_array_equal(operator.adjoint(y), (y @ ARRAY).reshape(SHAPE) / 4, strict=True)
    assert operator.dtype is torch.float64


def test_a_dense_matrix_can_be_learned():
    def solve(matrix):
        return FEW(y, operator=Operator.from_matrix(matrix, SHAPE, norm=20))

    y = rand(14)
    assert torch.autograd.gradcheck(solve, [MATRIX.clone().requires_grad_()], fast_mode=True)


def test_a_matrix_needs_no_wrapping_if_the_images_shape_is_known():
    image, blur = rand(6, 7), pylops.Smoothing2D((3, 3), (6, 7))
    y, matrix = blur @ image.numpy(), blur.todense()
    expected, _ = exact.minimise("ROF", y.ravel(), 0.01, matrix=matrix, like=image[None].numpy())
    assert relative_distance(ROF(0.01)(torch.from_numpy(y), operator=blur), expected[0]) < 5e-3
    with pytest.raises(TypeError, match=r"Operator.from_matrix\(matrix, shape\)"):
        ROF()(rand(14), operator=sparse.csr_matrix(ARRAY))


@pytest.mark.parametrize("dtype", [None, torch.complex128])
@pytest.mark.parametrize("derived", [True, False])
def test_dtype_decides_whether_complex_data_come_from_a_real_image(dtype, derived):
    matrix, y = MATRIX + 1j * MATRIX.flip(0), torch.rand(14, dtype=torch.complex128)
    if derived:
        operator = Operator(lambda u: matrix @ u.flatten().cdouble(), shape=SHAPE, dtype=dtype)
    else:
        operator = Operator.from_matrix(matrix, SHAPE, dtype=dtype or torch.float64)
    stacked = torch.cat([matrix.real, matrix.imag]), torch.cat([y.real, y.imag])
    rows, data = (matrix, y) if dtype else stacked
    like = torch.zeros(SHAPE, dtype=dtype).numpy()
    expected, _ = exact.minimise("ROF", data.numpy(), 0.3, matrix=rows.numpy(), like=like)
    u = ROF(0.3, tol=1e-7)(y, operator=operator)
    assert u.is_complex() == bool(dtype)
    assert relative_distance(u, expected) < 2e-3


def test_a_derived_adjoint_can_be_called_and_pickled():
    y = rand(3, 14).requires_grad_()
    operator = pickle.loads(pickle.dumps(Operator(forward, shape=SHAPE)))
    torch.testing.assert_close(operator.adjoint(y), adjoint(y))
    torch.testing.assert_close(operator.adjoint(y.numpy(force=True)), adjoint(y).numpy(force=True))
    assert torch.autograd.gradcheck(operator.adjoint, [y], fast_mode=True)


def test_a_derived_adjoint_takes_a_mask_from_a_validation_batch():
    with torch.inference_mode():
        masks, y = (rand(2, 1, 4, 4) < 0.6).double(), rand(2, 1, 4, 4)
        derived, given = Operator(masks.mul, shape=(1, 4, 4)), Operator(masks.mul, masks.mul)
        torch.testing.assert_close(FEW(y, operator=derived), FEW(y, operator=given))
    torch.testing.assert_close(result_and_gradient(y, derived), result_and_gradient(y, given))


class Blur(torch.nn.Conv2d):
    def scaled(self, u, factor):
        return factor * self(u)


def test_the_gradient_reaches_a_module_whose_adjoint_is_derived():
    blur, y = Blur(1, 1, 2, bias=False).double(), rand(2, 1, 3, 4)

    def solve(weight):
        blur._parameters["weight"] = weight
        return FEW(y, operator=Operator(partial(blur.scaled, factor=2), shape=SHAPE, norm=5))

    assert torch.autograd.gradcheck(solve, [blur.weight.detach().requires_grad_()], fast_mode=True)


def test_functions_for_one_image_never_see_the_batch_as_a_volume():
    blur, y = partial(ndimage.gaussian_filter, sigma=1, mode="constant"), rand(3, 6, 6)
    together = FEW(y[:, None], operator=Operator(blur, blur, shape=(6, 6)))
    for n in range(3):
        torch.testing.assert_close(together[n, 0], FEW(y[n], operator=Operator(blur, blur)))


def test_functions_for_batches_take_a_measurement_without_one():
    pair = partial(avg_pool2d, kernel_size=2), lambda y: interpolate(y, scale_factor=2) / 4
    y = rand(1, 3, 3)
    expected = FEW(y[None], operator=pair)[0]
    torch.testing.assert_close(FEW(y, operator=Operator(*pair, shape=(1, 6, 6))), expected)


def test_coils_and_a_batch_are_told_apart_or_named():
    maps, y = rand(3, 4, 5), rand(3, 4, 5)
    assert FEW(y, operator=Operator(maps.mul, shape=SHAPE)).shape == SHAPE
    assert FEW(y, operator=Operator(maps.mul, shape=(3, 4, 5))).shape == (3, 4, 5)
    with pytest.raises(ValueError, match=r"shape=\(1, 4, 5\) or shape=\(3, 4, 5\)"):
        FEW(y, operator=Operator(maps.mul, shape=(4, 5)))


def test_deepinv_s_stacked_physics_with_a_mask_and_a_background_for_each_part():
    parts = deepinv.physics.Downsampling((1, 6, 6), "bilinear", 2), deepinv.physics.Denoising()
    physics, x = deepinv.physics.stack(*parts), torch.rand(2, 1, 6, 6)
    y = physics.A(x) + 0.5
    u = ROF(0.05)(y, operator=physics, mask=[1.0, torch.full((6, 6), 0.25)], background=[0.5, 0.5])
    matrix = np.concatenate([matrix_of(parts[0].A, x[:1]), np.eye(36) / 2])
    data = matrix @ x[1].flatten().numpy()
    expected, _ = exact.minimise("ROF", data, 0.05, matrix=matrix, like=x[1].numpy())
    assert relative_distance(u[1], expected) < 5e-3
    with pytest.raises(ValueError, match="mask needs a value for each part"):
        ROF()(y, operator=physics, mask=[1.0])


def test_a_list_of_real_and_complex_parts():
    def parts(u):
        return torch.fft.fft2(u)[..., :2], u.sum(-1)

    def joined(u):
        return torch.cat([torch.view_as_real(parts(u)[0]).flatten(1), parts(u)[1].flatten(1)], 1)

    x, layer = rand(2, *SHAPE), ROF(0.1, tol=1e-8)
    expected = layer(joined(x), operator=Operator(joined, shape=SHAPE))
    found = layer(parts(x), operator=Operator(parts, shape=SHAPE))
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_training_goes_on_after_a_physics_has_been_used_in_inference_mode():
    def gradient(physics):
        layer = ROF(0.01, iterations=5, learnable=True)
        return torch.autograd.grad(layer(y, operator=physics).square().sum(), layer.log_lam)

    fresh, used = (deepinv.physics.Downsampling((1, 6, 6), "bilinear", 2) for _ in range(2))
    y = torch.rand(2, 1, 3, 3)
    with torch.inference_mode():
        FEW(used(torch.rand(2, 1, 6, 6)), operator=used)
    torch.testing.assert_close(gradient(used), gradient(fresh))


def test_an_operator_is_checked_once_and_not_kept_alive():
    calls = []
    operator = Operator(lambda u: calls.append(0) or forward(u), adjoint, shape=SHAPE)
    counts = []
    for _ in range(3):
        FEW(rand(3, 14), operator=operator)
        counts.append(len(calls))
        calls.clear()
    assert counts[0] > counts[1] == counts[2]
    alive, operator = weakref.ref(operator), None
    gc.collect(1)
    assert alive() is None


def in_a_tensor(u, buffer=torch.empty(3, 14, dtype=torch.float64)):  # noqa: B008
    return buffer.copy_(forward(u))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: forward, r"Operator\(forward, shape=\)"),
        (lambda: Operator(forward), "give the adjoint too, or shape="),
        (lambda: Operator(MATRIX, shape=SHAPE), "from_matrix"),
        (lambda: Operator(forward, shape=(1, 4, 4)), r"shape=\(1, 4, 4\) to y of shape \(3, 14\)"),
        (lambda: Operator(forward, shape=(1, -1)), "shape must be the sizes"),
        (lambda: Operator(forward, shape=SHAPE, dtype=np.int32), "dtype must be"),
        (lambda: Operator(forward, shape=SHAPE, exact=False), "only to an adjoint that you give"),
        (lambda: Operator(into_a_buffer, shape=SHAPE), "autograd cannot follow"),
        (lambda: Operator(lambda u: forward(u).numpy(), shape=SHAPE), "autograd cannot follow"),
        (lambda: Operator(lambda u: forward(u).relu(), shape=SHAPE), "not linear"),
        (lambda: Operator(in_a_tensor, adjoint), "return a clone"),
        (lambda: Operator(into_a_buffer, ARRAY.T.dot), "for one image, give Operator its shape="),
        (lambda: Operator(lambda u: [forward(u)] * 2, adjoint), "give y in the same parts"),
        (lambda: Operator.from_matrix(MATRIX.T, SHAPE), r"needs the shape \(rows, 20\)"),
        (lambda: Operator.from_matrix(forward, SHAPE), "matrix must be"),
        (lambda: Operator.from_matrix(MATRIX.to_sparse().requires_grad_(), SHAPE), "no gradient"),
    ],
)
def test_what_cannot_work_is_told_the_cure(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tvlayers.ROF()(rand(3, 14), operator=make())
