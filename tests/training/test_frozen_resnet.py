import pytest
import timm
import torch
from scipy.ndimage import gaussian_filter
from torch.testing import assert_close

from training_examples import tables
from training_examples.classification.frozen_resnet import (
    FrozenResNet,
    GaussianBlur,
    relative_noise,
)


@pytest.fixture(scope="module")
def backbone(tmp_path_factory):
    """A tiny untrained ResNet in the hub's layout, so nothing is downloaded."""
    folder = tmp_path_factory.mktemp("backbone")
    net = timm.create_model("test_resnet", zero_init_last=False)
    timm.models._hub.save_for_hf(net, folder, safe_serialization=True)
    return folder


@pytest.mark.thorough
def test_only_the_inserted_weights_change(backbone, run):
    settings = [f"--model.backbone={backbone}", "--data.shrink=1", "--data.scored_crops=1"]
    fitted = run("fit", "frozen_resnet", *settings).model
    start = FrozenResNet(str(backbone)).state_dict()
    changed = {name for name, x in fitted.state_dict().items() if not torch.equal(x, start[name])}
    weights = [("input", "lam"), ("input", "mu"), ("act1", "lam"), ("layer1", "lam")]
    assert changed == {f"inserted.{place}.layer.log_{name}" for place, name in weights}
    assert_close(run("test", "frozen_resnet", *settings).model.state_dict(), fitted.state_dict())


def test_the_reference_is_timms_own_prediction(backbone):
    net = timm.create_model(f"local-dir:{backbone}", pretrained=True).eval()
    settings = timm.data.resolve_data_config(model=net, args={"input_size": (3, 32, 32)})
    images = torch.rand(2, 3, 32, 32)
    expected = net(timm.data.create_transform(**settings).transforms[-1](images)).log_softmax(1)
    task = FrozenResNet(str(backbone))
    assert_close(task(images, untouched=True), expected)
    assert not torch.allclose(task(images), expected)


def test_with_nothing_inserted_a_clean_image_agrees_with_itself(backbone, photos, monkeypatch):
    monkeypatch.setattr("sys.argv", ["tables"])
    monkeypatch.setattr("os.environ", {})  # Lightning leaves its seed there
    small = [f"--data.train_dir={photos}", "--data.crop=16", "--trainer.accelerator=cpu"]
    row = next(tables.frozen_resnet([f"--model.backbone={backbone}", *small]))
    assert (row["divergence, σ = 0"], row["agreement, σ = 0"]) == ("0.00", "100.0")


def test_the_blur_is_scipys_and_follows_each_images_noise():
    x = torch.rand(2, 3, 12, 14)
    found = GaussianBlur(0.6)(x, torch.tensor([1.0, 4.0]).view(2, 1, 1, 1))
    for image, blurred, width in zip(x, found, (0.6, 1.2), strict=True):
        expected = gaussian_filter(image.numpy(), width, mode="nearest", radius=5, axes=(1, 2))
        assert_close(blurred, torch.from_numpy(expected))


def test_the_estimate_of_the_noise():
    levels = torch.tensor([0.5, 2.0]).view(2, 1, 1, 1)
    images = torch.ones(64, 64).tril() + levels * 25 / 255 * torch.randn(2, 3, 64, 64)
    assert_close(relative_noise(images), levels, rtol=0.1, atol=0)


def test_settings_that_do_not_fit(backbone, refusal, tmp_path):
    assert "cannot be loaded" in refusal("fit", "frozen_resnet", f"--model.backbone={tmp_path}")
    folder = f"--model.backbone={backbone}"
    assert "smaller than data.crop" in refusal("fit", "frozen_resnet", folder)
    nothing = ["--model.on_input=null", "--model.tv_after=[]", "--data.shrink=1"]
    assert "nothing to learn" in refusal("fit", "frozen_resnet", folder, *nothing)
