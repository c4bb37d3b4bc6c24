"""Maps are written and read back by GDAL, through rasterio."""

import os
import zlib
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import torch

import tvlayers

HEIGHTS = np.random.default_rng(0).normal(100, 5, (24, 40)).round()
OFF = np.zeros(HEIGHTS.shape, bool)
OFF[:, :22] = True  # over half of it
LOWEST = float(np.finfo("f4").min)


def save_map(path, values, dtype="f4", nodata=None, valid=None, **options):
    bands = np.asarray(values, dtype).reshape(-1, *np.shape(values)[-2:])
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=options.pop("inside", True)),
        rasterio.open(
            path, "w", dtype=bands.dtype, nodata=nodata, **size | place | options
        ) as file,
    ):
        file.write(bands)
        if valid is not None:
            file.write_mask(valid)


def load_map(path):
    """The bands, and where GDAL finds no data."""
    with rasterio.open(path) as file:
        return file.read().squeeze(), file.read_masks().squeeze() == 0


def on_the_map_alone(lam=5):
    return tvlayers.ROF(lam, tol=1e-8)(torch.from_numpy(HEIGHTS[:, 22:])).numpy()


@pytest.mark.parametrize(
    ("dtype", "stored", "declared"),
    [
        ("f4", LOWEST, LOWEST),
        ("f4", np.nan, np.nan),
        ("f4", -np.inf, -np.inf),
        ("f4", -99.9, -99.9),
        ("i2", 32767, 32767),
        ("u1", 0, 0),
        ("f4", 1e9, None),
    ],
)
def test_the_map_is_solved_as_if_it_ended_at_the_gap(command, dtype, stored, declared):
    valid = ~OFF if declared is None else None
    save_map("in.tif", np.where(OFF, stored, HEIGHTS), dtype, declared, valid)
    outcome = command("denoise in.tif out.tif --lam 5 --range 1")
    assert (outcome.err, "55% is no-data" in outcome.out) == ("", True)
    values, off = load_map("out.tif")
    np.testing.assert_array_equal(off, OFF)
    np.testing.assert_array_equal(values[OFF], np.array(stored, dtype))
    np.testing.assert_allclose(values[:, 22:], on_the_map_alone(), atol=0.1 + 0.5 * (dtype != "f4"))


@pytest.mark.parametrize(
    ("dtype", "stored", "text"), [("i2", -9999, "-9999.0"), ("f4", LOWEST, "-3.40282e+38")]
)
def test_the_value_is_found_however_it_is_spelt(command, dtype, stored, text):
    values = np.where(OFF, stored, HEIGHTS).astype(dtype)
    tifffile.imwrite("in.tif", values, extratags=[(42113, "s", 0, text)])
    command("denoise in.tif out.tif --lam 5 --range 1")
    np.testing.assert_allclose(tifffile.imread("out.tif")[:, 22:], on_the_map_alone(), atol=0.6)


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    "line",
    [
        "denoise",
        "denoise --model tv-hs --lam 2",
        "denoise --fidelity l1 --lam 0.7 --iterations 50",
        "deblur --gaussian 1 --iterations 10",
        "inpaint --mask mask.npy",
        "inpaint --mask mask.npy --model rof --lam 5",
        "decompose --lam 5",
    ],
)
def test_what_a_gap_holds_has_no_effect_and_comes_back(command, line):
    off, holes = OFF.copy(), np.zeros_like(OFF)
    off[5::6, 25::4], holes[8:10, 22:25] = True, True
    np.save("mask.npy", holes)
    results = []
    for name, stored in [("value", LOWEST), ("nan", np.nan), ("page", 7)]:
        marks = {"valid": ~off} if name == "page" else {"nodata": stored}
        save_map(f"{name}.tif", np.where(off, stored, HEIGHTS), **marks)
        assert command(line, f"{name}.tif", name).err == ""
        parts = [load_map(path) for path in sorted(Path(name).iterdir())]
        for values, found in parts:
            np.testing.assert_array_equal(found, off)
            np.testing.assert_array_equal(values[off], np.float32(stored))
        results.append(parts[0][0][~off])
    np.testing.assert_array_equal(results[1:], results[:1] * 2)
    assert (results[0] != HEIGHTS[~off]).any()
    assert results[0].mean() == pytest.approx(100, abs=1)


