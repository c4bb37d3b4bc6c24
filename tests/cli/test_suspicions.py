"""Files that are valid but misleading get a warning, and ordinary ones get none."""

import numpy as np
import pytest

from tvlayers._support.fill_values import fill_values

RANDOM = np.random.default_rng(0)
NOISY = (np.linspace(0, 1, 40) + RANDOM.normal(0, 0.05, (40, 40))).astype("f")


@pytest.mark.parametrize("options", ["", "--lam 0.04"])
@pytest.mark.parametrize("fills", [[-3.4e38], [9.97e36, -9999]], ids=str)
def test_a_fill_value_is_treated_like_nan(command, fills, options):
    filled, blank = NOISY.copy(), NOISY.copy()
    filled[3, : len(fills)], blank[3, : len(fills)] = fills, np.nan
    np.save("filled.npy", filled)
    np.save("blank.npy", blank)
    said = command(f"denoise filled.npy a.npy {options}").err
    assert all(f"the value {fill:g} lies far from all others" in said for fill in fills)
    assert "warning" not in command(f"denoise blank.npy b.npy {options}").err
    expected = np.load("b.npy")
    expected[3, : len(fills)] = fills
    np.testing.assert_allclose(np.load("a.npy"), expected, atol=1e-6)


def test_a_fill_value_is_not_lost_in_another_type(failure):
    np.save("in.npy", np.where(np.eye(40), -3.4e38, NOISY).astype("f"))
    assert "which uint8 cannot hold" in failure("denoise in.npy out.npy --lam 0.1 --dtype uint8")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 1, -3.4e38], [-3.4e38]),
        ([0, 1, 1e20, -1e20], [-1e20, 1e20]),
        ([100, 900, -9999], [-9999]),  # heights
        ([100, 900, -32768, -32767], [-32767, -32768]),
        ([-9000, 900, -9999], []),  # depths
        ([0, 10, 60_000], []),  # a star
        ([0, 1e-9, 1], []),  # a plateau
        ([0, 65535], []),
        ([], []),
    ],
)
def test_what_is_a_fill_value(values, expected):
    assert fill_values(np.array(values, float)) == expected


AXIS = np.linspace(25, 1400, 200)
SIGNALS = 300 + 100 * np.sin(AXIS / 90)[:, None] + RANDOM.normal(0, 10, (200, 8))


@pytest.mark.parametrize(
    ("table", "axis"),
    [(np.c_[AXIS, SIGNALS[:, 0]], 1), (np.c_[AXIS, SIGNALS].T, 0), (SIGNALS[:, :3], 1)],
)
def test_a_table_is_told_from_a_picture_and_the_advice_parts_its_signals(command, table, axis):
    np.save("in.npy", table)
    advice = f"--dims 1 --channel-axis {axis}"
    assert advice in command("denoise in.npy a.npy --lam 20").err
    assert not command("denoise in.npy b.npy --lam 20 --dims 2").err
    assert not command(f"denoise in.npy c.npy --lam 20 {advice}").err
    np.save("last.npy", table.take(-1, axis))
    command("denoise last.npy d.npy --lam 20")
    np.testing.assert_allclose(np.load("c.npy").take(-1, axis), np.load("d.npy"), atol=0.2)


@pytest.mark.parametrize("picture", [SIGNALS, AXIS[:, None] + np.arange(8), NOISY[:9, :2]], ids=len)
def test_a_narrow_picture_or_a_ramp_is_no_table(command, picture):
    np.save("in.npy", picture)
    assert "table" not in command("denoise in.npy out.npy --lam 0.1 --iterations 3").err


def test_the_command_passes_on_the_warning_of_a_raw_psf(command):
    np.save("in.npy", NOISY)
    row = np.exp(-((np.arange(15) - 4) ** 2) / 4)
    np.save("psf.npy", np.rint(100 + 2000 * np.outer(row, row)).astype("u2"))
    said = command("deblur in.npy out.npy --kernel psf.npy --lam 0.01 --iterations 3").err
    assert "subtract the camera's offset" in said
    assert "off centre by (-3, -3) pixels" in said
