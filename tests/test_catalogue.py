"""What is repeated for the command's parser or for type checkers agrees with the one list."""

from typing import get_args

import numpy as np
import pytest

import tvlayers
from tvlayers import _public
from tvlayers._catalogue import DATA_TERMS, MODELS, DataTermEntry, ModelEntry
from tvlayers._cli import main
from tvlayers._cli.arguments import parse
from tvlayers._layer.options import Keywords
from tvlayers._problem.functionals.squared import Squared


@pytest.mark.parametrize("entry", DATA_TERMS.values(), ids=DATA_TERMS)
def test_the_entry_of_a_data_term_agrees_with_its_class(entry):
    assert (entry.degree, entry.nonnegative) == (entry.kind.degree, entry.kind.nonnegative)


@pytest.mark.parametrize("entry", MODELS.values(), ids=MODELS)
def test_the_entry_of_a_model_agrees_with_its_class(entry):
    kind = entry.kind
    assert entry.weights == kind.weight_names + kind._data_weights
    assert set(entry.weights) <= set(vars(parse(["denoise", "a.png", "b.png"])))
    assert entry.any_data_term == {"fidelity", "bounds", "mask", "kernel"}.isdisjoint(kind._refused)


def test_type_checkers_see_every_data_term():
    assert get_args(Keywords.__annotations__["fidelity"]) == tuple(DATA_TERMS)


@pytest.mark.parametrize("module", [tvlayers, _public], ids=lambda x: x.__name__)
def test_type_checkers_see_every_model(module):
    exported = (getattr(module, name) for name in module.__all__)
    layers = {each for each in exported if getattr(each, "weight_names", ())}
    assert layers - {tvlayers.Analysis} == {entry.kind for entry in MODELS.values()}


def test_every_model_has_a_function():
    assert {name.replace("-", "_") for name in MODELS} <= set(tvlayers.functional.__all__)


class NewModel(tvlayers.ROF):
    pass


class NewDataTerm(Squared):
    pass


def test_the_command_follows_new_entries(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(MODELS, "new", ModelEntry(f"{__name__}.NewModel", ("lam",)))
    monkeypatch.setitem(DATA_TERMS, "new", DataTermEntry(f"{__name__}.NewDataTerm"))
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", np.random.default_rng(0).random((9, 11)))
    line = "deblur in.npy {0}.npy --gaussian 1 --model {0} --fidelity {1} --lam 0.05 --range 2"
    assert main(line.format("new", "new").split()) == main(line.format("rof", "l2").split()) == 0
    np.testing.assert_allclose(np.load("new.npy"), np.load("rof.npy"), atol=0.02)
    with pytest.raises(SystemExit):
        main(["denoise", "in.npy", "out.npy", "--fidelity", "new"])
    assert "no automatic weight" in capsys.readouterr().err
