"""An extreme option gives a finite result, or an error that names it."""

import sys
from itertools import product

import pytest
import torch

import tvlayers
from tvlayers import ROF, TVHs, TVStokes

EXTREMES = 1e-300, 1e-40, 1e-15, 1e15, 1e39, 1e300


def outcomes(make, name, values):
    found = set()
    for value in values:
        try:
            found.add(
                "finite" if make(**{name: value})(torch.rand(6, 7)).isfinite().all() else value
            )
        except ValueError as error:
            found.add("named" if f" {name}" in f" {error}" else str(error))
    return found


def test_the_spacing(model):
    values = [pair for x in EXTREMES for pair in ((x, x), (1, x))] + [(1e-300, 1e300)]
    found = outcomes(lambda **x: model(iterations=3, backend="torch", **x), "spacing", values)
    assert found == {"finite", "named"}


def test_a_vast_spacing_parts_the_rows():
    f = torch.rand(6, 7, dtype=torch.float64)
    rows = ROF(dims=1)(f)
    torch.testing.assert_close(ROF(spacing=(1e30, 1), tol=1e-10)(f), rows, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (ROF, "huber", EXTREMES),
        (ROF, "tol", (1e15, 1e39)),
        (ROF, "iterations", (3, 10**30)),
        (ROF, "bounds", [(x, None) for x in EXTREMES]),
        (TVHs, "scale", EXTREMES),
        (TVHs, "s", (1e-30, 20, 50, 1e30)),
        (TVStokes, "eps", EXTREMES),
    ],
)
def test_the_other_numbers(kind, name, values):
    assert outcomes(lambda **x: kind(**{"iterations": 3} | x), name, values) == {"finite", "named"}


def test_bounds_beyond_the_type_are_no_bounds():
    f, most = torch.rand(6, 7), sys.float_info.max
    expected = ROF(bounds=(-9, 9), iterations=3)(f)
    torch.testing.assert_close(ROF(bounds=(-most, most), iterations=3)(f), expected)
    with pytest.raises(ValueError, match=r"background is 1e\+300, which is too large"):
        ROF()(f, background=1e300)
    with pytest.raises(ValueError, match="norm or its inverse"):
        ROF()(f, operator=tvlayers.Operator(torch.neg, torch.neg, norm=1e300))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["f", "lam", "mask", "kernel", "coefficients", "init"])
@pytest.mark.parametrize("fidelity", ["l2", "l1", "poisson"])
def test_finite_arguments_never_give_nan_in_silence(name, fidelity):
    made, found = ROF(fidelity=fidelity, iterations=5, backend="torch"), set()
    for size, where in product([1e-44, 1e-30, 1e30, 3e38], [..., (0, 0, 0)]):
        x = 0.5 + torch.rand(1, 3, 3) / 2
        x[where] *= size
        x = x[None] if name == "coefficients" else x
        try:
            found.add(bool(made(**{"f": torch.rand(1, 3, 3), name: x}).isfinite().all()))
        except ValueError:
            found.add("error")
    assert True in found
    assert False not in found


def test_a_sample_of_nan_hides_no_overflow_in_another():
    f = torch.rand(2, 1, 6, 7)
    f[0, 0, 0, 0] = torch.nan
    with pytest.warns(UserWarning, match="f holds NaN"):
        assert TVHs(iterations=3)(f)[1].isfinite().all()
    with pytest.warns(UserWarning, match="f holds NaN"), pytest.raises(ValueError, match="overf"):
        TVHs(s=50, scale=1e3, iterations=3)(f)


def test_a_result_that_overflows_half_precision():
    f = torch.zeros(6, 7, dtype=torch.float16)
    f[3, 3] = 60_000
    with pytest.raises(ValueError, match=r"overflows torch\.float16"):
        ROF(1e4, mode="sharpen")(f)
