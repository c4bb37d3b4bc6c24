"""A full disk never costs the file that was there. A limit on files' size stands for it."""

import os
import signal
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from tvlayers._cli.files import FORMATS, FileError, Picture, format_named, write
from tvlayers._cli.files.atomic import replacing

resource = pytest.importorskip("resource", reason="Windows has no limit on the size of files")


@contextmanager
def room_for(size):
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("side", [40, 400], ids=["within one buffer", "many blocks"])
@pytest.mark.parametrize(
    "kind", [kind for kind in FORMATS if not kind.is_folder], ids=lambda kind: kind.name
)
def test_every_format_wherever_the_room_ends(tmp_path, noise, kind, side):
    picture, path = Picture(noise((side, side, 1)), "grey"), tmp_path / f"a{kind.suffixes[0]}"
    write(picture, path, kind)
    whole = path.read_bytes()
    path.write_bytes(b"old")
    for room in (0, 1, len(whole) // 2, len(whole) - 500, len(whole) - 1):
        with pytest.raises(FileError, match="cannot be written: File too large"), room_for(room):
            write(picture, path, kind, overwrite=True)
        assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]
    with room_for(len(whole)):
        write(picture, path, kind, overwrite=True)
    assert path.stat().st_size == len(whole)


def test_a_store_wherever_the_room_ends(tmp_path, noise):
    zarr = pytest.importorskip("zarr")
    old, path, kind = noise((9, 9, 1)), tmp_path / "a.zarr", format_named(".zarr")
    write(Picture(old, "grey"), path, kind)
    for room in (0, 5000):  # for the metadata, and for a chunk
        with pytest.raises(FileError, match="File too large"), room_for(room):
            write(Picture(noise((99, 99, 1)), "grey"), path, kind, overwrite=True)
        assert os.listdir(tmp_path) == ["a.zarr"]
        np.testing.assert_array_equal(zarr.open(path, mode="r"), old[..., 0])


def test_no_room_for_a_temporary_file(command, failure, noise, as_if_large):
    np.save("in.npy", array := noise((9, 20, 20)))
    # This imports all first, since the limit would also cut a module's .pyc file short.
    command("denoise in.npy in.npy --lam 0 --overwrite")
    as_if_large()
    with room_for(5000):
        message = failure("denoise in.npy in.npy --lam 0.1 --overwrite")
    assert f"temporary file of 14K in {os.getcwd()}, which cannot be written" in message
    assert os.listdir() == ["in.npy"]
    np.testing.assert_array_equal(np.load("in.npy"), array)


def test_a_writer_that_hides_the_failure(tmp_path):
    def careless():
        with replacing(tmp_path / "a", overwrite=False) as stream, suppress(OSError):
            stream.write(bytes(100_000))

    with pytest.raises(FileError, match="File too large"), room_for(50_000):
        careless()
    assert not list(tmp_path.iterdir())
