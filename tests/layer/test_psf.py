"""A measured kernel that is off centre or on an offset gets a warning, and a sound one none."""

import numpy as np
import pytest
import torch
from scipy.special import j1

import tvlayers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def radii(side, shift=(0, 0)):
    offsets = np.indices([side] * len(shift)).T - side // 2 - np.array(shift)
    return np.linalg.norm(offsets, axis=-1).T


def gaussian(side, sigma=1.5, shift=(0, 0)):
    return np.exp(-(radii(side, shift) ** 2) / (2 * sigma**2))


def deblur(kernel):
    made = tvlayers.ROF(iterations=1, dims=kernel.ndim, backend="torch")
    return made(torch.rand([15] * kernel.ndim), kernel=torch.tensor(kernel / kernel.sum()).float())


@pytest.mark.parametrize("shift", [(5, -4), (0, 2), (-3,), (2, 0, 0)])
def test_the_shift_is_named_and_undoing_it_is_the_cure(shift):
    with pytest.warns(UserWarning, match="off centre") as caught:
        deblur(kernel := gaussian(21, shift=shift))
    assert f"by {shift} pixels" in str(caught[0].message)
    assert deblur(np.roll(kernel, np.negative(shift), range(len(shift)))).isfinite().all()


@pytest.mark.parametrize("offset", [0.001, 0.05, 0.3])
def test_an_offset_under_a_camera_s_noise(offset):
    counts = np.random.default_rng(0).poisson(1e5 * (gaussian(31) + offset))
    with pytest.warns(UserWarning, match="subtract the camera's offset"):
        deblur(counts)
    assert deblur(counts - 1e5 * offset).isfinite().all()


def shake():
    """It dwells on the centre and trails off to one side."""
    kernel = np.zeros((15, 15))
    kernel[7, 7:] = 1, *[0.3] * 7
    return kernel


SOUND = {
    "Gaussian": gaussian(15),
    "cut short": gaussian(9, sigma=4),
    "small": gaussian(5, sigma=1),
    "even": gaussian(8, shift=(-0.5, -0.5)),
    "a pixel off": gaussian(15, shift=(1, -1)),
    "a negligible offset": gaussian(15) + 1e-4,
    "box": np.ones((9, 9)),
    "disk": 1.0 * (radii(15) < 6),
    "Lorentzian": 1 / (1 + radii(31) ** 2),
    "Airy": (j1(radii(31) + 1e-9) / (radii(31) + 1e-9)) ** 2,
    "shake, on its peak": shake(),
    "shake, on its centroid": np.roll(np.pad(shake(), 3), -3, 1),
    "an edge filter": gaussian(15, shift=(0, 4)) - 0.9 * gaussian(15, shift=(0, -4)),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_kernel(name):
    assert deblur(SOUND[name]).isfinite().all()
