from dataclasses import replace

import pytest
import torch

from benchmarks import references, store
from benchmarks.bench import Bench
from benchmarks.contenders import Contender, Energy
from benchmarks.race import Race


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path / "counts", tmp_path / "references", quick=True)


def halving(calls, package="numpy", **more):
    """A solver whose error after n iterations is 2⁻ⁿ."""

    def solve(f, count):
        calls.append(count)
        return f * (1 + 0.5**count)

    return Contender("peer", package, Energy("identity", lambda f: f), solve, **more)


def run(bench, contender):
    return Race(bench, "case", torch.ones(1, 1, 4, 4, dtype=torch.float64), [contender]).run()


def test_a_peers_counts_are_searched_once_and_ours_every_time(bench):
    first, stored, again, ours = [], [], [], []
    assert [row["iterations"] for row in run(bench, halving(first))] == [10, 14]
    run(bench, halving(stored))
    assert stored == [5, 10, 5, 14]  # a warm-up and a timed run each
    run(replace(bench, search_again=True), halving(again))
    assert again == first
    run(bench, halving(ours, "tvlayers"))
    assert len(ours) == len(first)


@pytest.mark.parametrize("count", [8, 12])
def test_a_stored_count_that_is_too_low_or_too_high_is_refused(bench, count):
    run(bench, halving([]))
    stored = store.read_json(bench.counts / "case.json")
    stored["peer"]["plans"][0]["iterations"] = count
    store.write_json(bench.counts / "case.json", stored)
    with pytest.raises(RuntimeError, match="--search-again"):
        run(bench, halving([]))


def test_a_peer_that_falls_short_or_is_absent_gets_no_time(bench):
    reached, short = run(bench, halving([], limit=12))
    assert "seconds" in reached
    assert "seconds" not in short
    assert short["missing"] == "at 2.4e-04 after 12 iterations"
    assert {row["missing"] for row in run(bench, halving([], "no-such-peer"))} == {"not installed"}


def test_references_are_kept_per_input_and_survive_damage(tmp_path):
    def cached(f, value):
        return references.cached(tmp_path, "energy", f, lambda: torch.tensor(value)).item()

    assert cached(torch.ones(3), 1) == 1
    assert cached(torch.ones(3), 2) == 1
    (path,) = tmp_path.iterdir()
    assert cached(torch.zeros(3), 3) == 3
    path.write_bytes(b"")
    assert cached(torch.ones(3), 4) == 4


def test_a_reference_that_does_not_converge_is_an_error():
    with pytest.raises(RuntimeError, match="not converged"):
        references.converged(lambda f, count: f * count, torch.ones(3))
