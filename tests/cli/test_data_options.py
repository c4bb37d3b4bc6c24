"""Counts, backgrounds, bounds and masks."""

import re

import numpy as np
import pytest
import torch
from scipy import ndimage

import tvlayers

STEP = np.repeat([10.0, 30.0], 20)


@pytest.mark.usual(2)
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--lam 8 --background -5", (15.4, 34.6)),
        ("--lam 8 --bounds -1,25", (10.4, 25)),
        ("--lam 8 --bounds 7, --background 5", (7, 24.6)),
        ("--lam 0 --bounds none,20 --background 5", (5, 20)),
        ("--lam 8 --background 5 --model tv-hs --s 0", (5.4, 24.6)),
        # On each side of the step, 20 (1 - f / (u + background)) = ±lam.
        ("--lam 2 --fidelity poisson", (10 / 0.9, 30 / 1.1)),
        ("--lam 2 --fidelity poisson --background 4", (10 / 0.9 - 4, 30 / 1.1 - 4)),
        ("--lam 2 --fidelity poisson --background 15 --bounds 0,inf", (0, 30 / 1.1 - 15)),
    ],
)
def test_a_step_shrinks_by_the_closed_form(command, options, expected):
    np.save("in.npy", STEP)
    assert command(f"denoise in.npy out.npy --tol 1e-8 {options}").err == ""
    np.testing.assert_allclose(np.load("out.npy"), np.repeat(expected, 20), atol=0.02)


@pytest.mark.parametrize("line", ["deblur --gaussian 1e-3", "inpaint --nan", "decompose"])
def test_every_command_takes_them(command, tmp_path, line):
    np.save("in.npy", STEP)
    command(
        f"{line} in.npy out/ --model rof --lam 2 --fidelity poisson --background 4 --bounds 0,20"
    )
    result = np.load(min((tmp_path / "out").iterdir()))
    np.testing.assert_allclose(result, np.repeat([10 / 0.9 - 4, 20], 20), atol=0.1)


def test_a_dark_frame_serves_every_slice(command, failure):
    generator = np.random.default_rng(0)
    dark = generator.uniform(0, 50, (12, 10))
    counts = generator.poisson(20 + dark, (2, 12, 10)).astype("f4")
    np.save("in.npy", counts)
    np.save("dark.npy", dark)
    command("denoise in.npy out.npy --lam 0.2 --fidelity poisson --background dark.npy")
    layer = tvlayers.ROF(0.2, fidelity="poisson")
    expected = layer(torch.from_numpy(counts), background=torch.from_numpy(dark).float())
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=0.3)
    for bad, cause in [(dark.T, "the background has shape (10, 12)"), (dark * np.nan, "no-data")]:
        np.save("dark.npy", bad)
        assert cause in failure("denoise in.npy other.npy --background dark.npy")


def test_negative_counts_are_refused(failure):
    np.save("in.npy", STEP - 11)
    assert "20 negative value(s)" in failure("denoise in.npy out.npy --fidelity poisson")


def test_the_automatic_weight_for_counts_is_near_the_best(command, clean):
    counts = np.random.default_rng(0).poisson(50 * clean).astype("f4")
    np.save("in.npy", counts)
    lam = command("denoise in.npy out.npy --fidelity poisson").lam
    layer = tvlayers.ROF(fidelity="poisson")
    others = (
        layer(torch.from_numpy(counts), lam=lam * factor).numpy() for factor in (0.5, 0.7, 1.4)
    )
    best = min((u - 50 * clean).std() for u in others)
    assert (np.load("out.npy") - 50 * clean).std() < 1.1 * best


def test_four_axes_get_an_automatic_weight(command):
    np.save("in.npy", np.random.default_rng(0).normal(0, 1, (5, 6, 7, 8)).astype("f4"))
    said = command("denoise in.npy out.npy --dims 4").out
    assert float(re.search(r"--sigma ([\d.]+)", said)[1]) == pytest.approx(1, abs=0.15)
    assert np.load("out.npy").std() < 0.3


@pytest.mark.parametrize(
    "line",
    [
        "denoise --lam 0.05",
        "denoise --lam 0",
        "denoise --model tv-hs --lam 0.05",
        "denoise --model learned --sigma 0.02 --iterations 8",
        "deblur --gaussian 1 --lam 0.01 --iterations 50",
        "decompose --lam 0.05",
    ],
)
def test_masked_pixels_have_no_effect_and_are_filled(command, clean, tmp_path, line):
    scene = ndimage.gaussian_filter(clean, 1)[:24, :32].astype("f4")
    dead = np.zeros(scene.shape, bool)
    dead[3::7, 2::9] = True
    np.save("mask.npy", dead)
    results = []
    for name, value in [("hot", 1e4), ("nan", np.nan)]:
        np.save(f"{name}.npy", np.where(dead, value, scene))
        command(f"{line} {name}.npy {name}/ --mask mask.npy")
        results.append(sum(np.load(path) for path in (tmp_path / name).iterdir()))
    np.testing.assert_array_equal(*results)
    assert np.abs(results[0] - scene)[dead].mean() < 0.04
