"""The manual's examples and its earlier recipe, each with its two worker processes."""

from pathlib import Path

import dask
import numpy as np
import pytest
import torch
import zarr

import tvlayers
from examples.pages import ROOT, code_blocks
from tests.chunked import minimiser, relative_error


@pytest.mark.thorough
def test_the_examples_give_the_minimiser(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in code_blocks(ROOT / "docs/large-volumes.md"):
        exec(example, names)
    clean, f = zarr.open_array("clean.zarr")[...], names["values"]
    assert relative_error(clean, minimiser(names["layer"], f), f) < 0.01
    np.testing.assert_allclose(zarr.open_array("from-cluster.zarr")[...], clean, atol=1e-3)


@pytest.mark.thorough
def test_the_recipe_gives_the_whole_solve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = (np.arange(264) // 50 % 2)[:, None, None]  # the last chunk is thinner than the halo
    noisy = steps + np.random.default_rng(0).normal(0, 0.1, (264, 12, 10))
    zarr.save_array("noisy.zarr", noisy)
    whole = tvlayers.ROF(0.1, dims=3)(torch.from_numpy(noisy).float()).numpy()
    recipe = {"__name__": "__main__"}
    exec(Path(__file__).with_name("overlap_recipe.py").read_text(encoding="utf-8"), recipe)

    clean = zarr.open_array("clean.zarr", mode="r")[...]
    np.testing.assert_allclose(clean, whole, atol=2e-3, strict=True)
    with dask.config.set(scheduler="synchronous"):
        learnable = tvlayers.ROF(0.1, dims=3, learnable=True)
        wide, none = (recipe["difference"](learnable, noisy, 128, halo) for halo in (16, 0))
    assert wide[1] == pytest.approx(np.abs(clean - whole).max(), abs=1e-5)
    assert none[1] > 5e-3
