"""Point-spread functions as microscopists have them: deeper than the stack, or centred at zero."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests import exact
from tests.cases import rand, relative_distance
from tvlayers import ROF

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def blurred(u, kernel, boundary):
    mode = "wrap" if boundary == "periodic" else "symmetric"
    return ndimage.convolve(np.pad(u, 20, mode), kernel)[20:-20, 20:-20]


@pytest.mark.usual(2)
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("size", [(4, 3), (7, 6), (8, 2), (19, 11), "symmetric"])
def test_a_kernel_may_be_longer_than_the_image(boundary, size):
    bell = np.exp(-(np.arange(-9, 10) ** 2) / 8)
    kernel = np.outer(bell, bell[8:11]) if size == "symmetric" else rand(*size).numpy()
    kernel[len(kernel) // 2, kernel.shape[1] // 2] += kernel.sum()  # keeps the solve short
    kernel, f = kernel / kernel.sum(), rand(3, 4)
    columns = [blurred(e.reshape(3, 4), kernel, boundary).ravel() for e in np.eye(12)]
    matrix, like = np.stack(columns, 1), f[None].numpy()
    expected, _ = exact.minimise("ROF", like.ravel(), 0.002, matrix=matrix, like=like)
    u = ROF(0.002, kernel_boundary=boundary, tol=1e-8)(f, kernel=kernel)
    assert relative_distance(u, expected[0]) < 5e-4


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_the_gradient_reaches_every_tap(boundary):
    layer, f = ROF(0.01, kernel_boundary=boundary, iterations=3), rand(3, 4)
    kernel = rand(9, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda k: layer(f, kernel=k), [kernel], fast_mode=True)


@pytest.mark.parametrize("size", [5, 8, 16])
@pytest.mark.parametrize("axes", [(0, 1), (1,)])
def test_a_kernel_that_is_centred_at_index_zero_is_noticed(size, axes):
    bell = (-((torch.arange(size) - size // 2) ** 2) / 2).exp()
    kernel, layer, f = bell.outer(bell), ROF(iterations=1), torch.rand(16, 16)
    for usual in (kernel, torch.ones(size, size), torch.eye(size), torch.rand(size, size)):
        layer(f, kernel=usual)
    with pytest.warns(UserWarning, match=f"shifts the result by {size // 2} pixels.*fftshift"):
        layer(f, kernel=torch.fft.ifftshift(kernel, axes))


@pytest.mark.parametrize(
    "taps", [[2, 1, 1], [9, 8, 6, 6, 8], [9, 5, 1, 0, 0, 2, 4], [1, 2, 1, 0, 0, 0, 0, 0]]
)
def test_so_is_a_short_a_wide_a_lopsided_or_a_padded_one(taps):
    with pytest.warns(UserWarning, match="gathered at index 0"):
        ROF(iterations=1)(torch.rand(8, 8), kernel=torch.tensor([taps]) / sum(taps))
