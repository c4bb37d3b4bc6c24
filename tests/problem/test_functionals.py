"""Each data term's formulas against their definitions, found by a search along one line."""

import pytest
import torch

from tvlayers._backends.plain import Machine
from tvlayers._catalogue import DATA_TERMS
from tvlayers._ir.expr import Graph, lift
from tvlayers._problem.fields import symbols
from tvlayers._problem.functionals.data_term import DataTerm
from tvlayers._problem.keys import MASK, F, Key

R, Y, STEP = Key("r"), Key("y"), Key("step")
SYMBOLS = {key: symbols(key) for key in (F, MASK, R, Y, STEP)}
LINE = torch.linspace(-1.999, 6, 80_001, dtype=torch.float64)  # f + r stays positive
POINTS = [(0.7, 0.3, 0.5), (-1.2, -0.6, 0.1), (0.05, 0.55, 2.0)]  # r, y and the step


@pytest.fixture(params=list(DATA_TERMS))
def term(request):
    return DATA_TERMS[request.param].kind(MASK).with_symbols(SYMBOLS)


def evaluated(field, r, y=0.0, step=0.0):
    given = {F: 2.0, MASK: 1.5, R: r, Y: y, STEP: step}
    given = {
        key: torch.as_tensor(x, dtype=torch.float64).reshape(1, 1, -1) for key, x in given.items()
    }
    return Machine(given[R], 1, False).evaluate(Graph({0: lift(field[0])}), given)[0].squeeze()


@pytest.mark.parametrize(("r", "y", "step"), POINTS)
def test_the_prox_and_the_conjugate_follow_from_the_value(term, r, y, step):
    values = evaluated(term.value(SYMBOLS[R]), LINE)
    nearest = LINE[(step * values + (LINE - r) ** 2 / 2).argmin()]
    prox = evaluated(term.prox(SYMBOLS[R], SYMBOLS[STEP]), r, y, step)
    assert prox.item() == pytest.approx(nearest.item(), abs=2e-4)
    conjugate = evaluated(term.conjugate(SYMBOLS[Y]), r, y)
    assert conjugate.item() == pytest.approx((y * LINE - values).max().item(), abs=2e-4)


@pytest.mark.parametrize(("r", "y", "step"), POINTS)
def test_rearranged_formulas_equal_the_derived_ones(term, r, y, step):
    for name, keys in ("prox_increment", (R, Y, STEP)), ("gap", (R, Y)):
        arguments = [SYMBOLS[key] for key in keys]
        own, derived = getattr(term, name)(*arguments), getattr(DataTerm, name)(term, *arguments)
        torch.testing.assert_close(evaluated(own, r, y, step), evaluated(derived, r, y, step))
