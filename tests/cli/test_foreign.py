import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from tvlayers._cli.files import looks_like_image

ARRAY = np.arange(30.0).reshape(5, 6)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["scan"] = ARRAY


WRITERS = {
    "a.h5": save_hdf5,
    "no extension": save_hdf5,
    "a.mat": lambda path: scipy.io.savemat(path, {"scan": ARRAY}),
    "a.npz": lambda path: np.savez(path, scan=ARRAY),
    "a.csv": lambda path: np.savetxt(path, ARRAY, delimiter=","),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_advice_converts_the_file(command, failure, name):
    WRITERS[name](name)
    (code,) = re.findall("`(.*)` in Python", failure("denoise", name, "out"))
    modules = {"numpy": np, "scipy": scipy, "h5py": h5py}
    exec(code, modules | {"IN": name, "NAME": "scan"})
    command("denoise new.npy out.npy --lam 0")
    np.testing.assert_array_equal(np.load("out.npy"), ARRAY)


def test_none_is_passed_over_in_a_folder(command):
    os.mkdir("in")
    np.save("in/good.npy", ARRAY)
    Path("in/IM0001").write_bytes(bytes(128) + b"DICM")
    Path("in/cell.CZI").write_bytes(b"ZISRAWFILE")
    Path("in/tomogram.map").write_bytes(bytes(208) + b"MAP ")
    errors = command("denoise in out --lam 0 -q", status=1).err.splitlines()
    for line, tool in zip(errors, ["dcm2niix", "bfconvert", "mrcfile"], strict=True):
        assert line.startswith("tvlayers: error: ")
        assert tool in line
    assert os.listdir("out") == ["good.npy"]


def test_a_table_beside_photographs_is_not_one_of_them(tmp_path):
    assert [looks_like_image(tmp_path / name) for name in ("labels.csv", "a.heic")] == [False, True]
