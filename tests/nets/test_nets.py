import pytest
import torch
from torch.nn import functional as F

import tvlayers
from tvlayers.nets import WeightMapNet
from tvlayers.nets._cells import cells_to_channels, channels_to_cells

FILTERS = torch.nn.Conv2d(1, 3, 3, padding=1, bias=False)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def perturbed(layer, **size):
    net = WeightMapNet(layer, width=4, blocks=1, **size)
    torch.nn.init.normal_(net.head.weight, std=0.3)
    return net


@pytest.mark.parametrize(
    ("model", "options", "shape"),
    [
        ("ROF", {}, (2, 1, 9, 12)),
        ("ROF", {"lam": [0.05, 0.1, 0.2]}, (3, 3, 3)),
        ("ROF", {"norm": "anisotropic"}, (2, 3, 1, 1, 7)),
        ("ROF", {"norm": "anisotropic", "dims": 3}, (1, 2, 3, 4, 5)),
        ("ROF", {"lam": tvlayers.PerAxis(0.02, [0.1, 0.3]), "norm": "anisotropic"}, (2, 6, 7)),
        ("TGV", {"lam": tvlayers.PerAxis(0.02, 0.2), "norm": "anisotropic"}, (2, 1, 6, 7)),
        ("ROF", {"lam": torch.linspace(0, 0.3, 15), "dims": 1}, (2, 3, 15)),
        ("ROF", {"lam": [0.05, 0.1, 0.2], "dims": 1}, (2, 3, 3)),
        ("Analysis", {"transform": FILTERS, "lam": [0.05, 0.1, 0.2]}, (2, 1, 6, 7)),
        ("TVTV2", {"dims": 1}, (2, 1, 15)),
        ("TGV", {"couple_channels": True}, (1, 3, 8, 7)),
        ("TGV", {}, (0, 1, 8, 7)),
    ],
)
def test_the_untrained_net_is_its_layer(model, options, shape):
    layer = getattr(tvlayers, model)(iterations=300, **options)
    f = torch.rand(shape)
    net = WeightMapNet(layer, channels=shape[-layer.options.dims - 1], width=4)
    torch.testing.assert_close(net(f), layer(f), atol=1e-3, rtol=0)


def test_the_default_size_is_small():
    assert sum(p.numel() for p in WeightMapNet(tvlayers.TGV()).parameters()) <= 60_000


def test_the_result_is_the_layer_with_the_maps():
    f = torch.rand(2, 1, 9, 10)
    net = perturbed(tvlayers.TVTV2())
    maps = net.maps(f)
    assert not torch.allclose(maps["lam"] / net.layer.lam, maps["mu"] / net.layer.mu)
    torch.testing.assert_close(net(f), tvlayers.functional.tvtv2(f, maps["lam"], maps["mu"]))

    net = perturbed(tvlayers.ROF(norm="anisotropic"))
    maps = net.maps(f)
    expected = net.layer(f, lam=tvlayers.PerAxis(maps["lam_0"], maps["lam_1"]))
    torch.testing.assert_close(net(f), expected)


def test_cells_are_torchs_pixel_shuffle():
    x = torch.rand(2, 4, 6, 8)
    assert torch.equal(cells_to_channels(x), F.pixel_unshuffle(x, 2))
    assert torch.equal(channels_to_cells(x), F.pixel_shuffle(x, 2))
    volume = torch.rand(2, 3, 2, 4, 6)
    assert torch.equal(channels_to_cells(cells_to_channels(volume)), volume)


def test_gradients_match_finite_differences():
    net = perturbed(tvlayers.TVTV2(iterations=5)).double()
    f = torch.rand(1, 1, 5, 6, dtype=torch.float64, requires_grad=True)
    bias = torch.randn(8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda f, bias: torch.func.functional_call(net, {"head.bias": bias}, f), (f, bias)
    )


def test_maps_are_bounded_and_float32_under_autocast():
    with torch.autocast("cpu"):
        lam = perturbed(tvlayers.ROF(0.1)).maps(1e4 * torch.randn(1, 1, 8, 8))["lam"]
    assert lam.dtype == torch.float32
    assert 0 <= lam.min() < lam.max() <= 1.6001


def test_pixels_under_a_zero_mask_are_ignored():
    net, f = perturbed(tvlayers.ROF(iterations=10)), torch.rand(1, 1, 8, 8)
    mask = torch.rand(8, 8) > 0.3
    u = net(torch.where(mask, f, torch.nan), mask=mask)
    torch.testing.assert_close(u, net(f, mask=mask))
    u.square().sum().backward()
    assert all(p.grad.isfinite().all() for p in net.parameters())


def test_bad_input_is_named():
    net = WeightMapNet(tvlayers.ROF())
    with pytest.raises(ValueError, match=r"1 channel.*\(2, 3, 8, 8\)"):
        net(torch.rand(2, 3, 8, 8))
    with pytest.raises(TypeError, match="floating-point"):
        net(torch.zeros(1, 1, 8, 8, dtype=torch.uint8))
    with pytest.raises(TypeError, match="layer must be"):
        WeightMapNet(tvlayers.ROF)
    with pytest.raises(ValueError, match="dims=1, 2 or 3"):
        WeightMapNet(tvlayers.ROF(dims=4))
    with pytest.raises(ValueError, match="width"):
        WeightMapNet(tvlayers.ROF(), width=0)