def test_scattered_nan_do_not_mislead_the_automatic_weight(command, clean, noisy):
    lost = np.random.default_rng(1).random(noisy.shape) < 0.2
    np.save("whole.npy", np.float32(noisy / 255))
    np.save("holed.npy", np.float32(np.where(lost, np.nan, noisy / 255)))
    errors = []
    for name in ("whole", "holed"):
        command(f"denoise {name}.npy out.npy --overwrite")
        errors.append((np.load("out.npy") - clean)[~lost].std())
    np.testing.assert_array_equal(np.isnan(np.load("out.npy")), lost)
    assert errors[1] < 1.15 * errors[0] < 0.8 * (noisy / 255 - clean).std()


@pytest.mark.parametrize("options", ["", "--lam 5"])
def test_a_band_or_a_tile_that_is_all_gap_stays(command, options):
    bands = np.stack([HEIGHTS, np.full_like(HEIGHTS, -1)])
    for name, values in [("bands", bands), ("tile", bands[1])]:
        save_map(f"{name}.tif", values, nodata=-1)
        assert command(f"denoise {name}.tif out/ {options}").err == ""
        np.testing.assert_array_equal(load_map(f"out/{name}.tif")[1], values == -1)
    assert load_map("out/bands.tif")[0][0].std() < 2


def test_the_tiles_that_a_sparse_file_leaves_out_are_gaps(command):
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    save_map("in.tif", np.where(OFF, 32767, HEIGHTS), "i2", 32767, **tiles)
    command("denoise in.tif out.tif --lam 5 --range 1")
    np.testing.assert_array_equal(load_map("out.tif")[1], OFF)


def test_the_transparent_part_of_a_map_is_a_gap(command):
    bands = np.where(OFF, 0, [HEIGHTS, HEIGHTS, HEIGHTS, np.full_like(HEIGHTS, 255)])
    save_map("in.tif", bands, "u1", photometric="RGB", alpha="YES")
    command("denoise in.tif out.tif --lam 5 --range 1")
    values, _ = load_map("out.tif")
    assert not values[:, OFF].any()
    np.testing.assert_allclose(values[0, :, 22:], on_the_map_alone(), atol=0.6)


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_no_result_lands_on_the_no_data_value(command, dtype):
    save_map("in.tif", 99 + 2 * (np.indices((8, 8)).sum(0) % 2), dtype, nodata=100)
    command("denoise in.tif out.tif --lam 50 --range 1")
    values, off = load_map("out.tif")
    assert not off.any()
    np.testing.assert_allclose(values, 100, atol=1 if dtype == "u1" else 0.01)


@pytest.mark.parametrize("marks", ["nodata", "valid"])
def test_inpaint_fills_the_gaps_that_its_mask_marks(command, marks):
    void = np.zeros_like(OFF)
    void[8:11, 30:33] = True
    np.save("mask.npy", void)
    how = {"nodata": -1} if marks == "nodata" else {"valid": ~(OFF | void)}
    save_map("in.tif", np.where(OFF | void, -1, HEIGHTS), **how)
    command("inpaint in.tif out.tif --mask mask.npy")
    values, off = load_map("out.tif")
    np.testing.assert_array_equal(off, OFF)
    np.testing.assert_allclose(values[void], 100, atol=15)


