"""TIFF files with more in them than one plain image."""

import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from tvlayers._cli.files import FileError, FileWarning, format_named, read, write


def overwrite_tag(path, code, value):
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags[code].overwrite(value)


def as_part(path):
    picture, target = read(path), path.with_name("part.tif")
    part = replace(picture.as_type(np.dtype("f4")), part="signed").with_values(picture.pixels / 2)
    write(part, target, format_named("tiff"))
    return target


def save_positions(path, planes, other_file=False):
    """Two positions of three frames, interleaved, with an OME and an ImageJ description."""
    xml = tifffile.OmeXml(UUID="urn:uuid:1")
    for _ in range(2):
        xml.addimage("u2", (3, 5, 6), (3, 1, 1, 5, 6, 1), axes="TYX", PhysicalSizeX=0.65)
    entries = iter(
        "".join(
            f'<TiffData FirstT="{t}" IFD="{2 * t + position}" PlaneCount="1">'
            f'<UUID FileName="{path.name}">urn:uuid:{1 + position * other_file}</UUID></TiffData>'
            for t in range(3)
        )
        for position in range(2)
    )
    texts = [re.sub("<TiffData[^>]*>", lambda _: next(entries), xml.tostring())]
    texts.append("ImageJ=1.51\nimages=6\nframes=6\nunit=um\n")
    tags = [(270, "s", 0, text, True) for text in texts]
    tifffile.imwrite(path, planes, photometric="minisblack", metadata=None, extratags=tags)


def test_positions_keep_their_planes_and_both_descriptions(tmp_path, noise, rewritten):
    planes, path = noise((6, 5, 6), "u2"), tmp_path / "a.tif"
    save_positions(path, planes)
    np.testing.assert_array_equal(read(path).pixels[1, ..., 0], planes[1::2])
    with tifffile.TiffFile(rewritten(path)) as file:
        assert [series.axes for series in file.series] == ["TYX"] * 2
        np.testing.assert_array_equal(file.series[1].asarray(), planes[1::2])
        assert 'PhysicalSizeX="0.65"' in file.ome_metadata
        assert "a.tif" not in file.ome_metadata
        assert file.imagej_metadata["unit"] == "um"


def test_the_ome_metadata_of_a_set_of_files_is_named_as_dropped(tmp_path, noise, rewritten):
    save_positions(tmp_path / "a.tif", noise((6, 5, 6), "u2"), other_file=True)
    with pytest.warns(FileWarning, match="dropped the OME metadata"):
        again = rewritten(tmp_path / "a.tif")
    with tifffile.TiffFile(again) as file:
        assert (file.is_ome, file.series[0].axes) == (False, "TYX")


@pytest.mark.parametrize(
    ("flavour", "entry"), [("ome", "PhysicalSizeZ"), ("imagej", "spacing"), ("shaped", "depth")]
)
def test_a_part_in_floats_keeps_axes_and_voxel_size(tmp_path, noise, flavour, entry):
    array, path = noise((2, 3, 2, 5, 6), "u2"), tmp_path / "a.tif"
    tifffile.imwrite(path, array, metadata={"axes": "TZCYX", entry: 2.75}, **{flavour: True})
    with tifffile.TiffFile(as_part(path)) as file:
        assert (file.series[0].kind, file.series[0].axes) == (flavour, "TZCYX")
        np.testing.assert_array_equal(file.asarray(), np.float32(array / 2), strict=True)
        assert re.search(rf"{entry}\W+2\.75", file.pages[0].description)
        assert ('Type="float"' in file.pages[0].description) == (flavour == "ome")


def test_what_is_dropped_is_named(tmp_path, noise, rewritten):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((3, 5, 6)), imagej=True, metadata={"axes": "ZYX", "cf": 0})
    with pytest.warns(FileWarning, match="dropped the ImageJ metadata, the names of the axes$"):
        rewritten(path, ".npy")
    with pytest.warns(FileWarning, match="calibration"):
        as_part(path)
    with tifffile.TiffWriter(path) as writer:
        for time in "12":
            xmp = [(700, "B", 4, b"<x/>")]
            writer.write(noise((5, 6)), description=f"t={time}", metadata=None, extratags=xmp)
    with pytest.warns(FileWarning, match="the tag XMP, the descriptions of the later pages$"):
        rewritten(path)


@pytest.mark.parametrize(("code", "is_alpha"), [(999, True), (7, False)])
def test_an_extra_sample_of_unknown_meaning(tmp_path, noise, rewritten, code, is_alpha):
    array, path = noise((5, 6, 2)), tmp_path / "a.tif"
    tifffile.imwrite(path, array, photometric="minisblack", extrasamples=[2])
    overwrite_tag(path, 338, code)
    assert (read(path).alpha is not None) == is_alpha
    np.testing.assert_array_equal(tifffile.imread(rewritten(path)), array)


def test_a_palette_with_alpha_and_a_no_data_index(tmp_path, noise, rewritten):
    array, table, path = noise((5, 6, 2)), noise((3, 256)), tmp_path / "a.tif"
    tags = [(320, "H", 768, table.ravel().astype("u2") * 257), (42113, "s", 0, str(array[0, 0, 0]))]
    tifffile.imwrite(path, array, photometric="minisblack", extrasamples=[2], extratags=tags)
    overwrite_tag(path, 262, 3)
    with tifffile.TiffFile(rewritten(path)) as file:
        colours, valid = (page.asarray() for page in file.pages)
    np.testing.assert_array_equal(colours, np.dstack([table.T[array[..., 0]], array[..., 1]]))
    np.testing.assert_array_equal(valid, array[..., 0] != array[0, 0, 0])


def test_a_preview_without_its_flag_is_not_a_second_image(tmp_path, noise, rewritten):
    array, path = noise((20, 30)), tmp_path / "a.tif"
    with tifffile.TiffWriter(path) as writer:
        writer.write(array, subifds=1, metadata=None)
        writer.write(array[:7, :9], metadata=None)
    with pytest.warns(FileWarning, match="reduced copies"):
        np.testing.assert_array_equal(tifffile.imread(rewritten(path)), array)


def test_each_slice_keeps_its_mask_page(tmp_path, noise, rewritten):
    stack, valid, path = noise((3, 5, 6)), noise((3, 5, 6), "?"), tmp_path / "a.tif"
    with tifffile.TiffWriter(path) as writer:
        for image, mask in zip(stack, valid, strict=True):
            writer.write(image, metadata=None)
            writer.write(mask, photometric="mask", subfiletype=4, metadata=None)
    for each in (path, rewritten(path)):
        np.testing.assert_array_equal(read(each).pixels[..., 0], stack)
        np.testing.assert_array_equal(read(each).gaps[..., 0], ~valid)
    tifffile.imwrite(path, valid[0], photometric="mask", subfiletype=4, metadata=None, append=True)
    with pytest.raises(FileError, match="mask pages that do not match"):
        read(path)
