import csv
import doctest
import pickle
import re
from importlib.resources import files

import numpy as np
import pytest
import torch
from skimage import data
from skimage.restoration import denoise_nl_means
from torch.testing import assert_close

import tvlayers
from examples.formulas import psnr
from examples.scenes import noisy
from tvlayers import nets
from tvlayers.nets import DenoisingNet, pretrained
from tvlayers.nets._neighbours import _STENCILS


def photograph(channels, side=64):
    """Neither is in the training data."""
    pixels = data.camera()[90:, 200:, None] if channels == 1 else data.astronaut()[70:, 170:]
    return torch.from_numpy(pixels[:side, :side]).movedim(-1, 0)[None] / 255


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [5 / 255, 25 / 255, 50 / 255])
def test_it_beats_non_local_means_also_when_converged(channels, sigma):
    net, clean = pretrained(channels), photograph(channels)
    f = noisy(clean, sigma)
    rival = denoise_nl_means(f[0].numpy(), 5, 6, 0.6 * sigma, sigma=sigma, channel_axis=0)
    for layer in (net.layer, net.layer.replace(iterations=300)):
        net.layer = layer
        assert psnr(net(f, sigma), clean) > psnr(torch.from_numpy(rival), clean) + 0.5


@pytest.mark.thorough
@pytest.mark.parametrize("channels", [1, 3])
def test_the_score_belongs_to_the_energy_and_not_to_stopping_early(channels):
    net, clean, sigma = pretrained(channels), photograph(channels, 192), 25 / 255
    f = noisy(clean, sigma)
    early = psnr(net(f, sigma), clean)
    net.layer = net.layer.replace(iterations=300)
    assert psnr(net(f, sigma), clean) == pytest.approx(early, abs=0.02)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_result_minimises_the_energy_of_the_manual(channels):
    net, sigma = pretrained(channels), 0.1
    f = noisy(photograph(channels, 12), sigma)[0]
    maps = net.maps(f, sigma)
    opponent = torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]])[:channels, :channels]
    opponent /= opponent.norm(dim=1, keepdim=True)

    def huber(square):
        return torch.where(square < 0.04, square / 0.4, square.clamp(min=0.04).sqrt() - 0.1)

    def slope_of_the_energy(u):
        u = u.clone().requires_grad_()
        v = torch.einsum("ij,jhw->ihw", opponent, u) / sigma
        q = torch.stack([v.diff(1, 1, append=v[:, -1:]), v.diff(1, 2, append=v[:, :, -1:])], 1)
        q = q - maps["direction"] * (maps["direction"] * q).sum(1, keepdim=True)
        prior = (maps["lam"] * huber(q.square().sum(1))).sum()
        padded = torch.nn.functional.pad(v, (1, 1, 1, 1), value=torch.nan)
        for name, (_, taps) in _STENCILS.items():
            row = sum(t * padded[:, 1 + i : 13 + i, 1 + j : 13 + j] for (i, j), t in taps.items())
            prior += (maps[name] * huber(row.nan_to_num().square())).sum()
        ((u - f).square().sum() / 2 + sigma**2 * prior).backward()
        return u.grad.norm()

    # The energy is 1-strongly convex, so its slope bounds the distance to the minimiser.
    net.layer = net.layer.replace(iterations=1000)
    u = net(f, sigma)
    assert slope_of_the_energy(u) < 0.01 * (u - f).norm()


@pytest.mark.parametrize("channels", [1, 3])
def test_units_do_not_matter(channels):
    net, f = pretrained(channels), noisy(photograph(channels, 21), 0.1)
    assert_close((net(4000 * f - 700, 400) + 700) / 4000, net(f, 0.1), atol=1e-4, rtol=0)


