import numpy as np
import pytest
import tifffile

from benchmarks import tuning


def last_row(capsys):
    return [cell.strip() for cell in capsys.readouterr().out.splitlines()[-1].split("|")[1:-1]]


def test_a_row_of_noise(capsys, monkeypatch):
    monkeypatch.setattr(tuning, "SCENES", ("coins",))
    tuning.main(["noise", "--only", "three channels", "--side", "48"])
    _, _, tune, command, _ = last_row(capsys)
    assert float(command) < 0 <= float(tune) < 0.3


def test_a_folder_of_frames(tmp_path, capsys):
    with pytest.raises(SystemExit):
        tuning.main(["frames", str(tmp_path)])
    mean = 100 * tuning.scene("coins", 48)
    tifffile.imwrite(tmp_path / "a-mean.tif", mean)
    tifffile.imwrite(tmp_path / "a-noisy.tif", 2.0 * np.random.default_rng(0).poisson(mean))
    tuning.main(["frames", str(tmp_path)])
    name, _, tune, *_ = last_row(capsys)
    assert name == "a"
    assert float(tune) < 0.3
