import itertools
import math

import pytest

from benchmarks import search


@pytest.mark.parametrize(
    "error_after",
    [lambda n: 0.1 / n, lambda n: 0.3 / n**2, lambda n: 0.97**n, lambda n: float(n < 77)],
    ids=["slow", "fast", "linear", "cliff"],
)
@pytest.mark.parametrize("target", [1e-3, 1e-4])
def test_restarting_finds_the_count_that_a_scan_finds(error_after, target):
    curve = {}
    search.by_restarting(error_after, target, 10_000, curve)
    fewest = next(n for n in itertools.count(1) if error_after(n) <= target)
    assert fewest <= search.first_within(curve, target) <= fewest * 1.021
    assert len(curve) < 25


@pytest.mark.parametrize("error", [0.5, math.nan])
def test_restarting_gives_up_at_the_limit(error):
    curve = {}
    search.by_restarting(lambda n: error, 1e-3, 100, curve)
    assert max(curve) == 100
    assert search.first_within(curve, 1e-3) is None


def test_descent_finds_the_best_settings_and_runs_none_twice():
    started = []

    def errors(settings):
        started.append(tuple(settings.values()))
        rate = 0.5 + 0.05 * (abs(settings["a"] - 4) + abs(settings["b"] - 1))
        return (rate**n for n in itertools.count(1))

    descent, ladders = search.Descent(errors, 1000), {"a": range(6), "b": range(4)}
    for target, count in ((1e-3, 10), (1e-4, 14)):
        best = descent.best({"a": 1, "b": 3}, ladders, target)
        assert best == {"a": 4, "b": 1}
        assert search.first_within(descent.curve(best, target), target) == count
    assert len(started) == len(set(started))
