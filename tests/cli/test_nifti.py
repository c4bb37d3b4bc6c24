import gzip
import os
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from nibabel import cifti2

import tvlayers

VOXELS = np.random.default_rng(0).normal(100, 20, (9, 8, 6)).astype("f4")
AFFINE = np.array([[0, -0.5, 0, 9], [0.5, 0, 0, -4], [0, 0, 2, 7], [0, 0, 0, 1]])


def save(path, values=VOXELS, kind=nibabel.Nifti1Image, dtype=None):
    image = kind(values, AFFINE, dtype=dtype)
    image.header["descrip"] = "T1"
    image.header.set_xyzt_units("mm", "sec")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"phantom"))
    nibabel.save(image, path)


def solved(values, spacing):
    layer = tvlayers.ROF(10, dims=3, spacing=spacing, tol=1e-5)
    return layer(torch.tensor(values, dtype=torch.float32)).numpy()


@pytest.mark.parametrize(
    ("name", "kind", "dtype"),
    [
        ("a.nii", nibabel.Nifti1Image, "f4"),
        ("a.nii.gz", nibabel.Nifti2Image, "f4"),
        ("a.NII.GZ", nibabel.Nifti1Image, "i2"),  # with a slope and an intercept
    ],
)
def test_a_volume_is_solved_at_its_spacing_and_keeps_its_header(command, name, kind, dtype):
    save(name, kind=kind, dtype=dtype)
    outcome = command(f"denoise {name} out/ --lam 10")
    assert (outcome.out.split(": ")[1], outcome.err) == (
        "--model rof --lam 10 --spacing 4,1,1\n",
        "",
    )
    before, after = nibabel.load(name), nibabel.load(f"out/{name}")
    np.testing.assert_allclose(after.get_fdata(), solved(VOXELS, (1, 1, 4)), atol=0.3)
    assert after.header.binaryblock == before.header.binaryblock
    assert after.header.extensions == before.header.extensions
    assert (after.dataobj.slope, after.dataobj.inter) == (
        before.dataobj.slope,
        before.dataobj.inter,
    )


def test_a_series_goes_volume_by_volume_and_spacing_can_be_overruled(command):
    series = np.stack([VOXELS, 200 - VOXELS], -1).astype("i2")
    save("in.nii", series)
    command("denoise in.nii out.nii.gz --lam 10 --spacing 2,1,1")
    result = nibabel.load("out.nii.gz")
    assert result.header.get_zooms() == (0.5, 0.5, 2, 1)
    np.testing.assert_allclose(result.dataobj[..., 1], solved(series[..., 1], (1, 1, 2)), atol=0.8)


@pytest.mark.parametrize("shape", [(9,), (9, 8), (9, 8, 1), (9, 8, 1, 2), (3, 4, 2, 1, 3)])
def test_a_weight_of_zero_changes_no_byte(command, shape):
    save("in.nii", np.resize(VOXELS, shape), dtype="i2")
    command("denoise in.nii out.nii --lam 0")
    assert Path("out.nii").read_bytes() == Path("in.nii").read_bytes()


def test_the_parts_of_a_scaled_volume_add_up(command):
    save("in.nii.gz", dtype="u1")
    command("decompose in.nii.gz out --lam 10")
    assert sorted(os.listdir("out")) == ["in-cartoon.nii.gz", "in-residual.nii.gz"]
    total = sum(nibabel.load(path).get_fdata() for path in Path("out").iterdir())
    np.testing.assert_allclose(total, nibabel.load("in.nii.gz").get_fdata(), atol=1e-3)


def test_other_formats_have_the_axes_reversed(command):
    save("in.nii.gz")
    assert "dropped the NIfTI header" in command("denoise in.nii.gz . --format npy --lam 0").err
    np.testing.assert_array_equal(np.load("in.npy"), VOXELS.T)
    command("denoise in.npy again.nii --lam 0")
    np.testing.assert_array_equal(nibabel.load("again.nii").get_fdata(), VOXELS)


