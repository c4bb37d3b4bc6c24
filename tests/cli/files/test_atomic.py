import errno
import os
import signal
import subprocess
import sys

import pytest

from tvlayers._cli.files import FileError, check_target
from tvlayers._cli.files.atomic import replacing


def put(path, overwrite=False, meanwhile=lambda: None):
    with replacing(path, overwrite) as stream:
        stream.write(b"new")
        meanwhile()


def raises(error):
    def fail(*arguments):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "seen"),
    [(OSError(errno.ENOSPC, "No space left"), FileError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, error, seen):
    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(seen):
        put(tmp_path / "a", True, raises(error))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path, monkeypatch, hard_links):
    if not hard_links:
        monkeypatch.setattr(os, "link", raises(PermissionError()))
    with pytest.raises(FileError, match="--overwrite"):
        put(tmp_path / "a", meanwhile=lambda: (tmp_path / "a").write_bytes(b"theirs"))
    put(tmp_path / "b")
    assert [path.read_bytes() for path in sorted(tmp_path.iterdir())] == [b"theirs", b"new"]


def test_overwriting_keeps_links_and_permissions(tmp_path):
    (tmp_path / "a").touch(0o600)
    (tmp_path / "link").symlink_to(tmp_path / "a")
    put(tmp_path / "link", overwrite=True)
    assert (tmp_path / "a").read_bytes() == b"new"
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_the_longest_name_can_be_written(tmp_path):
    put(tmp_path / ("a" * 255))
    assert (tmp_path / ("a" * 255)).read_bytes() == b"new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("no/a", "no folder"), ("file/a", "no folder"), (".", "not a regular"), ("a" * 300, "long")],
)
def test_unwritable_targets_are_found_beforehand(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(FileError, match=f"cannot be written: .*{cause}"):
        check_target(tmp_path / name, overwrite=True)


KILLED_WHILE_WRITING = """
import signal, sys
from pathlib import Path
from tvlayers._cli.files.atomic import replacing
signal.signal(int(sys.argv[1]), signal.SIG_DFL)  # nohup would have it ignored
with replacing(Path("a"), overwrite=True) as stream:
    stream.write(b"new")
    signal.raise_signal(int(sys.argv[1]))
"""


@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process without a signal")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_killed_process_leaves_the_old_file_and_nothing_else(tmp_path, name):
    (tmp_path / "a").write_bytes(b"old")
    number = int(getattr(signal, name))
    done = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, str(number)], cwd=tmp_path)
    assert done.returncode == -number
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
