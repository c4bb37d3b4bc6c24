import pytest
import torch

import tvlayers
from tvlayers._backends.cache import cached, folder

SOLVE = """
import os, sys, time, warnings, torch, tvlayers
from pathlib import Path

layer = tvlayers.ROF(iterations=3)
Path(f"ready{os.getpid()}").touch()
while len(list(Path().glob("ready*"))) < int(os.environ.get("PEERS", 1)):
    time.sleep(0.005)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("default")
    print(layer(torch.arange(12.0).reshape(3, 4).cos()).tolist())
print(*(warning.message for warning in caught), sep="\\n")
"""


def warnings_of_a_right_answer(output):
    result, *messages = output.strip().splitlines()
    expected = tvlayers.ROF(iterations=3, backend="torch")(torch.arange(12.0).reshape(3, 4).cos())
    torch.testing.assert_close(torch.tensor(eval(result)), expected)
    return messages


@pytest.mark.thorough
def test_two_processes_fill_one_cache_and_a_third_repairs_it(tmp_path, start_python, run_python):
    home = tmp_path / "cache"
    for process in [start_python(SOLVE, TVLAYERS_CACHE_DIR=home, PEERS=2) for _ in range(2)]:
        output, errors = process.communicate(timeout=300)
        assert process.returncode == 0, errors
        assert not warnings_of_a_right_answer(output)
    entries = {path: path.read_bytes() for path in home.iterdir()}
    assert {path.suffix for path in entries} == {".bin"}

    for path, content in entries.items():
        path.write_bytes(content[: len(content) // 2])
    assert not warnings_of_a_right_answer(run_python(SOLVE, TVLAYERS_CACHE_DIR=home))
    assert {path: path.read_bytes() for path in home.iterdir()} == entries


@pytest.mark.thorough
def test_unwritable_cache_warns_once_and_works(tmp_path, run_python):
    (tmp_path / "file").touch()  # not even root can make a folder inside a file
    output = run_python(SOLVE, TVLAYERS_CACHE_DIR=tmp_path / "file" / "cache")
    (message,) = warnings_of_a_right_answer(output)
    assert "set TVLAYERS_CACHE_DIR" in message


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.setenv("TVLAYERS_CACHE_DIR", str(tmp_path))
    cached("source", lambda: b"code")
    return next(tmp_path.iterdir())


def test_whole_entry_is_read_and_never_written(entry):
    before = entry.stat()
    assert cached("source", lambda: pytest.fail("built again")) == b"code"
    assert (entry.stat().st_ino, entry.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"!", lambda x: bytes(len(x))]
)
def test_damaged_entry_is_built_again(entry, damage):
    entry.write_bytes(damage(entry.read_bytes()))
    assert cached("source", lambda: b"new") == b"new"
    assert cached("source", lambda: pytest.fail("not repaired")) == b"new"


def test_entry_under_another_name_is_not_trusted(entry):
    cached("other", lambda: b"other code")
    (other,) = set(entry.parent.iterdir()) - {entry}
    other.replace(entry)
    assert cached("source", lambda: b"new") == b"new"


def test_failed_write_leaves_no_draft(entry):
    entry.unlink()
    entry.mkdir()
    with pytest.warns(UserWarning, match="cannot write to the kernel cache"):
        assert cached("source", lambda: b"new") == b"new"
    assert list(entry.parent.iterdir()) == [entry]


def test_entries_are_as_readable_as_any_new_file(entry):
    """A cache filled while an image is built must serve the user who runs it."""
    ordinary = entry.with_name("ordinary")
    ordinary.touch()
    assert entry.stat().st_mode == ordinary.stat().st_mode


def test_tilde_means_home(tmp_path, monkeypatch):
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    monkeypatch.setenv("TVLAYERS_CACHE_DIR", "~/kernels")
    assert folder() == tmp_path / "kernels"


def test_the_usual_folder_names_the_package_once(monkeypatch):
    monkeypatch.delenv("TVLAYERS_CACHE_DIR", raising=False)
    assert folder().parts.count("tvlayers") == 1
