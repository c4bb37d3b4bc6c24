import csv
from pathlib import Path
from typing import get_args

import pytest
import torch
from PIL import Image
from skimage.data import camera
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from tests.training.conftest import RETIRED
from training_examples import tables
from training_examples.restoration.task import LayerName, Maps, Restoration

CONFIGS = sorted(path.stem for path in (Path(__file__).parents[2] / "configs").glob("*.yaml"))
CONFIGS.remove("frozen_resnet")  # it needs a backbone: see test_frozen_resnet.py
SCORES = {
    **dict.fromkeys(("mri", "ct"), ("psnr", "plain_psnr")),
    **dict.fromkeys(("completion", "upsampling"), ("mae", "rmse")),
    "segmentation": ("accuracy", "near", "iou"),
    "flow": ("epe",),
    RETIRED: ("accuracy", "accuracy_sigma_50"),
}


@pytest.mark.usual(2)
@pytest.mark.parametrize("config", [*CONFIGS, RETIRED], ids=lambda config: Path(config).stem)
def test_every_config_fits_and_then_tests_from_its_checkpoint(config, run, tmp_path):
    few = ["--trainer.limit_val_batches=1", "--trainer.limit_test_batches=1"]
    fitted = run("fit", config, *few)
    (moments,) = (optimizer.state for optimizer in fitted.trainer.optimizers)
    for name, parameter in fitted.model.named_parameters():
        assert 0 < moments[parameter]["exp_avg"].abs().max() < torch.inf, name

    tested = run("test", config, *few)
    torch.testing.assert_close(tested.model.state_dict(), fitted.model.state_dict())
    scores = SCORES.get(config, ("psnr", "ssim"))
    for version, split in enumerate(["val", "test"]):
        with open(tmp_path / f"run/logs/version_{version}/metrics.csv") as log:
            assert {f"{split}/{name}" for name in scores} <= set(next(csv.reader(log)))
    for name in ["val-000002.png", "val-000004.png", "test.png"]:
        with Image.open(tmp_path / "run/pictures" / name) as picture:
            assert picture.entropy() > 3


@pytest.mark.usual(1)
@pytest.mark.parametrize("layer", get_args(LayerName))
def test_the_weights_of_every_model_get_gradients(layer):
    task = Restoration(layer)
    task(
        {"observed": torch.from_numpy(camera()[None, None, 120:152, 200:232] / 255).float()}
    ).square().sum().backward()
    assert all(0 < weight.grad.abs() < torch.inf for weight in task.parameters())


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("layer", "options", "maps"),
    [
        ("TGV", "{iterations: 9}", ["lam", "mu"]),
        ("ROF", "{iterations: 9, norm: anisotropic}", ["lam_0", "lam_1"]),
    ],
)
def test_other_models_train_with_maps(layer, options, maps, run):
    task = run("fit", "sure", f"--model.layer={layer}", f"--model.options={options}").model
    predicted = task.net.maps(torch.rand(1, 1, 8, 8))
    assert list(predicted) == maps
    assert predicted[maps[0]].std() > 0


def test_inpainting_in_colour_with_maps(run):
    settings = ["--data.blur=0", "--data.missing=0.5", "--data.channels=3"]
    maps = ["--model.maps={channels: 3, width: 4, blocks: 1}", "--model.learning_rate=0.001"]
    fitted = run("fit", "deblur", *settings, *maps, "--model.options.iterations=100")
    assert fitted.model.architecture.endswith(str(Maps(3, 4, 1)))
    scores = {name: float(value) for name, value in fitted.trainer.callback_metrics.items()}
    assert scores["val/psnr"] > scores["val/input_psnr"] + 8


def test_scores_are_scikit_images_even_under_autocast(run):
    fitted = run("fit", "scalar_weights", "--model.layer=ROF", "--trainer.precision=bf16-mixed")
    (batch,) = fitted.datamodule.val_dataloader()
    clean, restored = batch["clean"][0, 0].numpy(), fitted.model(batch)[0, 0].detach().numpy()
    scores = {name: float(value) for name, value in fitted.trainer.callback_metrics.items()}
    assert scores["val/psnr"] == pytest.approx(peak_signal_noise_ratio(clean, restored), abs=1e-3)
    _, ssim = structural_similarity(
        clean, restored, data_range=1, gaussian_weights=True, use_sample_covariance=False, full=True
    )
    # torchmetrics keeps the border, which it mirrors a little differently.
    assert scores["val/ssim"] == pytest.approx(ssim.mean(), abs=5e-3)


def test_pictures_reach_tensorboard(run, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    logger = ["--trainer.logger=TensorBoardLogger", f"--trainer.logger.save_dir={tmp_path}"]
    fitted = run("fit", "sure", *logger)
    events = EventAccumulator(fitted.trainer.logger.log_dir).Reload()
    assert [image.step for image in events.Images("val")] == [2, 4]


@pytest.mark.thorough
def test_a_table_is_printed_from_runs(photos, monkeypatch, capsys):
    small = [f"--data.train_dir={photos}", "--data.crop=24", "--trainer.max_steps=2"]
    small += ["--model.options.iterations=40"]
    monkeypatch.setattr("sys.argv", ["tables", "deblur", *small, "--trainer.accelerator=cpu"])
    tables.main()
    _, _, *rows = (line.split(" | ") for line in capsys.readouterr().out.splitlines())
    assert [row[0] for row in rows] == ["| deblurring", "| inpainting"]
    assert all(float(row[4]) > float(row[1]) for row in rows)
