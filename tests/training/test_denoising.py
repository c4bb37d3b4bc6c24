import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from training_examples.restoration import denoising
from training_examples.restoration.denoising import Denoising
from training_examples.restoration.muon import Muon
from training_examples.restoration.photographs import Photographs
from tvlayers.nets import DenoisingNet, pretrained


def test_a_run_leaves_weights_that_pretrained_loads(run, tmp_path):
    trained = run("fit", "denoiser_grey", "--trainer.limit_val_batches=0").model.net
    assert_close(pretrained(1, tmp_path / "run/weights.npz").state_dict(), trained.state_dict())


def test_a_run_of_a_net_without_a_draft_resumes(run, monkeypatch, tmp_path):
    """Release 0.2 trained such nets."""
    quick = "--trainer.limit_val_batches=0"
    with monkeypatch.context() as earlier:
        earlier.setattr(denoising, "DenoisingNet", lambda channels, draft: DenoisingNet(channels))
        run("fit", "denoiser_grey", quick, "--trainer.max_steps=2")
    resumed = run("fit", "denoiser_grey", quick, "--ckpt_path=last")
    assert resumed.trainer.global_step == 4
    assert resumed.model.net.draft is None
    assert pretrained(1, tmp_path / "run/weights.npz").draft is None


def test_settling_adds_the_distance_to_a_longer_solve():
    clean, sigma = torch.ones(1, 3, 16, 16).tril(), torch.tensor([0.2])
    batch = {"clean": clean, "observed": clean + 0.2 * torch.randn_like(clean), "sigma": sigma}
    plain, settling = (Denoising(3, "grey", settling=x).double() for x in (0, 500))
    batch = {name: x.double() for name, x in batch.items()}
    added, u = settling.loss(batch) - plain.loss(batch), plain(batch)
    plain.net.layer = plain.net.layer.replace(iterations=90)
    assert_close(added, 500 * (plain(batch) - u).square().mean() / 0.2, rtol=1e-5, atol=0)


def test_the_colour_net_starts_as_the_grey_one_on_the_brightness():
    f = torch.rand(1, 3, 16, 16)
    colour, grey = Denoising(3, start_from="grey").net, pretrained()
    grey.layer = colour.layer
    expected = grey(f.mean(1, keepdim=True), 0.1 / 3**0.5)
    assert_close(colour(f, 0.1).mean(1, keepdim=True), expected, atol=1e-4, rtol=0)


def test_each_crop_is_told_its_own_noise_level(photos):
    data = Photographs(str(photos), crop=40, batch_size=32, sigma_range=(5, 50))
    data.setup("fit")
    batch = next(iter(data.train_dataloader()))
    assert_close(
        (batch["observed"] - batch["clean"]).std((1, 2, 3)), batch["sigma"], rtol=0.1, atol=0
    )
    assert 5 <= 255 * batch["sigma"].min() < 15 < 40 < 255 * batch["sigma"].max() <= 50


def test_uneven_noise_comes_with_its_map(photos):
    data = Photographs(str(photos), crop=40, batch_size=64, sigma_range=(20, 20), uneven=0.5)
    data.setup("fit")
    batch = next(iter(data.train_dataloader()))
    sigma = batch["sigma"]
    scaled = (batch["observed"] - batch["clean"]) / sigma
    for part in (sigma < 15 / 255, sigma > 25 / 255):
        assert scaled[part].std().item() == pytest.approx(1, abs=0.05)
    assert_close(255 * sigma.square().mean((1, 2, 3)).sqrt(), torch.full((64,), 20.0))
    assert 20 < (sigma.std((1, 2, 3)) > 1e-6).sum() < 44


def test_zoom_magnifies_half_of_the_crops(tmp_path):
    ramp = np.add.outer(np.arange(100), np.arange(100))
    for offset in range(3):
        Image.fromarray((ramp + offset).astype("u1")).save(tmp_path / f"{offset}.png")
    data = Photographs(str(tmp_path), crop=40, batch_size=64, zoom=2)
    data.setup("fit")
    factors = 1 / 255 / next(iter(data.train_dataloader()))["clean"].diff().abs().mean((1, 2, 3))
    assert 20 < (factors < 1.001).sum() < 44
    assert 0.98 < factors.min() < 1.7 < factors.max() < 2.05


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_muon_takes_torchs_steps_on_a_matrix(shape):
    ours, theirs = torch.ones(*shape, 1, 1), torch.ones(shape)
    optimisers = Muon([ours], 0.1, 0.5), torch.optim.Muon([theirs], 0.1, 0.5, momentum=0.9)
    for _ in range(3):
        theirs.grad = torch.randn(shape)
        ours.grad = theirs.grad[..., None, None].clone()
        for optimiser in optimisers:
            optimiser.step()
    assert_close(ours[..., 0, 0], theirs, atol=0.01, rtol=0)  # torch's works in bfloat16


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("--data.channels=3", "model.channels must equal"),
        ("--data.missing=0.5", "without data.blur or data.missing"),
        ("--data.noise=once", "sigma_range needs"),
        ("--data.sigma_range=[9,3]", "sigma_range must"),
        ("--data.uneven=2", "uneven must be between"),
        ("--data.zoom=0.5", "zoom must be between"),
        ("--model.settling=-1", "settling must not be negative"),
        ("--model.start_from=colour", "needs model.channels: 3"),
    ],
)
def test_settings_that_do_not_fit(setting, cause, refusal):
    assert cause in refusal("fit", "denoiser_grey", setting)
