import pytest


@pytest.fixture(autouse=True)
def _short_stretches(monkeypatch):
    """Most of these problems are solved once, in less time than a long routine takes to record.

    The length of a stretch changes no result, and `tests/solvers` runs the real one.
    """
    monkeypatch.setattr("tvlayers._solvers.executor.LONGEST_STRETCH", 100)
