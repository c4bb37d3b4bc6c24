"""Programs and their transforms, against the same loops in Python under autograd."""

from dataclasses import dataclass

import pytest
import torch

from tests.cases import rand
from tvlayers._backends import executor
from tvlayers._backends.executor import Executor
from tvlayers._backends.partition import partition_of
from tvlayers._ir import expr
from tvlayers._ir.checkpoint import checkpoint
from tvlayers._ir.derivative import Cotangent
from tvlayers._ir.expr import ITERATION, Graph, symbol
from tvlayers._ir.program import Call, Copy, Extern, Program, Repeat, Round, Until, zeros
from tvlayers._ir.vjp import gradients_in, vjp, with_scalars_summed

X, Y, F, RATE = symbol("x"), symbol("y"), symbol("f"), symbol("rate", uniform=True)
GAIN, LIMIT = symbol("gain", uniform=True), symbol("limit", uniform=True)
AHEAD = expr.shift(expr.materialise(X * Y + F), axis=0, step=1)
STEP = Call(Graph({"x": RATE * AHEAD + GAIN / (2 + ITERATION), "y": X / (1 + Y * Y)}), "f")
CHECK = Call(
    Graph(
        {
            "gain": expr.scalar(expr.floor(expr.total(X)) / 64),
            "done": expr.scalar(expr.less(LIMIT, ITERATION)),
        }
    ),
    "f",
)
FINISH = Call(Graph({"u": X * X + Y * ITERATION}), "f")
LENGTHS = 3, 1, 7, 12


@dataclass(frozen=True)
class Bend(Extern):
    reads, writes = ("x", "rate"), ("x",)

    def __call__(self, tensors, context):
        return {"x": context(tensors["x"] * tensors["rate"])}


def program(flag=None, extern=False):
    step = (STEP, Bend()) if extern else (STEP,)
    loop = Until(flag, step, tuple(Round(n, (CHECK,)) for n in LENGTHS))
    return Program((*zeros(["x"], "f"), Copy((("y", "f"),)), loop, FINISH), ("u",), 1, True)


def by_hand(f, rate, gain, limit=torch.inf, extern=False):
    x, y, k = torch.zeros_like(f), f, 0
    for length in LENGTHS:
        for _ in range(length):
            x, y, k = rate * (x * y + f).roll(-1, -1) + gain / (2 + k), x / (1 + y * y), k + 1
            x = torch.sin(x * rate) if extern else x
        gain = x.detach().sum(-1, keepdim=True).floor() / 64
        if limit < k:
            break
    return x * x + y * k


def inputs():
    return {"f": rand(3, 2, 9), "rate": 0.3 + 0.2 * rand(3, 1, 1), "gain": rand(1, 2, 1)}


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("longest", [2, 5, 640])
def test_each_plane_stops_at_its_own_round_however_the_program_is_cut(
    backend, longest, monkeypatch
):
    monkeypatch.setattr(executor, "LONGEST_ROUTINE", longest)
    given, limits = inputs(), [3.5, 99.0, 0.0]
    limit = torch.tensor(limits, dtype=torch.float64).view(3, 1, 1)
    found = Executor(backend).run(program("done"), given | {"limit": limit}, (1.0,))["u"]
    for n, each in enumerate(limits):
        expected = by_hand(given["f"][n], given["rate"][n], given["gain"][0], each)
        torch.testing.assert_close(found[n], expected)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("extern", [False, True])
@pytest.mark.parametrize("transform", [checkpoint, lambda x: x], ids=["checkpoints", "whole tape"])
def test_the_vjp_is_autograd_s(backend, extern, transform):
    given, cotangent = {name: x.requires_grad_() for name, x in inputs().items()}, rand(3, 2, 9)
    u = by_hand(**given, extern=extern)
    expected = torch.autograd.grad(u, list(given.values()), cotangent)
    backward = with_scalars_summed(vjp(transform(program(extern=extern)), list(given)))
    tensors = {name: x.detach() for name, x in given.items()} | {"limit": rand(1, 1, 1)}
    outputs = Executor(backend, torch.sin).run(
        backward, tensors | {Cotangent("u"): cotangent}, (1,)
    )
    found = gradients_in(outputs, tensors)
    torch.testing.assert_close([found[n].sum_to_size(x.shape) for n, x in given.items()], expected)


def test_a_loop_that_may_stop_has_no_vjp():
    with pytest.raises(ValueError, match="stops on a flag"):
        vjp(program("done"), ["f"])


def test_a_vast_count_takes_few_routines():
    vast = Program((Repeat(10**18 + 1, (STEP,)), FINISH), ("u",), 1, True)
    (tasks,) = partition_of(vast, 100).phases
    assert len(tasks) == 3
