import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image

from tvlayers._cli.files import FileError, Picture, ReadOptions, format_named, read, write

KINDS = {
    "png": lambda path, array: Image.fromarray(array).save(path, "PNG"),
    "palette png": lambda path, array: Image.fromarray(array).quantize().save(path, "PNG"),
    "jpeg": lambda path, array: Image.fromarray(array).save(path, "JPEG"),
    "progressive": lambda path, array: Image.fromarray(array).save(path, "JPEG", progressive=True),
    "bmp": lambda path, array: Image.fromarray(array).save(path, "BMP"),
    "webp": lambda path, array: Image.fromarray(array).save(path, "WEBP", method=0),
    "lossless webp": lambda path, array: Image.fromarray(array).save(path, "WEBP", lossless=True),
    "extended webp": lambda path, array: Image.fromarray(array).save(path, "WEBP", xmp=b"<x/>"),
    "lzw": lambda path, array: Image.fromarray(array).save(path, "TIFF", compression="tiff_lzw"),
    "tiff": lambda path, array: tifffile.imwrite(path, array),
    "npy": lambda path, array: np.save(path, array),
}


@pytest.fixture(params=KINDS)
def save(request, tmp_path):
    def saved(array):
        KINDS[request.param](tmp_path / "wrong.npy", array)
        return (tmp_path / "wrong.npy").rename(tmp_path / "Größe 写真.JPG")

    return saved


def test_the_content_decides_the_format(save, noise):
    assert read(save(noise((12, 20, 3)))).pixels.shape == (12, 20, 3)


def cut_at_many_places(path):
    whole = path.read_bytes()
    for length in [*range(0, 40, 3), *range(40, len(whole) - 20, len(whole) // 40)]:
        path.write_bytes(whole[:length])
        yield


def test_a_truncated_file_is_one_line(save, noise, capfd):
    path = save(noise((24, 20, 3)))
    for _ in cut_at_many_places(path):
        with pytest.raises(FileError, match=r"^.*写真\.JPG: .*(empty|truncated|not an image).*\Z"):
            read(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"imagej": True}, {"ome": True}])
def test_a_truncated_stack_does_not_lose_slices_silently(tmp_path, noise, options):
    stack, path = noise((6, 20, 20)), tmp_path / "a.tif"
    tifffile.imwrite(path, stack, **options)
    for _ in cut_at_many_places(path):
        try:
            pixels = read(path).pixels
        except FileError:
            continue
        np.testing.assert_array_equal(pixels[..., 0], stack)  # only trailing tags were cut


def test_the_pixel_limit_acts_before_decoding(save, monkeypatch):
    path = save(np.zeros((500, 600, 3), "u1"))
    tracemalloc.start()
    with pytest.raises(
        FileError, match=r"300,000 pixels, above the limit of 299,999.*--max-pixels"
    ):
        read(path, ReadOptions(max_pixels=299_999))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300_000
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)  # Pillow's own limit must not overrule
    assert read(path, ReadOptions(max_pixels=300_000)).pixels.shape[:2] == (500, 600)


def test_the_pixel_limit_counts_every_slice(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((10, 8, 8), "u1"))
    with pytest.raises(FileError, match="640 pixels"):
        read(tmp_path / "a.tif", ReadOptions(max_pixels=639))


@pytest.mark.parametrize(
    ("shape", "dtype", "colour", "alpha", "suffix", "cause"),
    [
        ((4, 4, 3), "u2", "RGB", False, ".jpg", "uint16 pixels; write .png or .tif or .npy"),
        ((4, 4, 1), "u2", "grey", False, ".webp", "uint16"),
        ((4, 4, 1), "u2", "grey", False, ".bmp", "uint16"),
        ((4, 4, 1), "i2", "grey", False, ".png", "int16"),
        ((4, 4, 1), "f4", "grey", False, ".png", "float32"),
        ((4, 4, 3), "u1", "RGB", True, ".jpg", "alpha"),
        ((4, 4, 4), "u1", "CMYK", False, ".png", "CMYK"),
        ((4, 4, 2), "u1", "multichannel", False, ".png", "2 channels"),
        ((2, 4, 4, 1), "u1", "grey", False, ".png", "a stack"),
        ((4, 1), "u1", "grey", False, ".tif", "a 1-D signal; write .npy"),
        ((1, 16384, 1), "u1", "grey", False, ".webp", "a side"),
    ],
)
def test_nothing_is_narrowed(tmp_path, shape, dtype, colour, alpha, suffix, cause):
    pixels = np.zeros(shape, dtype)
    picture = Picture(pixels, colour, pixels[..., :1] if alpha else None)
    with pytest.raises(FileError, match=f"cannot hold {cause}"):
        write(picture, tmp_path / f"a{suffix}", format_named(suffix))
    assert not list(tmp_path.iterdir())
