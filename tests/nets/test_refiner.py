import io

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from tests import exact
from tvlayers.nets import Refiner


def edge(batch=4, side=16):
    """A step at a random column of each sample, and a guide that shows it."""
    clean = (torch.arange(side) >= torch.randint(3, side - 3, (batch, 1, 1, 1))).float()
    clean = clean.expand(-1, 1, side, side)
    return clean, clean + 0.02 * torch.randn(clean.shape)


@pytest.mark.parametrize("shape", [(2, 3, 9, 14), (3, 1, 5), (2, 2, 3, 4, 1), (0, 3, 4, 4)])
def test_it_starts_near_the_identity(shape):
    x = torch.rand(shape)
    y = Refiner(3, 2)(x, torch.rand(*shape[:-3], 2, *shape[-2:]))
    assert y.shape == x.shape
    assert (y - x).norm() <= 0.15 * x.norm()


def test_a_smaller_prediction_is_enlarged():
    x, guide = torch.rand(2, 3, 4, 5), torch.rand(2, 1, 15, 20)
    assert_close(
        Refiner(3, 1)(x, guide), F.interpolate(x, (15, 20), mode="bilinear"), atol=0.05, rtol=0
    )


def test_the_result_minimises_the_energy_of_the_maps():
    net = Refiner(2, 1, lam=0.5, iterations=2000).double().requires_grad_(False)
    net.cnn.head.weight *= 3
    x, guide, mask = (torch.rand(count, 6, 7).double() for count in (2, 1, 1))
    mask *= mask > 0.1
    confidence, *weights = (each.numpy() for each in net.maps(x, guide, mask).values())
    call = {"mask": confidence, "lam": tuple(weights), "norm": "anisotropic"}
    expected, _ = exact.minimise("ROF", x.numpy(), **call)
    known = mask.expand_as(x) > 0  # in a hole the minimiser need not be unique
    assert_close(net(x, guide, mask)[known], torch.tensor(expected)[known], atol=2e-3, rtol=0)


def test_units_offsets_and_the_batch_do_not_matter():
    net, x, guide = Refiner(1, 3, lam=1.0).double(), torch.rand(2, 1, 8, 9), torch.rand(2, 3, 8, 9)
    x, guide = x.double(), guide.double()
    expected = net(x, guide)
    assert_close(net(5000 * x + 300, 255 * guide - 128), 5000 * expected + 300)
    assert_close(net(x[1], guide[1]), expected[1])


@pytest.mark.parametrize("size", [(70, 9), (75, 20)])
def test_one_known_pixel_fills_its_image_whatever_the_holes_hold(size):
    x = torch.full((2, 1, 70, 9), torch.nan)
    x[0, 0, 3, 8] = 7.0  # and of the other sample nothing is known
    net = Refiner(1, 1)
    y = net(x.requires_grad_(), torch.rand(2, 1, *size), mask=x.isfinite())
    assert_close(y[0], torch.full((1, *size), 7.0))
    y.sum().backward()
    assert all(each.grad.isfinite().all() for each in (x, *net.parameters()))


@pytest.mark.thorough
@pytest.mark.parametrize("autocast", [False, True])
def test_it_learns_to_sharpen_an_edge_under_adamw(autocast):
    net = Refiner(1, 1)
    optimiser = torch.optim.AdamW(net.parameters(), 0.005, weight_decay=0.1)

    def error(clean, guide):
        with torch.autocast("cpu", enabled=autocast):
            return F.l1_loss(net(F.avg_pool2d(clean, 4), guide), clean)

    held_out = edge(32)
    before = error(*held_out)
    for _ in range(40):
        optimiser.zero_grad()
        error(*edge(8)).backward()
        optimiser.step()
    assert error(*held_out) < 0.9 * before