def test_each_sample_has_its_own_level_and_zero_changes_nothing():
    net, f = pretrained(), torch.rand(3, 1, 9, 14)
    before, levels = f.clone(), [0.1, 0.0, 0.3]
    expected = torch.stack([net(f[0], 0.1), f[1], net(f[2], 0.3)])
    for sigma in (levels, torch.tensor(levels).view(3, 1, 1, 1)):
        assert_close(net(f, sigma), expected)
    assert torch.equal(f, before)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 1, 1, 7), (1, 5, 2), (0, 1, 8, 8)])
def test_awkward_shapes(shape):
    f = torch.full(shape, 0.3)
    assert_close(pretrained()(f, 0.1), f)


def test_other_precisions():
    net, f = pretrained(3), noisy(photograph(3, 16), 0.1)
    expected = net(f, 0.1)
    assert_close(net(f.half(), 0.1), expected.half(), atol=2e-3, rtol=0)
    with torch.autocast("cpu"):
        assert_close(net(f, 0.1), expected, atol=1e-2, rtol=0)


def test_gradients_match_finite_differences():
    net = pretrained().double()
    f = torch.rand(1, 1, 4, 5, dtype=torch.float64, requires_grad=True)
    sigma = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(net, (f, sigma), fast_mode=True)


def test_it_is_a_denoiser_for_deepinv():
    import deepinv

    clean = photograph(1, 48)
    physics = deepinv.physics.Inpainting((1, 48, 48), mask=0.6)
    model = deepinv.optim.PGD(
        prior=deepinv.optim.PnP(pretrained()),
        data_fidelity=deepinv.optim.L2(),
        sigma_denoiser=0.15,
        max_iter=25,
    )
    y = physics(clean)
    assert psnr(model(y, physics), clean) > psnr(y, clean) + 10


def test_the_files_are_small_and_loading_leaves_no_trace():
    for name in ("grey.npz", "colour.npz"):
        assert len((files(nets) / name).read_bytes()) < 1.1e6
    state = torch.get_rng_state()
    for channels in (1, 3):
        assert sum(p.numel() for p in pretrained(channels).parameters()) <= 250_000
    assert torch.equal(torch.get_rng_state(), state)


