import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

from tvlayers._layer.shapes import canonical
from tvlayers._tuning.noise import estimate_noise

# Eight flat bands, from 0.1 to 0.9.
BANDS = torch.linspace(0.1, 0.9, 8).repeat_interleave(20).expand(1, 1, 160, 160)


def estimate_sigma(f, dims):
    """The one level of noise that must be found to be white, and independent of the signal."""
    noise = estimate_noise(canonical(f, f.shape, dims))
    assert noise.is_uniform
    assert noise.correlation.is_white
    return np.mean([level.sigmas for level in noise.levels])


def by_band(x):
    return x.reshape(160, 8, 20)[..., 3:-3].square().mean((0, 2)).sqrt().numpy()


@pytest.mark.parametrize(
    ("shape", "dims"),
    [((20000,), 1), ((3, 99, 90), 2), ((1, 20000), 2), ((2, 1, 24, 24, 24), 3), ((1500, 1500), 2)],
)
def test_steep_slopes_and_jumps_are_not_taken_for_noise(shape, dims):
    x = torch.arange(shape[-1], dtype=torch.float64)
    f = 7 * x + 500 * (x // 40 % 2) + 3 * torch.randn(shape, dtype=torch.float64)
    assert estimate_sigma(f, dims) == pytest.approx(3, rel=0.06)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.5])
def test_a_photograph(clean, sigma):
    f = clean + sigma * torch.randn_like(clean)
    assert estimate_sigma(f, 2) == pytest.approx(sigma, rel=0.08)


def test_a_blank_or_clipped_background_does_not_hide_the_noise():
    f = 0.05 * torch.randn(200, 200)
    f[60:140, 60:140] += 0.5
    assert estimate_sigma(f.clamp(min=0), 2) == pytest.approx(0.05, rel=0.08)
    assert estimate_sigma(f * (f > 0.25), 2) == pytest.approx(0.05, rel=0.08)


def test_noise_of_one_grey_level_survives_rounding():
    f = (100 + torch.randn(128, 128)).round()
    assert estimate_sigma(f, 2) == pytest.approx(f.std().item(), rel=0.05)


def test_clean_drawings_have_none():
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 80)] * 2, indexing="ij")
    for f in (0 * x + 3, (x**2 + y**2 < 0.5).float(), x + y / 3, x * y + 1000):
        assert estimate_sigma(f, 2) == 0


@pytest.mark.parametrize(("shape", "dims"), [((3, 3), 2), ((100, 2), 1)])
def test_too_little_data_is_refused(shape, dims):
    with pytest.raises(ValueError, match=r"too small.*give sigma"):
        estimate_sigma(torch.randn(shape), dims)


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_nan_are_left_out(share):
    f = 3 * torch.randn(128, 128) + torch.arange(128)
    f[torch.rand(128, 128) < share] = torch.nan
    assert estimate_sigma(f, 2) == pytest.approx(3, rel=0.1)
    f[::2] = torch.nan
    with pytest.raises(ValueError, match="too many gaps"):
        estimate_sigma(f, 2)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: torch.poisson(40 * x) / 40,
        lambda x: torch.poisson(2 * x) / 2,
        lambda x: torch.poisson(100 * x) / 100 + 0.04 * torch.randn_like(x),
        lambda x: x * (1 + 0.2 * torch.randn_like(x)),
        lambda x: x + 0.1 * (1 - x) * torch.randn_like(x),
        lambda x: (x + 0.2 * torch.randn_like(x)).clamp(0, 1),
    ],
    ids=["counts", "few counts", "camera", "multiplied", "falling", "clipped"],
)
def test_the_map_follows_the_noise_at_each_brightness(spoil):
    f = spoil(BANDS.contiguous())
    noise = estimate_noise(f)
    means = f.reshape(160, 8, 20).mean((0, 2)).repeat_interleave(20)
    assert by_band(noise.sigma_map(f)) == pytest.approx(by_band(f - means), rel=0.15)
    assert noise.doubt is None


def test_clipping_is_named_and_sigma_is_that_before_it():
    (level,) = estimate_noise((BANDS + 0.2 * torch.randn(160, 160)).clamp(0, 1)).levels
    assert level.clipped
    assert level.sigmas == pytest.approx([0.2], rel=0.05)
    assert not estimate_noise(BANDS + 0.2 * torch.randn(160, 160)).levels[0].clipped


def test_each_channel_has_its_own_level(clean):
    sigmas = torch.tensor([0.03, 0.0, 0.3]).view(3, 1, 1)
    f = (sigmas > 0) * clean + sigmas * torch.randn(2, 3, 96, 96)
    torch.testing.assert_close(
        estimate_noise(f).sigma_map(f), sigmas.expand_as(f), rtol=0.1, atol=0
    )


@pytest.mark.usual(1)
@pytest.mark.parametrize("widths", [(0.6, 0.6), (1.2, 1.2), (0, 1), (1,), (0, 0.8, 0.8)])
def test_the_correlation_along_each_axis_is_found(widths):
    shape = {1: (8000,), 2: (128, 128), 3: (32, 32, 32)}[len(widths)]
    grain = gaussian_filter(np.random.default_rng(0).normal(size=shape), widths)
    f = torch.from_numpy(grain / grain.std() + 9 * (np.arange(shape[-1]) > 20))[None, None]
    noise = estimate_noise(f)
    expected = [
        (grain * np.roll(grain, 1, axis)).mean() / grain.var() for axis in range(len(shape))
    ]
    assert noise.correlation.of_neighbours() == pytest.approx(expected, abs=0.08)
    assert noise.sigma_map(f).mean() == pytest.approx(1, rel=0.15)
    probe = noise.correlation.imposed_on(np.random.default_rng(1).normal(size=shape))
    assert (probe * np.roll(probe, 1, -1)).mean() == pytest.approx(expected[-1], abs=0.1)


def test_texture_is_not_taken_for_coarse_noise():
    noise = estimate_noise(torch.from_numpy(data.gravel()[None, None, :128, :128] / 255))
    assert noise.correlation.is_white
    assert "texture" in noise.doubt


@pytest.mark.usual(1)
@pytest.mark.parametrize("peak", [100, 400, 2000])
def test_the_soft_edges_of_crowded_cells_are_not_taken_for_coarse_noise(peak):
    random = np.random.default_rng(1)
    field = gaussian_filter(random.normal(size=(10, 64, 80)), (1.5, 4, 4))
    cells = gaussian_filter(1.0 * (field > 0.5 * field.std()), (0.3, 1, 1))
    noise = estimate_noise(torch.from_numpy(1.0 * random.poisson(20 + peak * cells))[None, None])
    assert noise.correlation.is_white
    assert noise.levels[0].sigmas == pytest.approx([20**0.5, (20 + peak) ** 0.5], rel=0.1)


def test_a_blurred_scene_is_not_taken_for_coarse_noise():
    scene = gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 1.5)
    f = torch.from_numpy(scene)[None, None] + 0.01 * torch.randn(128, 128)
    assert not estimate_noise(f).correlation.is_white
    noise = estimate_noise(f, blurred=True)
    assert noise.correlation.is_white
    assert noise.sigma_map(f).mean() == pytest.approx(0.01, rel=0.2)
