import pytest
import scipy.fft
import torch

from tvlayers._ir.transforms import CosineBasis


@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (6, 5), (1, 4), (3, 4, 5)], ids=str)
def test_a_kept_basis_gives_scipys_transforms(shape):
    fields = torch.rand(2, 3, *shape, dtype=torch.float64)
    basis, axes = CosineBasis(fields[0], len(shape)), range(1, len(shape) + 1)
    for x in fields:
        for ours, theirs in ((basis.cosine, scipy.fft.dctn), (basis.uncosine, scipy.fft.idctn)):
            expected = torch.from_numpy(theirs(x.numpy(), axes=axes, norm="ortho"))
            torch.testing.assert_close(ours(x), expected)
