"""An exported solve on several grids gives in onnxruntime what it gives in torch.

Each grid takes the exporter seconds, so these are signals just long enough for a second grid.
The models have both methods, with and without further unknowns. `test_onnx.py` has ROF on an
image with several grids.
"""

import pytest
import torch
from torch.testing import assert_close

import tvlayers
from tests.pytorch.onnx_models import in_onnxruntime

LENGTHS = {"TV2": 7, "TGV": 7, "InfConv": 19, "TVHs": 19}


@pytest.mark.parametrize("name", LENGTHS)
def test_each_grid_starts_the_next(name):
    # With so few iterations, a wrong start from the coarser grid still shows.
    layer = getattr(tvlayers, name)(dims=1, solver="multigrid", iterations=3, backend="torch")
    example, f = torch.rand(2, 1, 1, LENGTHS[name])
    assert_close(in_onnxruntime(layer, example, loops=2, optimize=False)(f), [layer(f)])
