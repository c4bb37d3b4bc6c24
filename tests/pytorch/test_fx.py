"""torch.fx records a layer as one call, or the error says how to make a leaf."""

import pytest
import torch
from torch import nn
from torch.fx import symbolic_trace

import tvlayers


class Masked(nn.Module):
    def __init__(self, call=lambda layer, f: layer(f, mask=f > 0.1, lam=f.mean() / 5)):
        super().__init__()
        self.layer, self.call = tvlayers.TGV(iterations=3, learnable=True), call

    def forward(self, f):
        return self.call(self.layer, f).tanh()


def test_a_layer_is_one_call(f, assert_same):
    traced = symbolic_trace(net := Masked())
    assert [node.target for node in traced.graph.nodes if node.op == "call_module"] == ["layer"]
    assert_same(traced, net, f, shared=[net.layer.log_mu])


def test_torchvision_extracts_a_layer_s_features(f):
    from torchvision.models.feature_extraction import create_feature_extractor

    net = nn.Sequential(nn.Conv2d(3, 4, 3), tvlayers.ROF(iterations=3), nn.Conv2d(4, 4, 3))
    torch.testing.assert_close(create_feature_extractor(net, ["1"])(f)["1"], net[:2](f))


class Doubled(tvlayers.ROF):
    def forward(self, f):
        return super().forward(2 * f)


def hooked():
    layer = tvlayers.ROF()
    layer.register_forward_hook(lambda module, inputs, u: 2 * u)
    return nn.Sequential(layer)


@pytest.mark.parametrize(
    "build",
    [
        hooked,
        lambda: nn.Sequential(Doubled()),
        lambda: Masked(lambda layer, f: layer.solve(f).u),
        lambda: Masked(lambda layer, f: tvlayers.functional.rof(f)),
        lambda: nn.Sequential(tvlayers.nets.WeightMapNet(tvlayers.ROF(), width=4)),
        lambda: tvlayers.nets.pretrained(),
    ],
)
def test_whatever_else_names_the_cure(build):
    with pytest.raises(TypeError, match="leaf_modules"):
        symbolic_trace(build())