def test_gdal_metadata_survives_and_the_parts_share_one_offset(command):
    save_map("in.tif", np.where(OFF, 0, HEIGHTS), "i2", valid=~OFF)
    with rasterio.open("in.tif", "r+") as file:
        file.scales, file.offsets, file.descriptions = [0.01], [273.15], ["Höhe <m>"]
        file.update_tags(1, STATISTICS_MAXIMUM=115)
        file.update_tags(TIFFTAG_IMAGEDESCRIPTION='{"shape": [24, 40]}')  # as tifffile left it
        file.build_overviews([2])
    warnings = command("denoise in.tif out.tif --lam 5 --range 1").err
    assert "dropped the reduced copies" in warnings
    assert "dropped GDAL's statistics" in warnings
    command("decompose in.tif out.tif")
    for name, offset in [("out", 273.15), ("out-cartoon", 273.15), ("out-residual", 0)]:
        with rasterio.open("in.tif") as before, rasterio.open(f"{name}.tif") as after:
            assert (after.crs, after.transform) == (before.crs, before.transform)
            assert (after.scales, after.descriptions) == ((0.01,), ("Höhe <m>",))
            assert (after.offsets, after.tags(1)) == ((pytest.approx(offset),), {})
        np.testing.assert_array_equal(load_map(f"{name}.tif")[1], OFF)


def test_another_format_says_what_it_dropped(command):
    save_map("in.tif", HEIGHTS, nodata=-1)
    Path("in.tfw").touch()
    (line,) = command("denoise in.tif out.npy --lam 0").err.splitlines()
    assert line.endswith("dropped what is in in.tfw, the map position, the no-data value")


def beside(path, *bands, colour=""):
    """Write the .aux.xml file of a raster, with this text for each band."""
    texts = (f'<PAMRasterBand band="{n}">{text}</PAMRasterBand>' for n, text in enumerate(bands, 1))
    items = colour and f'<Metadata><MDI key="NODATA_VALUES">{colour}</MDI></Metadata>'
    Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{items}{''.join(texts)}</PAMDataset>")


def declared(*values):
    return [f"<NoDataValue>{value:.14E}</NoDataValue>" for value in values]


def bands_with(*stored):
    return np.stack([np.where(OFF, value, HEIGHTS) for value in stored])


def with_a_colour_in_the_tag():
    save_map("in.tif", bands_with(100, 101, 102), "u1")
    with rasterio.open("in.tif", "r+") as file:
        file.update_tags(NODATA_VALUES="100 101 102")


def with_a_jpeg_mask():
    save_map("a.tif", bands_with(0), "u1", valid=~OFF)
    rasterio.shutil.copy("a.tif", "in.jpg", driver="JPEG", quality=100)


SPARSE = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
RGBA = {"photometric": "RGB", "alpha": "YES"}
OPAQUE = np.where(OFF, 0, 255)[None]
WAYS = {
    "mask file": lambda: save_map("in.tif", bands_with(7), valid=~OFF, inside=False),
    "value beside a BMP": lambda: save_map("in.bmp", bands_with(0), "u1", 0, driver="BMP"),
    "value beside, over the tag": lambda: (
        save_map("in.tif", bands_with(-99.9), nodata=100),
        beside("in.tif", *declared(-99.9)),
    ),
    "values beside, by band": lambda: (
        save_map("in.tif", bands_with(-1, -2), "i2"),
        beside("in.tif", *declared(-1, -2)),
    ),
    "colour in the tag": with_a_colour_in_the_tag,
    "colour beside": lambda: (
        save_map("in.tif", bands_with(100, 101), "u1"),
        beside("in.tif", colour="100 101"),
    ),
    "alpha beside": lambda: (
        save_map("in.tif", [*bands_with(0), *OPAQUE], "u1"),
        beside("in.tif", "", "<ColorInterp>Alpha</ColorInterp>"),
    ),
    "grey key": lambda: save_map("in.png", bands_with(0), "u1", 0, driver="PNG", crs=None),
    "colour key": lambda: save_map("in.png", bands_with(0, 0, 0), "u2", 0, driver="PNG"),
    "alpha of a PNG": lambda: save_map("in.png", [*bands_with(0), *OPAQUE], "u1", driver="PNG"),
    "mask of a JPEG": with_a_jpeg_mask,
    "sparse planes": lambda: save_map(
        "in.tif", bands_with(-1, -1), "i2", -1, interleave="band", **SPARSE
    ),
    "LERC": lambda: save_map("in.tif", bands_with(np.nan), nodata=np.nan, compress="lerc"),
    "LERC, big-endian": lambda: save_map(
        "in.tif", bands_with(-1), "i2", -1, compress="lerc", endianness="big"
    ),
    "LERC, sparse": lambda: save_map(
        "in.tif", bands_with(np.nan, np.nan), "f8", np.nan, compress="lerc_zstd", **SPARSE
    ),
    "LERC, alpha": lambda: save_map(
        "in.tif", [*bands_with(0, 0, 0), *OPAQUE], "u1", compress="lerc", **RGBA
    ),
}


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_mark_gaps_gives_the_same_map(command, way):
    WAYS[way]()
    (source,) = Path().glob("in.???")
    np.testing.assert_array_equal(load_map(source)[1].reshape(-1, *OFF.shape)[0], OFF)
    for target in dict.fromkeys([f"out{source.suffix}", "out.tif"]):
        quality = "--quality 100" * target.endswith("jpg")
        said = command(f"denoise {source} {target} --lam 5 --range 1 {quality}").err
        values, off = (each.reshape(-1, *OFF.shape)[0] for each in load_map(target))
        np.testing.assert_allclose(values[:, 22:], on_the_map_alone(), atol=1.5)
        if target.endswith("bmp"):
            assert said.endswith(", the no-data value\n")
        else:
            np.testing.assert_array_equal(off, OFF)


