"""The promise: within 1% of the whole array's minimiser and no seams, or a halo that would do."""

import numpy as np
import pytest
import torch
from scipy.ndimage import convolve

import tvlayers
from tests.chunked import disc, in_chunks, minimiser, noisy, photograph, relative_error, waves
from tvlayers import ROF, TGV, TV2, TVTV2, InfConv, PerAxis
from tvlayers._support.accuracy import within_share
from tvlayers.dask._apply import halo_for
from tvlayers.dask._halo import _enough
from tvlayers.dask._survey import Survey

CLEAN = photograph()
NOISY = noisy(CLEAN)
RANDOM = np.random.default_rng(2).random(CLEAN.shape)
RAMP = np.linspace(0.01, 0.08, len(CLEAN))
BLUR = np.outer([1, 4, 3], [1, 5, 2]) / 64  # lopsided, so that a flip or a shift would show
EVEN_BLUR = np.outer([1, 4, 1], [1, 4, 1]) / 36
COLOURS = noisy(np.stack([CLEAN, CLEAN.T, 1 - CLEAN]))
BATCH = np.stack([COLOURS, COLOURS[:, ::-1]])


class Diagonals(tvlayers.Layer):
    @staticmethod
    def terms(grid):
        rows = [grid.stencil(grid.u, {(0, 0): -1, (2, n): 1}) for n in (-2, 2)]
        return [tvlayers.Term("across", rows)]


CASES = {
    "ROF": (ROF(0.07), NOISY, {}),
    "TV2": (TV2(0.05), NOISY, {}),
    "TVTV2": (TVTV2(0.05, 0.03), NOISY, {}),
    "InfConv": (InfConv(0.05, 0.1), NOISY, {}),
    "TGV": (TGV(0.06, 0.12), NOISY, {}),
    "own": (Diagonals({"across": 0.05}), NOISY, {}),
    "clean": (ROF(0.02), CLEAN, {}),
    "smooth": (TV2(0.05), noisy(waves(128, 128), 0.02), {}),
    "strong": (ROF(0.15), NOISY, {}),
    "volume": (ROF(0.05, dims=3), noisy(waves(72, 70, 20)), {}),
    "signal": (ROF(0.1, dims=1), NOISY.ravel()[:3000], {}),
    "spacing": (ROF(0.05, spacing=(2, 0.5)), NOISY, {}),
    "periodic": (ROF(0.05, boundary="periodic"), NOISY, {}),
    "free": (TV2(0.05, boundary="free"), NOISY, {}),
    "l1": (ROF(0.6, fidelity="l1", huber=0.05), NOISY, {}),
    "poisson": (ROF(0.15, fidelity="poisson"), np.random.default_rng(0).poisson(30 * CLEAN), {}),
    "sharpen": (ROF(0.05, mode="sharpen"), NOISY, {}),
    "complex": (ROF(0.07), COLOURS[0] + 1j * COLOURS[1], {}),
    "holes": (ROF(0.04), np.where(RANDOM > 0.1, NOISY, np.nan), {"mask": RANDOM > 0.1}),
    "circular": (ROF(0.02), noisy(convolve(CLEAN, BLUR, mode="wrap"), 0.05), {"kernel": BLUR}),
    "mirrored": (
        ROF(0.02, kernel_boundary="reflect"),
        noisy(convolve(CLEAN, EVEN_BLUR), 0.05),
        {"kernel": EVEN_BLUR},
    ),
    "map": (ROF(), NOISY, {"lam": np.add.outer(RAMP, RAMP) / 2}),
    "stored map": (ROF(RAMP[:, None], learnable=True), NOISY, {}),
    "per axis": (ROF(norm="anisotropic"), NOISY, {"lam": PerAxis(0.02, RAMP[None] / 2)}),
    "per channel": (ROF([0.02, 0.04, 0.06]), BATCH, {"mask": 1 + RANDOM}),
    "per sample": (ROF(), BATCH, {"lam": np.reshape([0.02, 0.06], (2, 1, 1, 1))}),
    "coupled": (ROF(0.1, couple_channels=True), BATCH, {}),
    "bounds": (ROF(0.05), NOISY, {"bounds": (0.1, 0.5 + RANDOM), "background": RAMP}),
    "direction": (ROF(0.05), NOISY, {"direction": np.stack([RANDOM, 1 - RANDOM])}),
}


def check_promise(layer, f, call):
    dims = layer.options.dims
    chunks = (*[1] * (f.ndim - dims), *[1000 if dims == 1 else 48] * dims)
    u, named = in_chunks(layer, f, chunks=chunks, max_halo=32, **call)
    assert not named
    assert relative_error(u, minimiser(layer, f, **call), f - call.get("background", 0)) < 0.01


@pytest.mark.parametrize("case", ["ROF", "periodic"])
def test_the_result_is_the_minimiser(case):
    check_promise(*CASES[case])


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_so_it_is_for_every_model_and_argument(case):
    check_promise(*CASES[case])


def test_a_step_loses_the_contrast_of_the_closed_form():
    f = np.repeat([0.0, 1.0], [150, 250])
    u, named = in_chunks(ROF(3.0, dims=1), f, chunks=50)
    assert not named
    np.testing.assert_allclose(u, np.repeat([3 / 150, 1 - 3 / 250], [150, 250]), atol=1e-4)


