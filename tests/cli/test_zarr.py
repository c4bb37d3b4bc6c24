import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import torch
import zarr

import tvlayers

VALUES = np.random.default_rng(0).integers(0, 4000, (2, 3, 5, 12, 14), "u2")  # t, c, z, y, x
OPTIONS = "--lam 300 --range 1 --iterations 6"
AXES = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}] + [
    {"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"
]


def denoised(values, **options):
    layer = tvlayers.ROF(300, iterations=6, **options)
    return layer(torch.from_numpy(values.astype("f4"))).numpy()


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def ome_attributes(version, levels):
    scales = [[1, 1, 2, 0.5 * 2**n, 0.5 * 2**n] for n in range(levels)]
    datasets = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        for n, scale in enumerate(scales)
    ]
    image = {"name": "cells", "axes": AXES, "datasets": datasets}
    omero = {"channels": [{"label": name} for name in "abc"]}
    if version == "0.4":
        return {"multiscales": [image | {"version": version}], "omero": omero, "lab": 7}
    return {"ome": {"version": version, "multiscales": [image], "omero": omero}, "lab": 7}


def save_ome(path, version):
    zarr_format = 2 if version == "0.4" else 3
    group = zarr.create_group(path, zarr_format=zarr_format, attributes=ome_attributes(version, 2))
    layout = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    if version == "0.5":
        layout = {"dimension_names": list("tczyx")}
    group.create_array("s0", data=VALUES, chunks=(1, 2, 5, 8, 14), **layout)
    group.create_array("s1", data=VALUES[..., ::2, ::2], **layout)
    return group


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "order": "F", "compressors": numcodecs.Blosc("lz4"), "fill_value": None},
        {"zarr_format": 2, "compressors": None, "filters": [numcodecs.Delta("u2")]},
        {"shards": (4, 10, 12), "dimension_names": list("zyx"), "fill_value": 9},
    ],
    ids=["format 2", "filtered", "sharded"],
)
def test_an_array_keeps_its_layout_and_attributes(command, as_if_large, layout):
    values = VALUES[0, 0]
    old = zarr.create_array("in.zarr", data=values, chunks=(2, 5, 6), **layout)
    old.attrs["unit"] = "µm"
    as_if_large()
    assert command(f"denoise in.zarr/ out.zarr/ --dims 3 {OPTIONS} -q").err == ""
    new = zarr.open("out.zarr", mode="r")
    np.testing.assert_allclose(new, denoised(values, dims=3), atol=0.51)
    assert new.metadata.to_dict() | {"filters": 0} == old.metadata.to_dict() | {"filters": 0}


def test_another_number_type_keeps_what_it_can_of_the_fill_value(command, failure):
    array = zarr.create_array("in.zarr", shape=(9, 8), chunks=(3, 8), dtype="f4", fill_value=np.nan)
    array[:6] = VALUES[0, 0, 0, :6, :8]  # the last chunk is left out
    command(f"denoise in.zarr out.zarr --dtype float64 {OPTIONS}")
    assert np.array_equal(np.isnan(zarr.open("out.zarr")), np.isnan(array))
    command("inpaint in.zarr whole.zarr --nan --dtype int32 --iterations 5")
    assert zarr.open("whole.zarr").fill_value == 0


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_keeps_its_metadata_and_no_stale_level(command, version):
    save_ome("in.ome.zarr", version).create_group("labels", attributes={"labels": []})
    save_ome("out.ome.zarr", version)
    before = files_in("in.ome.zarr")
    line = f"denoise in.ome.zarr out.ome.zarr --dims 3 --couple-channels {OPTIONS} --overwrite"
    assert "dropped the lower resolutions, its 'labels'" in command(line).err
    new = zarr.open("out.ome.zarr", mode="r")
    assert (dict(new.attrs), list(new)) == (ome_attributes(version, 1), ["s0"])
    assert new["s0"].metadata == zarr.open("in.ome.zarr/s0", mode="r").metadata
    expected = denoised(VALUES, dims=3, couple_channels=True)
    np.testing.assert_allclose(new["s0"], expected, atol=0.51)
    assert (files_in("in.ome.zarr"), len(os.listdir())) == (before, 2)


