import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageOps
from PIL.ExifTags import IFD
from PIL.ExifTags import Base as Tag

from tvlayers._cli.files import FileWarning, read

SUFFIXES = [".png", ".jpg", ".bmp", ".webp", ".tif"]


def upright(path):
    with path.open("rb") as stream:
        return np.asarray(ImageOps.exif_transpose(Image.open(stream)))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".tif"])
def test_a_turned_picture_is_read_upright_and_stays_so(
    tmp_path, noise, rewritten, suffix, orientation
):
    tags = Image.Exif()
    tags[Tag.Orientation] = orientation
    path = tmp_path / f"a{suffix}"
    Image.fromarray(noise((5, 8, 3))).save(path, exif=tags, lossless=True)
    np.testing.assert_array_equal(read(path).pixels, upright(path))
    np.testing.assert_array_equal(upright(rewritten(path, ".bmp")), upright(path))
    again = rewritten(path, quality=100 if suffix == ".jpg" else None)
    np.testing.assert_allclose(upright(again), upright(path), atol=4 * (suffix == ".jpg"))
    assert read(again).orientation == orientation


@pytest.mark.parametrize("first", SUFFIXES)
@pytest.mark.parametrize("second", SUFFIXES)
def test_profile_and_resolution_pass_through_every_format(
    tmp_path, noise, profile, rewritten, first, second
):
    path = tmp_path / "a.png"
    Image.fromarray(noise((5, 8, 3))).save(path, icc_profile=profile, dpi=(300, 150))
    with Image.open(rewritten(rewritten(rewritten(path, first), second), ".png")) as image:
        assert image.info["icc_profile"] == profile
        assert image.info["dpi"] == pytest.approx((300, 150), abs=0.1)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_no_resolution_is_invented(tmp_path, noise, rewritten, suffix):
    tags = Image.Exif()
    tags[Tag.Make] = "camera"
    Image.fromarray(noise((5, 8, 3))).save(tmp_path / "a.jpg", exif=tags)
    assert read(rewritten(tmp_path / "a.jpg", suffix)).dpi is None


def test_a_jpeg_stays_progressive_and_keeps_its_exif(tmp_path, noise, rewritten):
    tags = Image.Exif()
    tags[Tag.Orientation] = 6
    tags[IFD.Exif] = {Tag.DateTimeOriginal: "2020:01:02 03:04:05"}
    path = tmp_path / "a.jpg"
    Image.fromarray(noise((9, 8, 3))).save(path, progressive=True, exif=tags, dpi=(300, 150))
    with Image.open(rewritten(path)) as image:
        assert image.info["progressive"]
        assert (image.size, image.info["dpi"]) == ((8, 9), (300, 150))
        assert image.getexif().get_ifd(IFD.Exif)[Tag.DateTimeOriginal] == "2020:01:02 03:04:05"
    with Image.open(rewritten(path, ".png")) as image:
        assert image.getexif()[Tag.Orientation] == 1
        assert image.info["dpi"] == pytest.approx((150, 300), abs=0.1)


def test_a_phone_jpeg_with_a_preview_is_one_picture(tmp_path, noise):
    main, preview = Image.fromarray(noise((16, 24, 3))), Image.fromarray(noise((8, 8, 3)))
    main.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[preview])
    assert read(tmp_path / "a.jpg").pixels.shape == (16, 24, 3)


def test_damaged_exif_does_not_cost_the_pixels(tmp_path, noise):
    Image.fromarray(noise((5, 8, 3))).save(tmp_path / "a.jpg", exif=b"Exif\0\0nonsense, really")
    with pytest.warns(FileWarning, match="EXIF"):
        assert read(tmp_path / "a.jpg").pixels.shape == (5, 8, 3)


def test_webp_stays_lossless_or_lossy_and_keeps_hidden_colours(tmp_path, noise, rewritten):
    samples = noise((6, 7, 4))
    samples[:3, :, 3] = 0
    Image.fromarray(samples).save(tmp_path / "a.png")
    lossless = rewritten(rewritten(tmp_path / "a.png", ".webp"))
    np.testing.assert_array_equal(imagecodecs.webp_decode(lossless.read_bytes()), samples)

    (tmp_path / "b.webp").write_bytes(imagecodecs.webp_encode(samples, 80, lossless=False))
    lossy = rewritten(tmp_path / "b.webp").read_bytes()
    assert b"VP8 " in lossy
    np.testing.assert_array_equal(imagecodecs.webp_decode(lossy)[..., 3], samples[..., 3])
