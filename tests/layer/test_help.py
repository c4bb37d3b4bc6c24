import inspect
import re

import pytest

import tvlayers
from tvlayers._layer.options import CALL_ARGUMENTS, NAMES, LayerKeywords


def described(thing):
    return set(re.findall(r"^    (\w+)(?:=\S+)?: \S", inspect.getdoc(thing), re.M))


def test_help_describes_all_that_a_model_takes_and_no_more(model, function):
    weights = set(inspect.signature(model).parameters) - {"options"}
    taken = {"f", *weights, *NAMES, *CALL_ARGUMENTS} - set(model._refused)
    assert described(model) == taken | {"learnable"}
    assert described(function) == taken | {"channel_axis"}


def test_help_gives_defaults_and_choices():
    text = " ".join(inspect.getdoc(tvlayers.ROF).split())
    assert "dims=2: The number of spatial axes" in text
    assert 'fidelity=\'l2\': "l2", "l1" for impulse noise' in text


def test_editors_see_a_type_for_every_option():
    assert set(LayerKeywords.__annotations__) == {*NAMES, "learnable"}


@pytest.mark.parametrize("module", [tvlayers, tvlayers.functional], ids=lambda x: x.__name__)
def test_tab_completion_offers_public_names_alone(module):
    others = set(dir(module)) - set(module.__all__)
    assert set(module.__all__) <= set(dir(module))
    assert others <= {"__version__", "nets", "transforms", "deepinv", "dask"}
