import pytest


@pytest.fixture(autouse=True)
def _short_routines(monkeypatch):
    """Most of these problems are solved once, in less time than a long routine takes to record.

    The length of a routine changes no result, and `tests/solvers` runs the real one.
    """
    monkeypatch.setattr("tvlayers._backends.executor.LONGEST_ROUTINE", 100)
