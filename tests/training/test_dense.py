"""Depth, segmentation and flow: their data, their scores and their tables."""

import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage.data import camera

from examples import optical_flow
from training_examples import tables
from training_examples.common.errors import InputError
from training_examples.dense.refinement import near_boundary
from training_examples.dense.scenes import DepthMaps, FramePairs, LabelMaps


@pytest.fixture
def maps(photos, tmp_path):
    """For photograph n, a 16-bit map that holds 1000 + n, but for a first row of zeros."""
    (folder := tmp_path / "maps").mkdir()
    for n in range(8):
        values = np.full((40, 44), 1000 + n, np.uint16) * (np.arange(40) > 0)[:, None]
        Image.fromarray(values).save(folder / f"{n}_depth.png")
    return folder


def prepared(kind, folder, targets=None, **settings):
    settings |= {"train_targets": str(targets)} if targets else {}
    data = kind(train_dir=str(folder), crop=16, **settings)
    data.setup("fit")
    return data


def test_depth_maps_find_their_photographs_and_keep_their_units(photos, maps):
    data = prepared(DepthMaps, photos, maps, known=1, scale=8)
    assert all(depth[0, 1, 0] == 1000 + int(x.path.stem) for x, depth in data.splits["train"])
    first = next(iter(data.val_dataloader()))
    assert first["depth"][0, 0].isnan().all(1).tolist() == [True] + [False] * 39
    assert first["observed"][0, 0].tolist() == [[0] * 5] + [[1000] * 5] * 4
    assert torch.equal(first["mask"], first["observed"] > 0)


def test_labels_are_the_indices_of_a_palette(photos, maps):
    for path in maps.iterdir():
        picture = Image.fromarray(np.tile(np.uint8([3, 255]).repeat(22), (40, 1)))
        picture.putpalette(np.random.default_rng(0).bytes(768))
        picture.save(path)
    first = next(iter(prepared(LabelMaps, photos, maps, shrink=2).val_dataloader()))
    assert first["labels"][0].tolist() == [[3] * 11 + [-1] * 11] * 20


def test_files_that_do_not_fit_are_named(photos, maps):
    def refused(kind, message, **settings):
        with pytest.raises(InputError, match=message):
            prepared(kind, photos, **({"targets": maps} | settings))

    refused(DepthMaps, "train_dir and data.train_targets go together", targets=None)
    refused(DepthMaps, "which training uses", test_dir=str(photos), test_targets=str(maps))
    refused(FramePairs, "has no .flo files", targets=None)
    Image.new("RGB", (44, 40), "red").save(maps / "3_depth.png")
    refused(DepthMaps, "3_depth.png: a depth map has one value")
    refused(LabelMaps, "3_depth.png: labels must be the numbers")
    Image.new("L", (44, 41), 1).save(maps / "3_depth.png")
    refused(DepthMaps, "has 44×40 pixels, but .*3_depth.png has 44×41")
    (maps / "3_depth.png").unlink()
    refused(DepthMaps, r"3\.png has no file of a matching name")


def test_a_folder_of_pairs_is_read_as_middlebury_writes_it(photos, tmp_path):
    (pair := tmp_path / "pairs" / "one").mkdir(parents=True)
    for n in (0, 1):
        (photos / f"{n}.png").rename(pair / f"frame1{n}.png")
    content = struct.pack("<fii", 202021.25, 44, 40) + struct.pack("<2f", 1e10, 1e10)
    (pair / "flow10.flo").write_bytes(content + struct.pack("<2f", -20, 0.5) * (44 * 40 - 1))
    data = FramePairs(test_dir=str(pair.parent), generated_scenes=3)
    data.setup("test")
    (batch,) = data.test_dataloader()
    assert batch["flow"][0, :, 0, 0].isnan().all()
    assert batch["flow"][0, :, 39, 1].tolist() == [-20, 0.5]
    assert torch.equal(batch["first"][..., 20:], batch["second"][..., :-20])
    (pair / "flow10.flo").write_bytes(content)
    with pytest.raises(InputError, match="cut short"):
        data.setup("test")


def test_the_flow_of_every_crop_carries_one_frame_onto_the_other():
    data = FramePairs(generated_scenes=3)
    data.setup("fit")
    pixels = np.indices((data.crop, data.crop))
    for number in range(6):  # some are mirrored
        first, second, flow = (x.squeeze().numpy() for x in data.draw(number).values())
        errors = [
            np.median(
                abs(first - ndimage.map_coordinates(second, pixels + sign * flow[::-1], order=1))
            )
            for sign in np.reshape([1, 1, 1, -1, -1, 1], (3, 2, 1, 1))
        ]
        assert errors[0] < min(0.01, *errors[1:])  # the frames have noise of 0.004


def test_the_example_finds_a_large_motion_in_40_lines():
    """Its solves start near their minimisers, but far from zero."""
    first = torch.from_numpy(camera()[None, None, 80:240, 180:340]) / 255
    flow = optical_flow.optical_flow(first[..., :-6, 9:], first[..., 6:, :-9])
    assert (flow[0].movedim(0, -1) - torch.tensor([9, -6])).norm(dim=-1).median() < 0.1
    assert len(Path(optical_flow.__file__).read_text("utf-8").splitlines()) <= 40


def test_a_boundary_is_between_two_classes_that_count():
    labels = torch.tensor([[[0, 0, 0, 0, 1, 1, 1, 1, -1, -1]]])
    assert near_boundary(labels).flatten().nonzero().flatten().tolist() == [2, 3, 4, 5]


@pytest.mark.thorough
def test_the_controls_of_a_table_start_from_one_net_and_get_more_steps(monkeypatch, capsys):
    small = ["--data.generated_scenes=3", "--data.crop=16", "--trainer.max_steps=2"]
    monkeypatch.setattr("sys.argv", ["tables", "segmentation", *small, "--trainer.accelerator=cpu"])
    monkeypatch.setattr(tables, "SEEDS", range(1))
    tables.main()
    _, _, *rows = (line.split(" | ") for line in capsys.readouterr().out.splitlines())
    assert [row[1] for row in rows] == ["2", "1", "2", "5"]


@pytest.mark.thorough
def test_a_start_is_taken_up_and_must_be_the_same_net(run, refusal, tmp_path):
    alone = run("fit", "segmentation", "--model.head=null", "--trainer.max_steps=2", run="alone")
    start = [f"--model.start_from={tmp_path / 'alone/last.ckpt'}", "--seed_everything=1"]
    refined = run("fit", "segmentation", *start, "--trainer.limit_train_batches=0")
    torch.testing.assert_close(refined.model.fine.state_dict(), alone.model.fine.state_dict())
    assert "no checkpoint of a net of width 8" in refusal(
        "fit", "segmentation", *start, "--model.width=8"
    )
    assert "raise model.classes" in refusal("fit", "segmentation", "--model.classes=2")
