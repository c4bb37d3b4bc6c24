import shutil

import pytest

from benchmarks import report, store
from benchmarks.cli import ROOT
from benchmarks.contenders import DEEPINV, DEEPINV_TUNED, OURS
from benchmarks.report import targets, text


@pytest.fixture
def docs(tmp_path):
    for page in report.PAGES:
        shutil.copy(ROOT / "docs" / page, tmp_path)
    return tmp_path


def test_verdicts_follow_the_data():
    def verdicts(case, rows):
        return [check.verdict for check in targets.SPEED[case](rows)]

    seconds = {OURS: 0.01, DEEPINV: 1.01, DEEPINV_TUNED: 0.99}
    rows = [{"solver": name, "to": 1e-3, "seconds": value} for name, value in seconds.items()]
    assert verdicts("tgv", rows) == ["met", "short"]
    del rows[1]["seconds"]
    assert verdicts("tgv", rows) == ["not measured", "short"]
    sizes = [{"model": "ROF", "middle": 2.0, "large": 3.1, "batch": 2.9}]
    assert verdicts("sizes", sizes) == ["short", "met"]


def test_the_committed_pages_show_the_committed_results(docs):
    report.update(ROOT / "benchmarks" / "results", docs)
    for page in report.PAGES:
        assert (docs / page).read_text("utf-8") == (ROOT / "docs" / page).read_text("utf-8")


def test_only_the_marked_blocks_change(docs):
    (docs / "speed.md").write_text("a\n<!-- benchmark: overhead -->\nstale\n<!-- end -->\nb\n")
    rows = [{"model": "ROF", "layer": 4.567e-5, "conv": 1e-5}]
    store.write_json(docs / "overhead.json", {"machine": store.machine("cpu"), "rows": rows})
    report.update(docs, docs)
    page = (docs / "speed.md").read_text("utf-8")
    assert page.startswith("a\n<!-- benchmark: overhead -->\n\n| model")
    assert page.endswith("| ROF | 45.7 µs | 10.0 µs |\n\n<!-- end -->\nb\n")


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("<!-- benchmark: typo -->\n<!-- end -->", "typo"),
        ("<!-- benchmark: rof -->\nprose\n<!-- benchmark: tgv -->\n<!-- end -->", "without its"),
    ],
)
def test_a_broken_marker_is_named_and_the_page_is_kept(docs, page, message):
    (docs / "speed.md").write_text(page)
    with pytest.raises(ValueError, match=message):
        report.update(docs, docs)
    assert (docs / "speed.md").read_text() == page


def test_a_cell_stays_text():
    assert text.table(["a"], [["x|<b>\n*y*"]]).splitlines()[-1] == r"| x\|&lt;b> \*y\* |"
