import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from training_examples.common.errors import InputError
from training_examples.common.images import as_float, read_folder, read_photo

RGB = np.random.default_rng(0).integers(256, size=(6, 9, 3), dtype=np.uint8)
GREY = RGB[..., 0]
DEEP = np.random.default_rng(1).integers(2**16, size=(6, 9, 3), dtype=np.uint16)
INDEXED = Image.fromarray(RGB).quantize(16)
COLOURS = np.asarray(INDEXED.convert("RGB"))
RGBA = np.dstack([RGB, GREY])

# For each file, how it is written and what it shows.
FILES = {
    "deep.png": (lambda p: p.write_bytes(imagecodecs.png_encode(DEEP)), DEEP / 65535),
    "alpha.png": (Image.fromarray(RGBA).save, RGB / 255),
    "grey alpha.png": (Image.fromarray(RGB[..., :2].copy()).save, GREY / 255),
    "palette.png": (INDEXED.save, COLOURS / 255),
    "palette.bmp": (INDEXED.save, COLOURS / 255),
    "palette.tif": (INDEXED.save, COLOURS / 255),
    "8-bit palette.tif": (
        lambda p: tifffile.imwrite(p, GREY, colormap=np.tile(np.arange(256, dtype="u2"), (3, 1))),
        GREY / 255,
    ),
    "binary.png": (Image.fromarray(GREY > 99).save, GREY > 99),
    "binary.bmp": (Image.fromarray(GREY > 99).save, GREY > 99),
    "binary.tif": (lambda p: tifffile.imwrite(p, GREY > 99, photometric="miniswhite"), GREY <= 99),
    "lossless.webp": (lambda p: Image.fromarray(RGB).save(p, lossless=True), RGB / 255),
    "alpha.tif": (Image.fromarray(RGBA).save, RGB / 255),
    "planar.tif": (
        lambda p: tifffile.imwrite(p, DEEP.transpose(2, 0, 1), photometric="rgb"),
        DEEP / 65535,
    ),
    "12 bits.tif": (
        lambda p: tifffile.imwrite(p, DEEP[..., 0] // 16, bitspersample=12),
        DEEP[..., 0] // 16 / 4095,
    ),
    "inverted.tif": (lambda p: tifffile.imwrite(p, GREY, photometric="miniswhite"), 1 - GREY / 255),
    "signed.npy": (lambda p: np.save(p, (DEEP.astype(int) - 2**15).astype("i2")), DEEP / 65535),
    "slice.nii.gz": (nibabel.Nifti1Image(GREY.T[..., None] / 255, None).to_filename, GREY / 255),
    "no extension": (lambda p: Image.fromarray(RGB).save(p, "PNG"), RGB / 255),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_found_and_read_as_it_shows(name, tmp_path):
    write, shown = FILES[name]
    write(tmp_path / name)
    (photo,) = read_folder(tmp_path, 3)
    expected = np.broadcast_to(np.atleast_3d(shown), RGB.shape)
    np.testing.assert_allclose(as_float(photo.pixels).movedim(0, -1), expected, atol=1e-6)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_a_photograph_is_turned_upright(suffix, tmp_path):
    path, exif = tmp_path / f"turned.{suffix}", Image.Exif()
    for orientation in range(1, 9):
        exif[0x0112] = orientation
        Image.fromarray(RGB).save(path, exif=exif)
        with Image.open(path) as image:
            expected = np.asarray(ImageOps.exif_transpose(image))
        np.testing.assert_array_equal(read_photo(path, 3).pixels.movedim(0, -1), expected)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        (
            "stack.tif",
            lambda p: tifffile.imwrite(p, RGB, photometric="minisblack"),
            "single",
        ),
        ("lab.tif", Image.new("LAB", (4, 4)).save, "single"),
        ("luma.tif", Image.new("YCbCr", (4, 4)).save, "single"),
        ("print.jpg", Image.new("CMYK", (4, 4)).save, "single"),
        ("objects.npy", lambda p: np.save(p, np.array([None])), "cannot be read"),
        ("other.gif", INDEXED.save, "is not a PNG"),
        ("empty.png", lambda p: p.touch(), "is not a PNG"),
    ],
)
def test_other_files_are_refused_by_name(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_folder(tmp_path, 1)


def test_a_tiff_with_jpeg_compression_is_rgb(tmp_path):
    orange = np.full((16, 16, 3), (250, 120, 10), "u1")
    tifffile.imwrite(tmp_path / "photo.tif", orange, compression="jpeg")
    np.testing.assert_allclose(
        read_photo(tmp_path / "photo.tif", 3).pixels.movedim(0, -1).int(), orange, atol=3
    )
