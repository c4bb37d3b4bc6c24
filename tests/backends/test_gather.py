"""The kernels that move a field between grids, against torch's indexing."""

import numpy as np
import pytest
import torch

from tvlayers._backends.cpu import gather as on_cpu
from tvlayers._backends.gpu import gather as on_gpu

INDICES, WEIGHTS = np.array([[4, 0], [1, 2]]), np.array([[1.0, 2.0], [3.0, 4.0]])
X = torch.arange(2.0 * 5 * 7, dtype=torch.float64).reshape(2, 1, 5, 7)


@pytest.fixture(params=["cpu", "triton"])
def gather(request):
    if request.param == "triton":
        request.getfixturevalue("interpreter")
    return (on_cpu if request.param == "cpu" else on_gpu).Gather(INDICES, WEIGHTS, 5)


@pytest.mark.parametrize(
    ("view", "sign"),
    [
        (lambda x: x.mT.contiguous().mT, 1),
        (torch._neg_view, -1),
        (lambda x: torch._efficientzerotensor(x.shape, dtype=x.dtype), 0),
    ],
    ids=["transposed", "lazily negated", "lazily zero"],
)
def test_any_memory_layout(gather, view, sign):
    expected = sign * (X[:, :, INDICES] * torch.from_numpy(WEIGHTS)[..., None]).sum(3) / 2
    assert torch.equal(gather(view(X), 2, 0.5), expected)


@pytest.mark.parametrize("x", [X.float(), X[:, :, 1:]], ids=["type", "length"])
def test_a_tensor_that_does_not_fit_is_refused(gather, x):
    with pytest.raises(RuntimeError, match="does not fit"):
        gather(x, 2, 1.0)