@pytest.mark.parametrize("layout", [{}, {"interleave": "band"}, SPARSE | {"sparse_ok": False}])
def test_lerc_bands_with_gaps_of_their_own_are_read_as_gdal_does(command, layout):
    bands = bands_with(np.nan, np.nan, 5) + np.arange(3)[:, None, None]
    bands[1, 3:9, 30:] = np.nan
    save_map("in.tif", bands, compress="lerc_deflate", **layout)
    command("denoise in.tif out.tif --lam 0")
    np.testing.assert_array_equal(load_map("out.tif")[0], load_map("in.tif")[0])


def test_left_out_tiles_take_the_value_from_beside(command):
    save_map("in.tif", bands_with(0), "i2", **SPARSE)
    beside("in.tif", *declared(-5))
    command("denoise in.tif out.tif --lam 0")
    assert load_map("in.tif")[1].any()
    np.testing.assert_array_equal(load_map("out.tif"), load_map("in.tif"))


def test_masks_by_band_are_solved_apart_and_written_as_one(command):
    bands = np.stack([np.where(OFF, 7, HEIGHTS), HEIGHTS])
    save_map("in.tif", bands)
    save_map("in.tif.msk", [OPAQUE[0], 0 * OPAQUE[0] + 255], "u1", driver="GTiff")
    assert "the bands' own masks" in command("denoise in.tif out.tif --lam 5").err
    values, off = load_map("out.tif")
    np.testing.assert_allclose(values[0, :, 22:], on_the_map_alone(), atol=0.1)
    assert values[1, OFF].std() < 2
    np.testing.assert_array_equal(off, [OFF, OFF])


def test_a_jpeg_mask_may_have_its_bits_in_the_other_order(command):
    with_a_jpeg_mask()
    whole = Path("in.jpg").read_bytes()
    image = whole[: int.from_bytes(whole[-4:], "little")]
    Path("in.jpg").write_bytes(image + zlib.compress(np.packbits(~OFF).tobytes()) + whole[-4:])
    command("denoise in.jpg out.tif --lam 0")
    np.testing.assert_array_equal(load_map("out.tif")[1], OFF)


def test_a_mask_file_is_no_input_of_its_own_and_a_bad_one_is_named(command, failure):
    os.mkdir("maps")
    save_map("maps/a.tif", HEIGHTS, valid=~OFF, inside=False)
    command("denoise maps out --lam 0")
    assert os.listdir("out") == ["a.tif"]
    tifffile.imwrite("maps/a.tif.msk", np.ones((3, 5), "u1"))
    assert "a.tif.msk: is not a mask for" in failure("denoise maps/a.tif b.tif")
    Path("maps/a.tif.msk").write_text("nonsense")
    assert "a.tif.msk: is a truncated or damaged" in failure("denoise maps/a.tif b.tif")
    beside("maps/a.tif", "<NoDataValue>none</NoDataValue>")
    assert "not a number, in a.tif.aux.xml" in failure("denoise maps/a.tif b.tif")


