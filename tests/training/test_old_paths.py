"""The paths that releases 0.1 to 0.3 had, in configs and in imports."""

import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name

import pytest
import yaml

from tests.training.conftest import RETIRED
from training_examples.cli import main

RELEASED = {
    "callbacks": "CHECKPOINT_NAME writing SaveConfig SaveLast SavePictures",
    "classification": "Stage Classification",
    "cli": "TrainingCLI main",
    "config_files": "ConfigParser read_config",
    "crops": "Crops",
    "denoising": "Denoising",
    "digits": "Digits",
    "errors": "InputError require_positive",
    "flow": "Flow",
    "frozen_resnet": "Stage GaussianBlur Proportional relative_noise FrozenResNet",
    "generated": "CLASSES Scene scene",
    "images": (
        "Photo as_float read_photo image_paths read_folder load_splits held_out "
        "seen_in_training refuse_overlap"
    ),
    "muon": "Muon",
    "photographs": "Photographs",
    "reconstruction": "Reconstruction",
    "refinement": (
        "Head NEAR Corrector Depth Segmentation errors known_mean near_boundary coloured"
    ),
    "restoration": "LayerName Maps Restoration map_panels image_scores",
    "sampling": "Sample seeded Drawn evaluation_loader",
    "scans": "Scans MRI CT phantom",
    "scenes": "IGNORED Scenes PairedScenes DepthMaps LabelMaps FramePairs",
    "sure": "sure",
    "tables": (
        "CONFIGS SEEDS Row Columns fit_and_test StepTimer scalar_weights deblur sure "
        "frozen_resnet completion upsampling segmentation flow main"
    ),
    "targets": (
        "Annotated annotated partners read_depth read_labels read_flow read_pair flow_files"
    ),
    "task": "Task",
}
# What `fit` wrote into config.yaml for the model and the data of each config.
CLASS_PATHS = [
    ("scalar_weights", "restoration.Restoration", "photographs.Photographs"),
    ("denoiser_grey", "denoising.Denoising", "photographs.Photographs"),
    ("mri", "reconstruction.Reconstruction", "scans.MRI"),
    ("ct", "reconstruction.Reconstruction", "scans.CT"),
    ("frozen_resnet", "frozen_resnet.FrozenResNet", "crops.Crops"),
    ("completion", "refinement.Depth", "scenes.DepthMaps"),
    ("segmentation", "refinement.Segmentation", "scenes.LabelMaps"),
    ("flow", "flow.Flow", "scenes.FramePairs"),
    (RETIRED, "classification.Classification", "digits.Digits"),
]


def test_every_released_name_imports():
    for module, names in RELEASED.items():
        assert set(names.split()) <= set(vars(import_module(f"training_examples.{module}")))


def test_an_old_path_is_the_moved_module_itself():
    from training_examples import photographs as old
    from training_examples.restoration import photographs as new

    assert old is new
    assert new.__spec__.name == "training_examples.restoration.photographs"


def test_a_fresh_process_imports_an_old_path_without_lightning(root):
    program = "import sys, training_examples.errors as e; sys.exit('lightning' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], cwd=root, check=True)


@pytest.mark.usual(2)
@pytest.mark.parametrize(("config", "model", "data"), CLASS_PATHS, ids=[x[2] for x in CLASS_PATHS])
def test_a_config_with_released_class_paths_opens(
    config, model, data, root, tmp_path, monkeypatch, capsys
):
    path = RETIRED if config is RETIRED else root / "configs" / f"{config}.yaml"
    settings = yaml.safe_load(path.read_text(encoding="utf-8"))
    settings["model"]["class_path"] = f"training_examples.{model}"
    settings["data"]["class_path"] = f"training_examples.{data}"
    (stored := tmp_path / "config.yaml").write_text(yaml.safe_dump(settings))
    monkeypatch.setattr("sys.argv", ["training_examples"])
    printed = []
    for each in (stored, path):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(["fit", f"--config={each}", "--print_config"])
        printed.append(yaml.safe_load(capsys.readouterr().out))
        for section in ("model", "data"):
            printed[-1][section]["class_path"] = resolve_name(printed[-1][section]["class_path"])
    assert printed[0] == printed[1]
