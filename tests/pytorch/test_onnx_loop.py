"""An exported solve on several grids gives in onnxruntime what it gives in torch.

Each grid takes the exporter seconds, so this is a signal just long enough for a second grid.
`test_onnx.py` has the other models on one grid, and a default call on an image.
"""

import pytest
import torch
from torch.testing import assert_close

import tvlayers
from tests.pytorch.onnx_models import in_onnxruntime


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["ROF", "TGV"])
def test_each_grid_starts_the_next(name):
    # With so few iterations, a wrong start from the coarser grid still shows.
    layer = getattr(tvlayers, name)(dims=1, solver="multigrid", iterations=3, backend="torch")
    example, f = torch.rand(2, 1, 1, 11)
    assert_close(in_onnxruntime(layer, example, loops=2, optimize=False)(f), [layer(f)])
