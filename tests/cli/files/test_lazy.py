"""Lazy arrays and arrays in files, against NumPy."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter

from tvlayers._cli.files import Refusal, lazy, raw

EXPRESSIONS = {
    "slices": lambda x: x[1:, ..., 2:-1],
    "an index and a new axis": lambda x: x[-2, None, :, 3][..., None],
    "flipped": lambda x: np.flip(x, (0, -1))[1:3],
    "moved": lambda x: np.moveaxis(x, 0, -1)[2:],
    "operators": lambda x: ~(x > 9) | (x[:1, :, :1] * 2.5 < x),
    "where": lambda x: np.where(x % 2 == 0, np.clip(x, 5, 99), 0.5).astype("f4"),
    "reductions": lambda x: [x.sum(), x.max(), (x > 0).mean(), (x > 250).any(), (x > 0).all()],
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_on_a_file_is_numpys(noise, as_if_large, name):
    as_if_large(block=13, buffer=40)
    array = noise((4, 7, 9))
    found = EXPRESSIONS[name](raw.copied(array))
    np.testing.assert_array_equal(np.asarray(found), EXPRESSIONS[name](array), strict=True)


def test_what_would_load_it_all_is_an_error(noise, as_if_large):
    as_if_large()
    with pytest.raises(TypeError, match="sort"):
        np.sort(lazy.deferred(noise((20, 20))))


@pytest.mark.parametrize("shape", [(5, 6, 7), (3, 2, 9000)], ids=["short gaps", "long gaps"])
def test_boxes_are_set_and_read_without_touching_their_neighbours(as_if_large, shape):
    as_if_large(block=10**6, buffer=100 * shape[-1] // 2 if shape[-1] < 99 else 10**5)
    random, expected, stored = np.random.default_rng(0), np.zeros(shape), raw.scratch(shape, ">f8")
    assert isinstance(stored, raw.RawArray)
    for _ in range(20):
        box = tuple(slice(*np.sort(random.choice(n + 1, 2, replace=False))) for n in shape)
        np.testing.assert_array_equal(lazy.load(stored, box), expected[box])
        stored[box] = expected[box] = random.random(lazy.sizes(box))
    np.testing.assert_array_equal(np.asarray(stored), expected)


def test_filters_and_margins_show_no_seams_between_blocks(noise, as_if_large):
    as_if_large(block=13)
    array, loaded = noise((2, 9, 11), "f8"), []

    def mean(values, box):
        loaded.append(values.size)
        return uniform_filter(values, (1, 9, 3))

    filtered = np.asarray(lazy.local(mean, lazy.deferred(array), [4, 1]))
    np.testing.assert_allclose(filtered, uniform_filter(array, (1, 9, 3)), atol=1e-9)
    assert max(loaded) <= 8 * 13
    padded = lazy.embedded(lazy.deferred(array), [slice(3, 12), slice(0, 11)], (13, 15))
    np.testing.assert_array_equal(np.asarray(padded), np.pad(array, [(0, 0), (3, 1), (0, 4)]))


@pytest.mark.parametrize("grain", [None, (2, 3, 4), (9, 1, 1)])
@pytest.mark.parametrize("most", [1, 30, 100, 999])
def test_blocks_cover_each_value_once(most, grain):
    counts = np.zeros((5, 7, 9), int)
    for box in lazy.blocks(counts.shape, most, grain):
        counts[box] += 1
        assert counts[box].size <= max(most, np.prod(grain or 1))
        assert not np.any(np.array([run.start for run in box]) % (grain or 1))
    assert (counts == 1).all()


def test_a_file_that_shrinks_or_goes_is_an_error(tmp_path, as_if_large):
    as_if_large()
    (path := tmp_path / "a").write_bytes(bytes(999))
    array = raw.in_file(str(path), 0, (999,), "u1")
    path.write_bytes(bytes(500))
    with pytest.raises(Refusal, match="cut short"):
        np.asarray(array)
    path.unlink()
    with pytest.raises(Refusal, match="can no longer be read"):
        np.asarray(array)


def test_a_temporary_file_that_the_disk_cannot_hold_is_refused_at_once():
    with pytest.raises(Refusal, match=r"temporary file of 1048576T .* is free"):
        raw.scratch((2**30, 2**30), "u1")