def test_a_filled_gap_turns_opaque(command):
    save_map("in.tif", [*bands_with(0, 0, 0), *OPAQUE], "u1", **RGBA)
    np.save("mask.npy", OFF & (np.arange(40) > 19))
    command("inpaint in.tif out.tif --mask mask.npy")
    np.testing.assert_array_equal(load_map("out.tif")[1][0], OFF & (np.arange(40) <= 19))


@pytest.mark.parametrize(
    ("stored", "dtype", "cause"),
    [(-9999, "int16", None), (-9999, "uint8", "-9999"), (np.nan, "int16", "nan")],
)
def test_another_type_keeps_the_gaps_or_is_refused(command, failure, stored, dtype, cause):
    save_map("in.tif", bands_with(stored), nodata=stored)
    line = f"denoise in.tif out.tif --lam 0 --dtype {dtype}"
    if cause:
        assert f"with {cause}, which {dtype} cannot hold" in failure(line)
    else:
        command(line)
        np.testing.assert_array_equal(load_map("out.tif"), (bands_with(stored)[0], OFF))


def test_the_alpha_of_a_map_still_marks_its_gaps_in_floats(command):
    save_map("in.tif", [*bands_with(0, 0, 0), *OPAQUE], "u1", **RGBA)
    command("denoise in.tif out.tif --lam 0 --dtype float32")
    np.testing.assert_array_equal(load_map("out.tif")[1][0], OFF)


@pytest.mark.parametrize("early", [False, True])
def test_classes_are_never_averaged(command, early):
    classes = np.where(OFF, 9, 3 * (HEIGHTS > 102))
    table = {0: (255, 0, 0), 1: (0, 0, 255), 2: (0, 0, 255), 3: (255, 255, 0)}
    save_map("in.tif", classes, "u1", 9, **{"photometric": "palette"} if early else {})
    with rasterio.open("in.tif", "r+") as file:
        file.write_colormap(1, table)
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(3 if early else 1)
    assert "classes of a colour map" in command("denoise in.tif out.tif --lam 0.1").err
    (red, green, blue), off = load_map("out.tif")
    assert (red[~OFF].min(), blue[~OFF].max()) == (255, 0)
    assert 0 < green[~OFF].std() < 0.9 * (85 * classes[~OFF]).std()
    np.testing.assert_array_equal(off[0], OFF)
    with rasterio.open("out.tif") as file:
        assert [band.name for band in file.colorinterp] == ["red", "green", "blue"]


def test_classes_that_are_named_beside_the_raster_are_refused(failure):
    save_map("in.tif", OFF, "u1")
    beside("in.tif", "<CategoryNames><Category>sea</Category></CategoryNames>")
    assert "holds classes" in failure("denoise in.tif out.tif")


def test_a_mask_is_placed_by_its_map_position(command):
    hole = np.zeros_like(OFF)
    hole[2:5, 30:33] = True
    save_map("in.tif", np.where(hole, 0, HEIGHTS))
    save_map("up.tif", hole[::-1], "u1", transform=rasterio.Affine(30, 0, 5e5, 0, 30, 6e6 - 720))
    save_map("far.tif", hole, "u1", transform=rasterio.Affine(30, 0, 6e5, 0, -30, 6e6))
    assert command("inpaint in.tif a.tif --mask up.tif").err == ""
    assert "another position" in command("inpaint in.tif b.tif --mask far.tif").err
    np.testing.assert_array_equal(load_map("a.tif")[0], load_map("b.tif")[0])
    assert load_map("a.tif")[0].min() > 80


@pytest.mark.parametrize("line", ["denoise", "denoise --model learned", "deblur --gaussian 1"])
def test_a_file_without_any_data_passes_through_with_a_given_sigma(command, line):
    np.save("in.npy", np.full((40, 40), np.nan, "f4"))
    assert "100% is no-data" in command(f"{line} in.npy out.npy --sigma 0.1").out
    assert np.isnan(np.load("out.npy")).all()
