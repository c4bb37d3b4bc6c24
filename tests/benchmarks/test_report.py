import re
import shutil

import pytest

from benchmarks import report, store
from benchmarks.cli import ROOT
from benchmarks.contenders import DEEPINV, DEEPINV_TUNED, OURS
from benchmarks.report import text


@pytest.fixture
def docs(tmp_path):
    for page in report.PAGES:
        shutil.copy(ROOT / "docs" / page, tmp_path)
    return tmp_path


def test_a_peer_s_ratio_follows_the_data():
    rows = [
        {"solver": OURS, "to": 1e-4, "iterations": 0, "seconds": 0.01},
        {"solver": DEEPINV, "to": 1e-3, "iterations": 7, "seconds": 1.01},
        {"solver": DEEPINV_TUNED, "to": 1e-3, "missing": "not installed"},
    ]
    assert report.beside_peers({"tgv": rows}).splitlines()[2:] == [
        "| tgv | tvlayers | direct | 10.0 ms | 10.0 ms | 1.00× |",
        f"|  | {DEEPINV} | 7 | 1.01 s |  | 101× |",
        f"|  | {DEEPINV_TUNED} |  | not installed |  |  |",
    ]


def test_the_committed_pages_show_the_committed_results(docs):
    report.update(ROOT / "benchmarks" / "results", docs)
    for page in report.PAGES:
        assert (docs / page).read_text("utf-8") == (ROOT / "docs" / page).read_text("utf-8")


def test_only_the_marked_blocks_change(docs):
    (docs / "speed.md").write_text("a\n<!-- benchmark: compile -->\nstale\n<!-- end -->\nb\n")
    rows = [{"model": "ROF", "fused": 4.567e-5, "compiled": 1e-5, "eager": 2.0}]
    store.write_json(docs / "compile.json", {"machine": store.machine("cpu"), "rows": rows})
    report.update(docs, docs)
    page = (docs / "speed.md").read_text("utf-8")
    assert page.startswith("a\n<!-- benchmark: compile -->\n\n| model")
    assert page.endswith("| ROF | 45.7 µs | 10.0 µs | 2.00 s |\n\n<!-- end -->\nb\n")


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


def test_the_readme_quotes_the_results():
    def first(case, column="seconds", **match):
        rows = store.read_json(ROOT / f"benchmarks/results/{case}.json")["rows"]
        value = next(row[column] for row in rows if match.items() <= row.items())
        return text.times(value) if "memory" in f"{case} {match}" else text.duration(value)

    def race(case, *solvers):
        return [first(case, solver=solver) for solver in solvers]

    peak = {"column": "times_input", "model": "ROF", "iterations": 50}
    expected = [
        *race("default-peers", OURS, "deepinv"),
        *race("rof", OURS, DEEPINV, DEEPINV_TUNED),
        *race("tgv", OURS, DEEPINV, DEEPINV_TUNED),
        *(first("training", column) for column in ("unrolled", "deepinv")),
        *race("mri", OURS, "deepinv, TVPrior, 1 inner, tuned", "mrpro, pdhg, tuned steps"),
        *(first("gradient-memory", gradient=x, **peak) for x in ("unrolled", "deepinv")),
        first(
            "gradient-cost", "unrolled", what="ROF, one image of 2048²: peak memory over the input"
        ),
    ]
    readme = (ROOT / "README.md").read_text("utf-8")
    assert re.findall(r"(?<![\d.×])\d[\d.]*(?: m?s\b|×(?!\d))", readme) == expected
