import os
from pathlib import Path

import pytest
import skimage.data
from PIL import Image

from training_examples.cli import main

ROOT = Path(__file__).parents[2]
DENSE = ("completion", "upsampling", "segmentation", "flow")
RETIRED = Path(__file__).with_name("retired_resnet.yaml")  # release 0.2's, which must still open


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def photos(tmp_path):
    """Eight different 40×44 tiles of a photograph."""
    folder = tmp_path / "my phötos"
    folder.mkdir()
    camera = skimage.data.camera()
    for i in range(8):
        Image.fromarray(camera[120:160, 150 + 20 * i : 194 + 20 * i]).save(folder / f"{i}.png")
    return folder


@pytest.fixture
def arguments(tmp_path, photos):
    """The command line for a few small steps of a config."""

    def build(command, config, *overrides, run="run"):
        path = config if isinstance(config, Path) else ROOT / "configs" / f"{config}.yaml"
        images = [f"--data.train_dir={photos}", "--data.crop=24"]
        return [
            command,
            f"--config={path}",
            *([] if config in (RETIRED, "mri", "ct", *DENSE) else images),
            *(["--data.generated_scenes=3", "--data.crop=16"] if config in DENSE else []),
            *(
                ["--data.size=32", "--model.options.iterations=4"]
                if config in ("mri", "ct")
                else []
            ),
            *(["--model.options.iterations=20"] if config == "deblur" else []),
            "--data.batch_size=4",
            "--data.steps_per_epoch=2",
            "--trainer.max_steps=4",
            "--trainer.accelerator=cpu",
            "--trainer.devices=1",
            "--trainer.log_every_n_steps=1",
            f"--trainer.default_root_dir={tmp_path / run}",
            *overrides,
        ]

    return build


@pytest.fixture
def run(arguments, monkeypatch):
    """Run the command in this process."""
    monkeypatch.setattr("sys.argv", ["training_examples"])
    monkeypatch.setattr("os.environ", os.environ.copy())  # Lightning leaves its seed there
    return lambda *args, **kwargs: main(arguments(*args, **kwargs))


@pytest.fixture
def refusal(run, capsys):
    """Run a command that must fail without a traceback, and return its message."""

    def message(*args, **kwargs):
        with pytest.raises(SystemExit) as stop:
            run(*args, **kwargs)
        assert stop.value.code
        return f"{stop.value.code}\n{capsys.readouterr().err.rpartition('error:')[2]}"

    return message