def test_a_long_step_neither_overflows_the_maps_nor_ends_their_learning():
    net, (clean, guide) = Refiner(1, 1), edge()
    torch.nn.init.constant_(net.cnn.head.bias, 20.0)  # where a sigmoid is flat
    (slope,) = torch.autograd.grad(
        net.maps(clean, guide)["confidence"].log().mean(), net.cnn.head.bias
    )
    assert slope.sum() > 0.01
    torch.nn.init.normal_(net.cnn.head.bias, std=1e6)
    assert net(clean, guide).isfinite().all()


def test_half_precision_comes_back_as_it_went_in():
    net, x, guide = Refiner(2, 1), torch.rand(1, 2, 6, 6).bfloat16(), torch.rand(1, 1, 6, 6)
    with torch.autocast("cpu"):
        y, maps = net(x, guide), net.maps(x, guide)
    assert maps["confidence"].dtype == torch.float32
    assert_close(y, net(x.float(), guide).bfloat16())


@pytest.mark.thorough
def test_it_compiles_into_one_graph_with_the_same_gradients():
    net, x, guide = Refiner(2, 1, iterations=3), torch.rand(2, 2, 2, 2), torch.rand(2, 1, 6, 8)
    mask, inputs = torch.eye(2) > 0, [x.requires_grad_(), net.cnn.stem.weight]
    compiled = torch.compile(net, backend="aot_eager", fullgraph=True)
    found, expected = (call(x, guide, mask) for call in (compiled, net))
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(y.square().sum(), inputs) for y in (found, expected)))


def test_a_pickle_names_public_paths_only():
    torch.save(Refiner(1, 1), stream := io.BytesIO())
    assert b"tvlayers.nets\nRefiner" in stream.getvalue()
    assert b"tvlayers.nets._" not in stream.getvalue()


@pytest.mark.parametrize(
    ("x", "guide", "mask", "message"),
    [
        ((2, 2, 8, 8), (2, 3, 8, 8), None, r"x must have the shape \(\.\.\., 1, height"),
        ((2, 1, 8, 8), (2, 8, 8, 3), None, r"guide must have the shape \(\.\.\., 3, height"),
        ((2, 1, 8, 8), (1, 3, 8, 8), None, "a guide of its own"),
        ((2, 1, 8, 9), (2, 3, 8, 8), None, "not be larger than its guide"),
        ((2, 1, 4, 4), (2, 3, 8, 8), torch.ones(8, 8), r"mask of shape \(8, 8\)"),
        ((2, 1, 4, 4), (2, 3, 8, 8), -torch.ones(4, 4), "mask must be finite and not negative"),
    ],
)
def test_a_call_that_does_not_fit_is_named(x, guide, mask, message):
    with pytest.raises(ValueError, match=message):
        Refiner(1, 3)(torch.rand(x), torch.rand(guide), mask)


def test_bad_settings_and_types_are_named():
    with pytest.raises(TypeError, match=r"got dict: pass x\['out'\]"):
        Refiner(1, 1)({"out": torch.rand(1, 4, 4)}, torch.rand(1, 4, 4))
    with pytest.raises(ValueError, match="x holds NaN or infinity: pass a mask"):
        Refiner(1, 1)(torch.eye(4)[None].log(), torch.rand(1, 4, 4))
    with pytest.raises(ValueError, match="guide holds NaN or infinity: fill"):
        Refiner(1, 1)(torch.rand(1, 4, 4), torch.eye(4)[None].log())
    with pytest.raises(ValueError, match="the sum of x overflows"):
        Refiner(1, 1)(torch.full((1, 4, 4), 1e38), torch.rand(1, 4, 4))
    for name in ("lam", "width", "iterations"):
        with pytest.raises(ValueError, match=f"{name} must be (a )?positive"):
            Refiner(1, 3, **{name: 0})
    with pytest.raises(TypeError, match="guide must be floating point"):
        Refiner(1, 1)(torch.rand(1, 4, 4), torch.ones(1, 4, 4, dtype=torch.uint8))