def test_the_layout_of_bioformats2raw(command, failure):
    root = zarr.create_group("in.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    root.create_group("OME", attributes={"series": ["0"]})
    xml = '<OME><Image><Pixels Type="uint16" SizeX="14"></Pixels></Image></OME>'
    Path("in.zarr/OME/METADATA.ome.xml").write_text(xml)
    save_ome("in.zarr/0", "0.4")
    command(f"denoise in.zarr out.zarr --dtype float32 {OPTIONS}")
    new = zarr.open("out.zarr", mode="r")
    np.testing.assert_allclose(new["0/s0"], denoised(VALUES), atol=0.01)
    assert (dict(new.attrs), new["OME"].attrs["series"]) == (dict(root.attrs), ["0"])
    assert Path("out.zarr/OME/METADATA.ome.xml").read_text() == xml.replace("uint16", "float")

    save_ome("in.zarr/1", "0.4")
    first, second = Path("in.zarr/0"), Path("in.zarr/1")
    assert f"one of them as IN: {first}, {second}" in failure("denoise in.zarr other.zarr")
    command(f"denoise in.zarr/1 other.zarr {OPTIONS}")


def test_a_groups_only_array_with_named_channels(command):
    group = zarr.create_group("in.zarr", attributes={"by": "me"})
    group.create_array("a/b", data=VALUES[0, :, 0], dimension_names=["channel", "y", "x"])
    command(f"denoise in.zarr out.zarr --couple-channels {OPTIONS}")
    new = zarr.open("out.zarr", mode="r")
    expected = denoised(VALUES[0, :, 0], couple_channels=True)
    np.testing.assert_allclose(new["a/b"], expected, atol=0.51)
    assert dict(new.attrs) == {"by": "me"}


def test_to_and_from_other_formats_and_in_a_folder(command):
    os.mkdir("in")
    save_ome("in/a.zarr", "0.5")
    np.save("in/b.npy", VALUES)
    assert "the OME metadata" in command("denoise in arrays --lam 0 --format npy").err
    command("denoise arrays stores --lam 0 --format zarr")
    for name in "ab":
        np.testing.assert_array_equal(zarr.open(f"stores/{name}.zarr", mode="r"), VALUES)
    command("decompose stores/b.zarr parts --iterations 3")
    assert sorted(os.listdir("parts")) == ["b-cartoon.zarr", "b-residual.zarr"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in.zarr old.zarr", "already exists"),
        ("in.zarr notes.zarr --overwrite", "it is not a Zarr store"),
        ("in.zarr file.zarr --overwrite", "it is not a Zarr store"),
        ("in.zarr in.zarr --overwrite", "would delete its 'labels'"),
        ("in.zarr/s0 in.zarr --overwrite", "holds the input"),
        ("in.zarr in.zarr/new.zarr", "lies inside the input"),
        ("old.zarr in.zarr/s0 --overwrite", "lies inside the Zarr store"),
        ("in.zarr out.zarr --channel-axis 0", "names its own channels"),
        ("notes.zarr out.zarr", "is not a Zarr store"),
        ("in.zarr/labels out.zarr", "holds no array"),
        ("https://example.invalid/a.zarr out.zarr", "cannot be read"),
    ],
)
def test_a_refusal_changes_nothing(failure, line, cause):
    save_ome("in.zarr", "0.5").create_group("labels")
    zarr.create_array("old.zarr", data=VALUES[0, 0])
    os.mkdir("notes.zarr")
    for name in ("notes.zarr/zarr.json", "file.zarr"):
        Path(name).write_text("mine")
    before = files_in(".")
    assert cause in failure(f"denoise {line} {OPTIONS}")
    assert (files_in("."), len(os.listdir())) == (before, 4)


