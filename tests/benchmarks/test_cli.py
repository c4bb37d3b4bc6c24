import pytest
import torch

from benchmarks import probe, report, store
from benchmarks.cases import CASES, Case, filters, fresh_process, large_volume, ratios
from benchmarks.cli import ROOT, main


@pytest.mark.thorough
def test_a_quick_run_of_every_case_fills_every_block(tmp_path, monkeypatch):
    def in_this_process(what, environment=None, **job):  # `test_probe` starts a real one
        return probe.function_named(what)(**job)

    for case in (filters, fresh_process, large_volume, ratios):
        monkeypatch.setattr(case, "measure", in_this_process)
    assert main(["--quick", "--threads", "1", "--out", str(tmp_path)]) == 0
    pages = "".join((tmp_path / "docs" / page).read_text("utf-8") for page in report.PAGES)
    assert "No results yet" not in pages
    assert (tmp_path / "docs" / report.PLOT).read_bytes().startswith(b"\x89PNG")
    for case in CASES:
        result = store.read_json(tmp_path / "benchmarks" / "results" / f"{case}.json")
        assert result["machine"]["versions"]["torch"].startswith(torch.__version__.split("+")[0])
        last_line = report.TABLES[case](result["rows"]).splitlines()[-1]
        assert case in report.UNLISTED or last_line in pages
        for row in result["rows"]:
            if "to" in row and "missing" not in row:
                assert row["error"] <= row["to"]


def test_a_failing_case_is_named_and_the_others_go_on(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(CASES, "rof", Case(lambda bench: [1 / 0]))
    assert main(["--quick", "--out", str(tmp_path), "--only", "rof", "default-cost"]) == 1
    assert capsys.readouterr().err.endswith("wrote no result: rof\n")
    assert [path.name for path in tmp_path.rglob("*.json")] == ["default-cost.json"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "rofl"], "rofl"),
        (["report", "--only", "rof"], "--only does not apply"),
        (["--device", "cuda", "--only", "mri"], "only with --device cpu"),
        (["--device", "cuda"], "needs a GPU"),
        (["--threads", "0"], "at least 1"),
        (["--quick", "--out", str(ROOT)], "must not be the checkout"),
    ],
)
def test_bad_arguments_are_named(arguments, message, capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err
