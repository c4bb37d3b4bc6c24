import pytest
import torch
from torch.export import Dim
from torch.testing import assert_close

import tvlayers
from tests.pytorch.onnx_models import in_onnxruntime


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("TV2", {"boundary": "free"}),
        ("TVTV2", {"dims": 1}),
        ("TGV", {"spacing": (1, 1.5)}),
        ("InfConv", {"dims": 1}),
        ("TVStokes", {"dims": 1}),
        ("TVHs", {"boundary": "periodic"}),
    ],
    ids=str,
)
def test_each_model(name, options, f):
    layer = getattr(tvlayers, name)(iterations=7, **options)
    # The tests below run the exporter's slow, optional clean-up.
    assert_close(in_onnxruntime(layer, f, optimize=False)(f), [layer(f)])


@pytest.mark.thorough
def test_changing_sizes(f):
    layer = tvlayers.ROF(learnable=True, backward="implicit")
    other = torch.rand(4, 3, 8, 5)  # with as many grids as f
    sizes = {"f": {0: Dim.DYNAMIC, 2: Dim.DYNAMIC, 3: Dim.DYNAMIC}}
    assert_close(in_onnxruntime(layer, f, dynamic_shapes=sizes)(other), [layer(other)])


class Inpainting(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = tvlayers.ROF(iterations=7, dims=1)

    def forward(self, f):
        solution = self.layer.solve(f, mask=f > 0.2)
        return [solution.u, solution.energy]


def test_solution_with_a_mask(f):
    assert_close(in_onnxruntime(Inpainting(), f)(f), Inpainting()(f))


@pytest.mark.parametrize(
    ("options", "cure"), [({"tol": 1e-3}, "leave out tol"), ({"solver": "direct"}, "use solver=")]
)
def test_what_onnx_cannot_hold(f, options, cure):
    with pytest.raises(torch.onnx.OnnxExporterError, match=cure):
        in_onnxruntime(tvlayers.ROF(dims=1, **options), f)