@pytest.mark.thorough
def test_no_seam_stands_out():
    layer, f = ROF(0.05), noisy(photograph(256))
    u, _ = in_chunks(layer, f, chunks=128)
    exact = minimiser(layer, f)
    steps = np.diff(u - exact, axis=0)[127]
    assert steps.std() < 0.04 * (f - exact).std()


@pytest.mark.thorough
def test_the_halo_follows_the_weight_and_the_spacing():
    weak, strong = (halo_for(ROF(lam), NOISY, chunks=64, max_halo=32) for lam in (0.02, 0.1))
    assert 2 * max(weak) < min(strong) <= 16
    coarse, fine = halo_for(ROF(0.1, spacing=(4, 1)), NOISY, chunks=64, max_halo=32)
    assert 3 * coarse <= fine


@pytest.mark.usual(1)
@pytest.mark.parametrize("narrow", [{"halo": 0}, {"halo": 2}, {"max_halo": 2}], ids=str)
def test_a_narrow_halo_gets_one_warning_that_names_a_sufficient_one(narrow):
    layer = ROF(0.1)
    exact = minimiser(layer, NOISY)
    u, (halo,) = in_chunks(layer, NOISY, chunks=48, **narrow)
    assert relative_error(u, exact, NOISY) > 0.01
    u, named = in_chunks(layer, NOISY, chunks=48, halo=halo)
    assert relative_error(u, exact, NOISY) < 0.01
    assert halo <= 24
    assert not named


def test_slices_without_a_halo_get_a_warning():
    assert in_chunks(ROF(0.1), NOISY[:6], chunks=(1, -1), halo=0)[1]


def test_chunks_that_agree_on_a_wrong_result_get_a_warning():
    """The four chunks mirror each other, and each sees too little of the disc."""
    layer, f = ROF(0.1), disc(64, 20)
    exact = minimiser(layer, f)
    u, (halo,) = in_chunks(layer, f, chunks=32, halo=8)
    assert abs(u[31] - u[32]).mean() < 0.05 * (f - exact).std()
    assert relative_error(u, exact, f) > 0.01
    assert relative_error(in_chunks(layer, f, chunks=32, halo=halo)[0], exact, f) < 0.01


@pytest.mark.thorough
def test_windows_that_differ_much_count_for_more_than_their_mean():
    layer, f = InfConv(0.08, 0.12), noisy(photograph(256))
    u, named = in_chunks(layer, f, chunks=32, max_halo=16)
    with within_share(0.2):
        exact = layer(torch.from_numpy(f)).numpy()
    assert named or relative_error(u, exact, f) < 0.01


@pytest.mark.thorough
def test_the_windows_are_judged_on_all_their_corners():
    assert not in_chunks(ROF(0.1), CLEAN[::-1, ::-1], chunks=32, max_halo=32)[1]


def test_a_chosen_halo_leaves_room_for_the_solves():
    errors = np.array([0.009, 0.006]) ** 2  # as large far from a seam as on it
    survey = Survey([(4,), (8,)], errors, errors[:, None], np.ones(2))
    assert _enough(survey) == [(8,)]


def with_blank_ground(start, stop):
    f = np.zeros(2**16, "f4")
    f[start:stop] = noisy(f[start:stop])
    return f


@pytest.mark.thorough
def test_a_blank_sample_is_enlarged():
    f = with_blank_ground(1500, 5000)
    layer = ROF(0.1, dims=1)
    u, named = in_chunks(layer, f, chunks=1024)
    assert not named
    assert relative_error(u, minimiser(layer, f, tol=None), f) < 0.01


def test_the_seams_show_what_the_sample_has_missed():
    f = with_blank_ground(1000, 1050)
    layer = ROF(0.1, dims=1)
    exact = minimiser(layer, f, tol=None)
    u, (halo,) = in_chunks(layer, f, chunks=1024, halo=1)
    assert relative_error(u, exact, f) > 0.01
    assert relative_error(in_chunks(layer, f, chunks=1024, halo=halo)[0], exact, f) < 0.01


@pytest.mark.parametrize(("lam", "f"), [(0.0, NOISY), (0.1, np.full((96, 96), 0.7, "f4"))])
def test_what_does_not_change_gets_no_warning(lam, f):
    u, named = in_chunks(ROF(lam), f, chunks=48)
    assert not named
    np.testing.assert_allclose(u, f, atol=1e-6)


@pytest.mark.thorough
def test_the_solves_leave_room_for_the_halo():
    estimates = []

    class Noting(ROF):
        def forward(self, f):
            estimates.append(float(self.solve(f).error_bound / (super().forward(f) - f).std()))
            return super().forward(f)

    in_chunks(Noting(0.1), NOISY, chunks=32, halo=12)
    assert max(estimates) < 0.0072


def test_a_share_of_the_error_changes_no_fixed_count():
    f, layer = torch.from_numpy(NOISY), ROF(0.1, iterations=10)
    with within_share(0.1):
        u = layer(f)
    assert torch.equal(u, layer(f))
