import pytest
import torch

from tvlayers._backends.plain import Machine
from tvlayers._ir.expr import Graph, less, shift, sqrt, symbol, where
from tvlayers._ir.guards import without_guards

X = symbol("x")
NEGATIVE = less(X, 0)
ROOT = sqrt(where(NEGATIVE, 1, X))
VALUES = torch.tensor([[[-4.0, 9.0, -1.0, 4.0]]])


@pytest.mark.parametrize(
    ("formula", "expected", "selections"),
    [
        (where(NEGATIVE, 0, 2 * ROOT), [0, 6, 0, 4], 1),
        (where(NEGATIVE, 2 * where(NEGATIVE, X, 7), 0), [-8, 0, -2, 0], 1),
        (where(less(X, 5), 2 * ROOT, 0), [2, 0, 2, 4], 2),
        (where(NEGATIVE, 0, shift(ROOT, axis=0, step=1)), [0, 1, 0, 1], 2),
        (where(NEGATIVE, 0, 2 * ROOT) + 2 * ROOT, [2, 12, 2, 8], 2),
    ],
    ids=["guard", "first branch", "other condition", "neighbour", "shared"],
)
def test_only_a_selection_that_is_already_decided_is_removed(formula, expected, selections):
    graph = without_guards(Graph({"y": formula}))
    found = Machine(VALUES, 1, True).evaluate(graph, {"x": VALUES}, VALUES.new_zeros(()))
    assert found["y"].flatten().tolist() == expected
    assert sum(item.op == "where" for item in graph.nodes) == selections