def test_bad_files_are_one_line(failure, monkeypatch):
    save("in.nii")
    save("complex.nii", VOXELS.astype("c8"))
    whole = Path("in.nii").read_bytes()
    Path("cut.nii").write_bytes(whole[:-9])
    Path("cut.nii.gz").write_bytes(gzip.compress(whole)[:-4])
    np.save("rgb.npy", VOXELS[..., :3])
    assert "truncated" in failure("denoise cut.nii out.nii")
    assert "truncated" in failure("denoise cut.nii.gz out.nii")
    assert "complex64" in failure("denoise complex.nii out.nii")
    assert "432 pixels" in failure("denoise in.nii out.nii --max-pixels 431")
    assert "NIfTI cannot hold RGB" in failure("denoise rgb.npy out.nii")
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert "pip install nibabel" in failure("denoise in.nii out.nii")


def test_a_mask_in_any_orientation_marks_the_same_voxels(command):
    hole = np.zeros(VOXELS.shape, "u1")
    hole[1:3, 2:5, 1] = 1
    save("in.nii", np.where(hole, 0, VOXELS))
    mask = nibabel.Nifti1Image(hole, AFFINE)
    turns = [[(0, 1), (1, 1), (2, 1)], [(0, -1), (1, 1), (2, 1)], [(1, -1), (2, 1), (0, -1)]]
    masks = [mask.as_reoriented(turn) for turn in turns] + [nibabel.Nifti1Image(hole, None)]
    for each in masks:
        each.to_filename("mask.nii")
        assert not command("inpaint in.nii out.nii --mask mask.nii --model rof --overwrite").err
        result = nibabel.load("out.nii").get_fdata()
        np.testing.assert_array_equal(result[hole == 0], VOXELS[hole == 0])
        assert result[hole == 1].min() > 60
    nibabel.Nifti1Image(hole, np.eye(4)).to_filename("mask.nii")
    assert "affine differs" in command("inpaint in.nii new.nii --mask mask.nii --model rof").err


@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_a_result_outside_the_stored_range_gets_a_new_scale(command, dtype):
    save("in.nii", dtype=dtype)
    before = nibabel.load("in.nii")
    assert "new slope" in command("denoise in.nii out.nii --lam 0 --background 500").err
    after = nibabel.load("out.nii")
    assert after.get_data_dtype() == dtype
    np.testing.assert_allclose(
        after.get_fdata(), before.get_fdata() - 500, atol=before.dataobj.slope
    )
    command("denoise in.nii floats.nii --lam 0 --dtype float32")
    floats = nibabel.load("floats.nii").dataobj
    assert (floats.dtype, floats.slope, floats.inter) == ("f4", 1, 0)
    np.testing.assert_allclose(floats, before.get_fdata(), rtol=1e-6)


def test_a_series_can_be_solved_as_a_whole(command):
    series = np.stack([VOXELS, 200 - VOXELS, VOXELS], -1)
    save("in.nii", series)
    assert "--spacing 1,4,1,1" in command("denoise in.nii out.nii --lam 10 --dims 4").out
    layer = tvlayers.ROF(10, dims=4, spacing=(1, 4, 1, 1))
    expected = layer(torch.from_numpy(series.T.copy())).numpy().T
    np.testing.assert_allclose(nibabel.load("out.nii").get_fdata(), expected, atol=0.5)


def test_what_is_no_grid_of_measurements_is_refused(failure):
    axes = cifti2.SeriesAxis(0, 1, 4), cifti2.BrainModelAxis.from_mask(np.ones(9), "cortex_left")
    cifti2.Cifti2Image(np.ones((4, 9), "f4"), axes).to_filename("a.dtseries.nii")
    assert "is CIFTI" in failure("denoise a.dtseries.nii out.nii")
    for intent, cause in [("label", "holds classes"), ("pointset", "no grid")]:
        image = nibabel.Nifti1Image(VOXELS.astype("u1"), AFFINE)
        image.header.set_intent(intent)
        image.to_filename("in.nii")
        assert cause in failure("denoise in.nii out.nii")
