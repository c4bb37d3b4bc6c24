import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from tvlayers._cli.files import FileError, format_named, read, write


def frames(path):
    with Image.open(path) as image:
        return np.stack([np.asarray(frame) for frame in ImageSequence.Iterator(image)])


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "tiff_adobe_deflate", "packbits"])
@pytest.mark.parametrize("dtype", ["?", "u1", "u2", "i4", "f4"])
@pytest.mark.parametrize("count", [1, 3])
def test_pages_from_libtiff_come_back(tmp_path, noise, rewritten, compression, dtype, count):
    stack = noise((count, 5, 4), dtype)
    first, *rest = map(Image.fromarray, stack)
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest, compression=compression)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").pixels.reshape(stack.shape), stack)
    again = rewritten(tmp_path / "a.tif")
    np.testing.assert_array_equal(frames(again), stack, strict=True)
    with Image.open(again) as image:
        assert image.info["compression"] == compression


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "u4", "f2", "f8"])
def test_number_type_byte_order_and_planes_are_kept(tmp_path, noise, rewritten, byteorder, dtype):
    planes, path = noise((3, 5, 4), dtype), tmp_path / "a.tif"
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate", byteorder=byteorder)
    np.testing.assert_array_equal(read(path).pixels, planes.transpose(1, 2, 0))
    with tifffile.TiffFile(rewritten(path)) as file:
        np.testing.assert_array_equal(file.asarray(), planes, strict=True)
        assert (file.byteorder, file.pages[0].planarconfig) == (byteorder, 2)


@pytest.mark.parametrize("shape", [(1, 5, 6), (5, 6, 1), (2, 1, 5, 6), (4, 5, 6, 1), (1, 1)])
def test_axes_of_length_one_do_not_confuse(tmp_path, noise, rewritten, shape):
    array = noise(shape)
    tifffile.imwrite(tmp_path / "a.tif", array, photometric="minisblack")
    assert read(tmp_path / "a.tif").pixels.squeeze().shape == array.squeeze().shape
    assert read(tmp_path / "a.tif").channels == 1
    np.testing.assert_array_equal(
        tifffile.imread(rewritten(tmp_path / "a.tif")), array, strict=True
    )


def test_an_imagej_hyperstack_keeps_its_axes_and_scale(tmp_path, noise, rewritten):
    array, path = noise((2, 3, 4, 5, 6), "u2"), tmp_path / "a.tif"
    metadata = {"axes": "TZCYX", "spacing": 2.5, "unit": "um", "Labels": list("abcdef" * 4)}
    tifffile.imwrite(path, array, imagej=True, metadata=metadata, resolution=(4, 4))
    np.testing.assert_array_equal(read(path).pixels, array.transpose(0, 1, 3, 4, 2))
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(rewritten(path)) as after:
        np.testing.assert_array_equal(after.asarray(), array)
        assert after.imagej_metadata == before.imagej_metadata
        assert after.pages[0].resolution == (4, 4)


def test_imagej_intensities_are_not_coloured_by_their_table(tmp_path, noise, rewritten):
    array, table, path = noise((5, 6)), noise((3, 256), "u2"), tmp_path / "a.tif"
    tifffile.imwrite(path, array, imagej=True, colormap=table)
    np.testing.assert_array_equal(read(path).pixels[..., 0], array)
    with tifffile.TiffFile(rewritten(path)) as file:
        np.testing.assert_array_equal(file.pages[0].colormap, table)


def test_ome_depth_goes_before_the_rows_and_metadata_is_kept(tmp_path, noise, rewritten):
    array, path = noise((3, 2, 5, 6), "u2"), tmp_path / "a.ome.tif"
    tifffile.imwrite(path, array, metadata={"axes": "ZTYX", "PhysicalSizeX": 0.2})
    np.testing.assert_array_equal(read(path).pixels[..., 0], array.swapaxes(0, 1))
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(rewritten(path)) as after:
        np.testing.assert_array_equal(after.asarray(), array)
        assert after.ome_metadata == before.ome_metadata


def test_pages_appended_one_by_one_are_a_stack_if_they_match(tmp_path, noise, rewritten):
    stack, path = noise((3, 5, 6)), tmp_path / "a.tif"
    for page in stack:
        tifffile.imwrite(path, page, append=True)
    np.testing.assert_array_equal(frames(rewritten(path)), stack)
    tifffile.imwrite(path, noise((7, 7)), append=True)
    with pytest.raises(FileError, match="different sizes"):
        read(path)


def test_an_unknown_unit_of_resolution_is_dropped(tmp_path, noise, rewritten):
    tifffile.imwrite(tmp_path / "a.tif", noise((5, 6)), resolution=(9, 9))
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags["ResolutionUnit"].overwrite(0)
    assert read(rewritten(tmp_path / "a.tif")).dpi is None


def test_white_is_zero(tmp_path, noise, rewritten):
    array, path = noise((5, 6)), tmp_path / "a.tif"
    tifffile.imwrite(path, array, photometric="miniswhite")
    np.testing.assert_array_equal(tifffile.imread(rewritten(path)), array)
    np.testing.assert_array_equal(frames(rewritten(path, ".png")), frames(path))


def test_a_map_keeps_its_position_and_its_gaps(tmp_path):
    heights = np.array([[1, 2], [-9999, 4]], "f4")
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0), True), (42113, "s", 0, "-9999", True)]
    tifffile.imwrite(tmp_path / "a.tif", heights, extratags=tags)
    picture = read(tmp_path / "a.tif")
    write(picture.with_values(picture.pixels + 1), tmp_path / "b.tif", format_named("tiff"))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.asarray().tolist() == [[2, 3], [-9999, 5]]
        assert file.pages[0].tags.valueof(33550) == (30, 30, 0)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((20, 40), "?", {}),
        ((3, 20, 40), "f4", {"photometric": "minisblack"}),
        (
            (3, 20, 40),
            "u2",
            {"photometric": "rgb", "planarconfig": "separate", "compression": "lzw"},
        ),
        ((20, 40, 3), "u1", {"compression": "jpeg"}),
    ],
)
def test_tiles_keep_their_size(tmp_path, noise, rewritten, shape, dtype, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise(shape, dtype), tile=(16, 32), **options)
    with tifffile.TiffFile(rewritten(path)) as file:
        assert {page.tile for page in file.pages} == {(16, 32)}
        np.testing.assert_array_equal(file.asarray(), tifffile.imread(path))


def test_a_table_that_only_gets_brighter_is_no_palette(tmp_path, noise):
    array, green = noise((5, 6)), np.outer([0, 257, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", array, extratags=[(320, "H", 768, green.ravel())])
    np.testing.assert_array_equal(read(tmp_path / "a.tif").pixels, array[..., None])
