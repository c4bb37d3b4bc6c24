"""The example that learns filters, and the script that scores them."""

import re

import numpy as np
import pytest
import scipy.ndimage
import torch
from PIL import Image
from skimage.transform import radon

from training_examples.restoration import filter_scores
from training_examples.restoration.filters import FilterBank


def test_the_bank_correlates_a_mirrored_image_with_filters_of_zero_mean():
    bank, u = FilterBank(3), torch.rand(2, 1, 6, 7)
    with torch.no_grad():
        bank.directions += torch.rand(8, 9)
        taps, found = bank.taps(), bank(u)
    assert taps.sum(1).abs().max() < 1e-6
    for each, seen in zip(taps, found[1], strict=True):
        expected = scipy.ndimage.correlate(u[1, 0], each.view(3, 3), mode="mirror")
        np.testing.assert_allclose(seen, expected, atol=1e-6)


@pytest.mark.parametrize(("start", "best"), [(1.0, 8.0), (64.0, 8.0), (8.0, 8.0)])
def test_the_search_walks_either_way(start, best):
    assert filter_scores.least(lambda x: abs(np.log(x / 7)), start, 2.0)[0] == best


@pytest.mark.thorough
def test_the_script_scores_and_draws_a_checkpoint(run, photos, tmp_path, capsys, monkeypatch):
    run("fit", "filters", "--model.side=3", "--model.lam=0.02", "--trainer.limit_val_batches=0")
    angles, square = np.arange(0.0, 180, 5), np.pad(np.ones((10, 10)), 7)
    monkeypatch.setattr(
        filter_scores.tooth, "read", lambda *_, **__: (radon(square, angles), angles)
    )
    monkeypatch.setattr(filter_scores, "CT_ITERATIONS", 20)
    jobs = [f"--photographs={photos}", f"--scan={photos}", f"--picture={tmp_path / 'a.webp'}"]
    capsys.readouterr()
    filter_scores.main([str(tmp_path / "run/last.ckpt"), *jobs])
    printed = capsys.readouterr().out
    rof, learned = map(float, re.findall(r"(\S+) dB", printed))
    assert min(rof, learned) > 24  # the noisy images have 20.2
    assert [float(x) < 20 for x in re.findall(r"(\S+)% off", printed)] == [True, True]
    assert Image.open(tmp_path / "a.webp").width > 500


@pytest.mark.thorough
def test_filters_need_an_odd_side_and_grey_images(refusal):
    assert "model.side must be odd" in refusal("fit", "filters", "--model.side=4")
    assert "clean grey images" in refusal("fit", "filters", "--data.channels=3")
