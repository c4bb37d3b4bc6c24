import pytest
import skimage.data
import torch

import tvlayers
from training_examples.restoration.sure import sure


def test_it_is_exact_for_a_scaling():
    torch.manual_seed(0)
    noisy, sigma = torch.rand(2, 1, 8, 8, dtype=torch.float64), torch.tensor([0.1, 0.2]).double()
    expected = (0.25**2 * noisy**2).mean() + (sigma**2).mean() * (2 * 0.75 - 1)
    torch.testing.assert_close(sure(lambda f: 0.75 * f, noisy, sigma, seed=0), expected)


@pytest.mark.parametrize("lam", [0.02, 0.08, 0.3])
def test_it_estimates_the_true_error_of_rof(lam):
    torch.manual_seed(1)
    clean = torch.from_numpy(skimage.data.camera()).float()[None, None] / 255
    noisy, layer = clean + 0.1 * torch.randn_like(clean), tvlayers.ROF(lam)
    error = (layer(noisy) - clean).square().mean().item()
    assert sure(layer, noisy, torch.tensor([0.1]), seed=0).item() == pytest.approx(error, abs=1e-4)


def test_noisy_files_alone_train_and_are_scored_by_sure(run):
    scores = run("fit", "sure", "--data.noise=given").trainer.callback_metrics
    assert scores["val/sure"].isfinite()
    assert "val/psnr" not in scores