def test_stores_that_are_not_read(failure, monkeypatch):
    save_ome("labels.zarr", "0.4").attrs["image-label"] = {}
    assert "holds classes" in failure("denoise labels.zarr out.zarr")
    zarr.create_array("in.zarr", data=VALUES[0, 0, 0], zarr_format=2)
    Path("in.zarr/0.0").write_bytes(b"cut")
    assert "is a damaged Zarr store" in failure("denoise in.zarr out.zarr")
    metadata = json.loads(Path("in.zarr/.zarray").read_text())
    Path("in.zarr/.zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    assert "pickle" in failure("denoise in.zarr out.zarr")
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert 'pip install "tvlayers[volumes]"' in failure("denoise in.zarr out.zarr")


@pytest.mark.parametrize("line", ["in.zarr out.npy", "in.npy out.zarr"])
def test_an_old_zarr_is_refused_before_the_solve(failure, monkeypatch, tmp_path, line):
    zarr.create_array("in.zarr", data=VALUES[0, 0, 0])
    np.save("in.npy", VALUES[0, 0, 0])
    installed = tmp_path / "packages/zarr-2.18.3.dist-info"
    installed.mkdir(parents=True)
    (installed / "METADATA").write_text("Name: zarr\nVersion: 2.18.3\n")
    monkeypatch.syspath_prepend(installed.parent)
    monkeypatch.setattr("tvlayers._cli.commands.carry_out", None)
    assert 'than 2.18.3: pip install "tvlayers[volumes]"' in failure(f"denoise {line}")


def test_chunks_and_shards_that_do_not_fit(command, failure):
    values = VALUES[0, 0, 0]
    zarr.create_array("chunks.zarr", shape=values.shape, dtype="u2", chunks=(2**14, 2**14))
    assert "with smaller chunks" in failure("denoise chunks.zarr out.zarr --memory 1G")
    old = zarr.create_array(
        "in.zarr", shape=(9, 9), dtype="u2", chunks=(4096,) * 2, shards=(8192,) * 2
    )
    assert "dropped the shards" in command("denoise in.zarr out.zarr --lam 0 --memory 400M").err
    assert (zarr.open("out.zarr").shards, zarr.open("out.zarr").chunks) == (None, old.chunks)


@pytest.mark.parametrize("step", ["a chunk", "the second rename"])
def test_an_interrupt_leaves_the_old_store(command, monkeypatch, step):
    zarr.create_array("in.zarr", data=VALUES[0, 0], chunks=(1, 12, 14))
    before, calls = files_in("."), []
    owner, name = (zarr.Array, "__setitem__") if step == "a chunk" else (Path, "rename")
    original = getattr(owner, name)

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    command(f"denoise in.zarr in.zarr --overwrite {OPTIONS}", status=130)
    assert (files_in("."), os.listdir()) == (before, ["in.zarr"])


KILLED_WHILE_WRITING = """
import os, signal, time, zarr
from tvlayers._cli.files import ZARR, read, write
from pathlib import Path

def late(*arguments, original=zarr.Array.__setitem__):
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(0.2)
    original(*arguments)
    print("written", flush=True)

zarr.Array.__setitem__ = late
write(read(Path("in.zarr")), Path("out.zarr"), ZARR)
"""


@pytest.mark.thorough
@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process without a signal")
def test_a_killed_process_waits_for_its_chunk_and_leaves_nothing(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=VALUES[0, 0], chunks=(1, 12, 14))
    words = [sys.executable, "-c", KILLED_WHILE_WRITING]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (-signal.SIGTERM, "written\n")
    assert os.listdir(tmp_path) == ["in.zarr"]


def test_nothing_is_written_inside_a_store_or_over_a_mask(failure):
    group = zarr.create_group("project.zarr", zarr_format=2)
    group.create_array("mask", data=np.eye(12, 14, dtype="u1"))
    np.save("in.npy", VALUES[0, 0, 0])
    before = files_in("project.zarr")
    for output in ("project.zarr/mask", "project.zarr/new.zarr", "project.zarr/folder/"):
        assert "lies inside the Zarr store" in failure(f"denoise in.npy {output} --overwrite")
    assert "would delete" in failure(
        "inpaint in.npy project.zarr --mask project.zarr/mask --overwrite"
    )
    assert files_in("project.zarr") == before
    assert not Path("project.zarr/folder").exists()


def test_one_resolution_of_a_label_image_holds_classes_too(failure):
    save_ome("in.zarr", "0.4").attrs["image-label"] = {}
    assert "image-label" in failure("denoise in.zarr/s0 out.zarr --lam 1")


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "fill_value": -1, "attributes": {"_ARRAY_DIMENSIONS": ["y", "x"]}},
        {"attributes": {"_FillValue": -1}},
    ],
    ids=["format 2", "format 3"],
)
@pytest.mark.parametrize("dtype", ["", "--dtype float32"])
def test_what_xarray_marks_as_missing_stays_so(command, layout, dtype):
    values = VALUES[0, 0, 0].astype("i2")
    values[3:5, 4:9] = -1
    zarr.create_array("in.zarr", data=values, **layout)
    for line in (f"in.zarr once.zarr {dtype}", "once.zarr twice.zarr"):
        outcome = command(f"denoise {line} {OPTIONS}")
        assert "is no-data" in outcome.out
        assert not outcome.err
    np.testing.assert_array_equal(zarr.open("twice.zarr", mode="r")[:] == -1, values == -1)


@pytest.mark.thorough
def test_a_corrupt_chunk_among_many_gives_one_line(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=np.ones((40, 72, 72)), chunks=(4, 8, 8))
    (tmp_path / "in.zarr/c/0/0/1").write_bytes(b"xx")
    words = [sys.executable, "-m", "tvlayers", "denoise", "in.zarr", "out.zarr", "-q"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert len(done.stderr.splitlines()) == 1
