import pytest

from tvlayers._layer.model import choice_for


@pytest.fixture
def default_limit(monkeypatch):
    """A function that sets the most iterations of a default call, for one test."""

    def set_limit(limit):
        monkeypatch.setattr("tvlayers._solvers.choice.DEFAULT_LIMIT", limit)
        choice_for.cache_clear()

    yield set_limit
    choice_for.cache_clear()
