"""The command `tvlayers check`."""

import io

import pytest

from tvlayers._backends import plain
from tvlayers._backends.cpu import engine
from tvlayers._cli import check, main


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(check, "SMALL", (1, 1, 9, 8))
    monkeypatch.setattr(check, "LARGE", (1, 1, 12, 13))
    monkeypatch.setattr(check, "TIMED_SECONDS", 1e-9)


def use_kernels(monkeypatch, run):
    monkeypatch.setattr(
        "tvlayers._backends.executor.runner", lambda name: run if name == "cpu" else plain.run
    )


def test_sound_kernels_give_a_report_and_status_zero(capsys):
    assert main(["check", "--model", "rof", "--model", "learned"]) == 0
    report = capsys.readouterr().out
    assert report.count("| ok |") == 4
    assert "\ntorch 2." in report
    assert report.endswith("All agree.\n")


@pytest.mark.usual(1)
@pytest.mark.parametrize("wrong", ["forward", "backward"])
def test_a_mismatch_is_named_and_gives_status_one(capsys, monkeypatch, wrong):
    def run(routine, tensors, *rest):
        backward = any("cotangent" in name for name in tensors)
        factor = 1.02 if backward == (wrong == "backward") else 1
        found = engine.run(routine, tensors, *rest)
        return found | {name: found[name] * factor for name in routine.field_names}

    use_kernels(monkeypatch, run)
    assert main(["check", "--device", "cpu", "--model", "TV2"]) == 1
    assert f"12 iterations: differs from plain torch: {wrong}\n" in capsys.readouterr().out


def test_an_error_does_not_end_the_report(capsys, monkeypatch):
    use_kernels(monkeypatch, lambda *_: 1 / 0)
    assert main(["check", "--device", "cpu", "--model", "rof"]) == 1
    assert capsys.readouterr().out.count("ZeroDivisionError") == 3


def test_a_device_that_is_not_there(capsys):
    assert main(["check", "--device", "cuda:99"]) == 1
    assert "cannot use device cuda:99" in capsys.readouterr().err


def test_a_console_that_has_only_ascii(monkeypatch):
    def fail(*_):
        raise ValueError("λ × 2")

    use_kernels(monkeypatch, fail)
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["check", "--device", "cpu", "--model", "rof"]) == 1
    assert rb"\u03bb \xd7 2" in console.buffer.getvalue()
