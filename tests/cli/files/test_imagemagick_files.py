from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tvlayers._cli.files import FileError, read

DATA = Path(__file__).parent / "data"
SOURCE = np.load(DATA / "source.npy")
LOSSLESS = sorted({path.name for path in DATA.glob("*.[tb][im][fp]")} - {"lab.tif"})


@pytest.mark.parametrize("name", LOSSLESS)
def test_pixels_are_read_and_come_back(name, rewritten):
    picture = read(DATA / name)
    expected = SOURCE if name.startswith("alpha") else SOURCE[..., :3]
    np.testing.assert_allclose(picture.samples() / picture.full_range * 255, expected, atol=0.1)
    again = read(rewritten(DATA / name))
    np.testing.assert_array_equal(again.samples(), picture.samples(), strict=True)
    assert again.full_range == picture.full_range


def test_12_bits_stay_as_bright_in_a_16_bit_png(rewritten):
    pixels = read(rewritten(DATA / "12-bit.tif", ".png")).pixels
    np.testing.assert_allclose(pixels / 257, SOURCE[..., :3], atol=0.1)


def test_a_bmp_keeps_its_profile(rewritten):
    profile = read(DATA / "profile.bmp").icc_profile
    assert profile[36:40] == b"acsp"
    assert read(rewritten(DATA / "profile.bmp")).icc_profile == profile


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_stays_cmyk_and_is_not_inverted(rewritten, suffix):
    with Image.open(rewritten(DATA / "cmyk.jpg", suffix)) as image:
        assert image.mode == "CMYK"
        assert np.abs(np.asarray(image.convert("RGB"), float) - SOURCE[..., :3]).mean() < 4
        assert image.info["dpi"] == pytest.approx((300, 200))


def test_lab_is_refused():
    with pytest.raises(FileError, match="CIELAB"):
        read(DATA / "lab.tif")
