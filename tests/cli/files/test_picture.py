import numpy as np
import pytest

from tvlayers._cli.files import Picture


@pytest.mark.parametrize(
    ("dtype", "bits", "expected"),
    [
        ("?", None, [0, 0, 1, 1]),
        ("u1", None, [0, 0, 2, 255]),
        ("u2", 12, [0, 0, 2, 4095]),
        (">i2", None, [-32768, 0, 2, 32767]),
        ("i8", None, [-(2**63), 0, 2, 2**63 - 1024]),
        ("u8", None, [0, 0, 2, 2**64 - 2048]),
        ("f2", None, [-65504, 0.25, 1.75, 65504]),
    ],
)
def test_values_are_rounded_and_clipped_never_wrapped(dtype, bits, expected):
    picture = Picture(np.zeros((4, 1), dtype), "grey", bits=bits)
    pixels = picture.with_values(np.array([[-1e30], [0.25], [1.75], [1e30]])).pixels
    assert pixels.dtype == dtype
    assert pixels[:, 0].tolist() == expected


def test_premultiplied_colour_stays_below_its_alpha():
    pixels, alpha = np.array([[[0], [90]]], "u1"), np.array([[[0], [200]]], "u1")
    picture = Picture(pixels, "grey", alpha, premultiplied=True)
    assert picture.with_values(np.full((1, 2, 1), 50.0)).pixels.ravel().tolist() == [0, 50]
