"""The derived backward step of an expression is what autograd finds for it."""

import pytest
import torch

from tests.cases import rand
from tvlayers._backends.plain import Machine
from tvlayers._ir import expr
from tvlayers._ir.derivative import Cotangent, pullback

FORMULAS = {
    "arithmetic": lambda x, y: (x - y) * x / (-y - 1) + y,
    "roots": lambda x, y: expr.sqrt(x) * expr.rsqrt(x + y),
    "branches": lambda x, y: expr.maximum(x, y) * expr.clip(x - 0.5, 0.3 * y),
    "stencil": lambda x, y: y * expr.drop(expr.shift(x, axis=1, step=1) - x, axis=1, index=-1),
    "transform": lambda x, y: y * expr.transform(x * y, kind="cosine"),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_each_rule(name):
    def evaluated(graph, fields):
        return Machine(x, 2, False).evaluate(graph, fields, x.new_zeros(()))

    x, y, seed, earlier = (rand(1, 1, 4, 5).requires_grad_() for _ in range(4))
    graph = expr.Graph({"z": FORMULAS[name](expr.symbol("x"), expr.symbol("y"))})
    to_x, to_y = torch.autograd.grad(evaluated(graph, {"x": x, "y": y})["z"], [x, y], seed)
    of_x, of_y, of_z = map(Cotangent, "xyz")
    backward = pullback(graph, (of_z,), (of_x, of_y), accumulated=(of_y,))
    found = evaluated(backward, {"x": x, "y": y, of_z: seed, of_y: earlier})
    torch.testing.assert_close(found, {of_x: to_x, of_y: earlier + to_y})