def test_every_training_photograph_is_credited():
    with (files(nets) / "attribution.csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert len({row["image"] for row in rows}) == 1001  # one row stands for a set of 25
    assert all(row["author"] and row["page"].startswith("http") for row in rows)
    assert {row["licence"].split("/", 3)[3] for row in rows} == {
        "licenses/by/2.0/",
        "publicdomain/zero/1.0/",
    }


def test_a_state_dict_brings_its_draft_along_also_inside_another_module():
    shipped, f = pretrained(), torch.rand(1, 1, 12, 12, dtype=torch.float64)
    outer = torch.nn.ModuleDict({"net": DenoisingNet().double()})
    outer.load_state_dict({f"net.{name}": x for name, x in shipped.state_dict().items()})
    assert_close(outer["net"](f, 0.1), shipped.double()(f, 0.1))
    outer.load_state_dict({}, strict=False)  # says nothing about the net
    assert_close(outer["net"](f, 0.1), shipped(f, 0.1))


@pytest.mark.thorough
def test_the_backend_of_the_layer_serves_the_draft_too():
    net, f = pretrained(), torch.rand(1, 1, 6, 6, requires_grad=True)
    net.pilot, net.layer = (x.replace(backend="torch") for x in (net.pilot, net.layer))
    (slope,) = torch.autograd.grad(net(f, 0.1).square().sum(), f, create_graph=True)
    assert torch.autograd.grad(slope.square().sum(), f)[0].any()  # the fused kernels refuse this


def test_a_pickled_array_or_another_net_is_refused(tmp_path):
    arrays = dict(np.load(files(nets) / "grey.npz"))
    np.savez(tmp_path / "pickled.npz", **{name: x.astype(object) for name, x in arrays.items()})
    (tmp_path / "empty.npz").touch()
    for path in (tmp_path / "pickled.npz", tmp_path / "empty.npz", files(nets) / "colour.npz"):
        with pytest.raises(ValueError, match=r"does not hold .* channels=1") as refusal:
            pretrained(1, path)
        assert ("allow_pickle" in str(refusal.value.__cause__)) == (path.name == "pickled.npz")


def test_pickles_name_the_public_path():
    net, f = pretrained(), torch.rand(1, 8, 8)
    content = pickle.dumps([net, nets.WeightMapNet(tvlayers.ROF())])
    assert not re.findall(rb"tvlayers[.\w]*\._", content)
    assert_close(pickle.loads(pickle.dumps(net))(f, 0.1), net(f, 0.1))


@pytest.mark.parametrize("kind", [DenoisingNet, nets.Refiner, nets.WeightMapNet])
def test_the_docstrings_of_the_classes(kind):
    """pytest's own search skips them, as they give their public path for their module."""
    names = {"torch": torch, "tvlayers": tvlayers, kind.__name__: kind}
    (found,) = doctest.DocTestFinder(recurse=False).find(kind, globs=names)
    assert doctest.DocTestRunner().run(found)[:2] == (0, len(found.examples))


@pytest.mark.parametrize(
    ("f", "sigma", "error", "cause"),
    [
        (torch.rand(2, 3, 8, 8), 0.1, ValueError, r"channels=1, got \(2, 3, 8, 8\)"),
        (torch.rand(8, 8), 0.1, ValueError, "must have the shape"),
        (torch.zeros(1, 8, 8, dtype=torch.uint8), 25, TypeError, "floating point"),
        (torch.rand(1, 8, 8), -0.1, ValueError, "sigma must be finite"),
        (torch.rand(1, 8, 8), torch.tensor(torch.nan), ValueError, "sigma must be finite"),
        (torch.rand(1, 8, 8), None, TypeError, "sigma must be a number"),
        (torch.rand(2, 1, 8, 8), torch.rand(2, 1, 4, 4), ValueError, "one value per sample"),
        (torch.rand(2, 1, 8, 8), torch.rand(8), ValueError, "or a map"),
    ],
)
def test_bad_input_is_named(f, sigma, error, cause):
    with pytest.raises(error, match=cause):
        DenoisingNet()(f, sigma)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_flat_map_of_sigma_is_its_number(channels):
    net, f = pretrained(channels), torch.rand(2, channels, 12, 16)
    levels = torch.tensor([0.1, 0.0]).view(2, 1, 1, 1)
    torch.testing.assert_close(net(f, levels.expand(2, 1, 12, 16)), net(f, levels))
    torch.testing.assert_close(net(f[0], torch.full((12, 16), 0.1)), net(f[0], 0.1))


def test_under_a_map_each_part_comes_out_as_well_as_alone():
    net, clean = pretrained(), torch.tensor(data.camera()[None, 80:144, 180:308] / 255).float()
    noise, sigma = torch.randn_like(clean), torch.full((64, 128), 0.03)
    sigma[:, 64:] = 0.15
    f = clean + sigma * noise
    u = net(f, sigma)
    for part, level in ((slice(0, 56), 0.03), (slice(72, 128), 0.15)):
        alone = net(clean + level * noise, level)
        assert (u - clean)[..., part].norm() < 1.05 * (alone - clean)[..., part].norm()
    assert u.mean().item() == pytest.approx(f.mean().item(), abs=1e-6)
    torch.testing.assert_close(net(1e3 * f + 7, 1e3 * sigma), 1e3 * u + 7, atol=0.05, rtol=0)


def test_a_map_with_zeros_has_a_finite_gradient():
    sigma = (0.1 * torch.ones(12, 16).tril()).requires_grad_()
    pretrained(3)(torch.rand(3, 12, 16), sigma).square().sum().backward()
    assert sigma.grad.isfinite().all()
    assert sigma.grad.any()


def test_there_is_no_net_for_two_channels():
    with pytest.raises(ValueError, match="1 for grey or 3 for RGB, got 2"):
        pretrained(2)
