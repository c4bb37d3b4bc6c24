import numpy as np
import pytest

from tvlayers._cli.files import FileError, ReadOptions, format_named, read, write


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "i8", "f2", ">f4", "f8"])
@pytest.mark.parametrize("shape", [(9,), (5, 6), (5, 6, 1), (5, 6, 3), (2, 5, 6)])
def test_arrays_come_back(tmp_path, noise, rewritten, dtype, shape):
    array = np.asfortranarray(noise(shape, dtype))
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(np.load(rewritten(tmp_path / "a.npy")), array, strict=True)


@pytest.mark.parametrize(
    ("shape", "options", "expected"),
    [
        ((5, 6, 3), {}, (5, 6, 3)),
        ((5, 6, 7), {}, (5, 6, 7, 1)),
        ((5, 6, 3), {"dims": 3}, (5, 6, 3, 1)),
        ((9, 2), {"dims": 1}, (9, 2)),
        ((5, 6, 3), {"channel_axis": "none"}, (5, 6, 3, 1)),
        ((3, 5, 6), {"channel_axis": 0}, (5, 6, 3)),
    ],
)
def test_channel_axis(tmp_path, noise, shape, options, expected):
    array = noise(shape)
    np.save(tmp_path / "a.npy", array)
    picture = read(tmp_path / "a.npy", ReadOptions(**options))
    assert picture.pixels.shape == expected
    write(picture, tmp_path / "b.npy", format_named(".npy"))
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), array)


class TouchesWhenUnpickled:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_loaded(tmp_path):
    marker = tmp_path / "unpickled"
    np.save(tmp_path / "a.npy", np.array([TouchesWhenUnpickled(marker)]))
    with pytest.raises(FileError, match="pickled"):
        read(tmp_path / "a.npy")
    assert not marker.exists()
    np.load(tmp_path / "a.npy", allow_pickle=True)
    assert marker.exists()


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones(3, complex), "complex"),
        (np.array(["a"]), "real numbers"),
        (np.float32(1), "single number"),
        (np.ones((0, 9)), "no pixels"),
    ],
)
def test_arrays_that_are_no_images(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileError, match=cause):
        read(tmp_path / "a.npy")
