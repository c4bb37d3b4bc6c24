"""NumPy in, NumPy out."""

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import tvlayers
from tvlayers import PerAxis
from tvlayers.functional import direction_from, rof, total_variation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64).numpy()


@pytest.mark.parametrize(
    ("shape", "axis"),
    [((9,), None), ((6, 7), None), ((5, 6, 7), None), ((6, 7, 3), -1), ((6, 2, 7), 1), ((9, 2), 1)],
)
def test_the_axes_are_read_as_scikit_image_reads_them(shape, axis):
    f = rand(*shape)
    theirs = denoise_tv_chambolle(f, 0.05, eps=0, max_num_iter=500, channel_axis=axis)
    ours = rof(f, 0.05, channel_axis=axis)
    assert type(ours) is np.ndarray
    assert ours.flags.c_contiguous
    np.testing.assert_allclose(ours, theirs, atol=3e-3)


def test_every_function_gives_what_it_gives_for_a_tensor(function):
    f = rand(6, 7, 2).astype(np.float32)
    expected = function(torch.from_numpy(f).movedim(-1, 0), iterations=3).movedim(0, -1)
    torch.testing.assert_close(function(f, iterations=3, channel_axis=2), expected.numpy())
    torch.testing.assert_close(function(torch.tensor(f), iterations=3, channel_axis=2), expected)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "c8"])
def test_how_an_array_lies_in_memory_changes_nothing(dtype, tmp_path):
    f = rand(6, 7).astype(dtype)
    np.save(tmp_path / "f.npy", f)
    record = np.zeros(f.shape, [("flag", "u1"), ("value", dtype)])
    record["value"] = f
    expected = rof(torch.tensor(f), iterations=3).numpy()
    for each in (
        f.astype(f.dtype.newbyteorder()),
        f[::-1, ::-1].copy()[::-1, ::-1],
        np.asfortranarray(f),
        np.load(tmp_path / "f.npy", mmap_mode="r"),
        record["value"],
        np.ma.array(f),
    ):
        np.testing.assert_array_equal(rof(each, iterations=3), expected, strict=True)
        np.testing.assert_array_equal(each, f)


def test_what_goes_with_an_image_has_its_order_of_axes():
    f, mask, lam, start = (
        rand(2, 6, 7, 3),
        rand(2, 6, 7, 1) < 0.8,
        rand(1, 6, 7, 3),
        rand(2, 6, 7, 3),
    )
    offsets, kernel, across = rand(3), rand(3, 3)[::-1], rand(6, 7)
    options = {"norm": "anisotropic", "iterations": 3, "dims": 2}
    given = {"mask": mask, "init": start, "kernel": kernel, "background": offsets}
    found = rof(f, PerAxis(lam, across), channel_axis=-1, **given, **options)
    f, mask, lam, start = (torch.tensor(x).movedim(-1, 1) for x in (f, mask, lam, start))
    given = {"mask": mask, "init": start, "kernel": kernel, "background": offsets[:, None, None]}
    expected = rof(f, PerAxis(lam, across), **given, **options)
    np.testing.assert_allclose(found, expected.movedim(1, -1))


@pytest.mark.parametrize(
    ("shape", "axis", "along"), [((9, 3), 1, 1), ((3, 3), 1, 1), ((3, 9), 0, 0), ((3, 3), 0, 1)]
)
def test_a_background_for_each_channel_or_sample_of_a_signal(shape, axis, along):
    f, levels = rand(*shape), rand(3)
    expected = rof(f - np.expand_dims(levels, 1 - along), channel_axis=axis)
    np.testing.assert_allclose(rof(f, background=levels, channel_axis=axis), expected)


def test_an_array_takes_an_operator_and_a_learned_weight():
    matrix, y, lam = rand(9, 12), rand(9), torch.tensor(0.1, requires_grad=True)
    options = {"operator": tvlayers.Operator.from_matrix(matrix, (3, 4)), "iterations": 3}
    expected = rof(torch.tensor(y), lam, **options).detach()
    np.testing.assert_allclose(rof(y, lam, **options), expected)
    with pytest.raises(ValueError, match="channel_axis does not apply with an operator"):
        rof(y, channel_axis=0, **options)


def test_the_variation_and_the_direction_of_an_array():
    u = rand(6, 7, 3)
    expected = np.abs(np.diff(u, axis=0)).sum() + np.abs(np.diff(u, axis=1)).sum()
    assert total_variation(u, norm="anisotropic", channel_axis=-1) == pytest.approx(expected)
    expected = direction_from(torch.tensor(u).movedim(-1, 0))
    torch.testing.assert_close(direction_from(u, channel_axis=-1), expected.numpy())


@pytest.mark.parametrize(("shape", "axis"), [((6, 7, 3), -1), ((3, 6, 7), 0)])
def test_a_forgotten_channel_axis_is_noticed(shape, axis):
    with pytest.warns(UserWarning, match=f"channel_axis={axis}"):
        found = rof(f := rand(*shape), iterations=3)
    np.testing.assert_array_equal(found, rof(f, iterations=3, dims=3))


@pytest.mark.parametrize(
    ("f", "axis", "message"),
    [
        (
            np.ones((4, 4), np.uint8),
            None,
            r"floating point, got uint8: use f.astype\(float\) / 255",
        ),
        (np.ones((4, 4), ">i2"), None, "f must be floating point, got int16"),
        (np.ones((4, 4), bool), None, "f must be floating point, got bool"),
        (np.ones((4, 4), object), None, "no type for an array of object"),
        (np.ma.masked_less(np.eye(4), 1), None, r"mask=~f.mask"),
        (np.ones((2,) * 5), None, "has 5 spatial axes"),
        (np.ones((4, 4)), 2, "channel_axis=2 is no axis"),
        (np.ones((4, 4)), True, "channel_axis must be an integer"),
        (torch.ones(4, 4), 0, "too few axes for channel_axis"),
        ([[1.0, 2.0]], None, "must be a tensor or a NumPy array"),
    ],
)
def test_a_faulty_array_is_named(f, axis, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rof(f, channel_axis=axis)
