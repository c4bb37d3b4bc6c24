"""The code that Triton compiles for a GPU, run thread by thread, against plain torch.

Any race, access out of bounds or divergent barrier raises a `ptx.Fault`.
"""

from dataclasses import replace

import pytest
import torch

import tvlayers
from tests import ptx
from tests.backends.gpu.cases import IMPLICIT, OPTIONS, Case, assert_same
from tests.cases import MODELS, thorough
from tvlayers._backends import checked, slots
from tvlayers._backends.executor import Executor
from tvlayers._backends.gpu import access, jit, plan, sequencer
from tvlayers._ir.expr import Graph, shift, symbol
from tvlayers._ir.program import Call, Program, Repeat
from tvlayers._support.constants import Recent
from tvlayers._support.torch_private import as_if_captured

pytestmark = pytest.mark.skipif(not ptx.is_available(), reason="needs Triton and gcc")


def case(model, spatial, given=(), dtype=torch.float32, channels=1, **options):
    shape = (1, channels, *spatial)
    return Case(model, len(spatial), {"iterations": 6} | options, given, shape, dtype)


USUAL = [
    ("one tile", case("ROF", (20, 24), channels=2)),
    ("tiles with halos", case("ROF", (66, 68))),
]
OTHERS = [
    *(("feature maps", case(x, (n, n))) for x in ("ROF", "TGV") for n in (56, 64)),
    ("ragged", case("ROF", (37, 51), ("lam",), solver="fista")),
    ("ragged", case("TV2", (67, 70), boundary="free")),
    ("ragged", case("TGV", (5003,), ("lam", "mask"))),
    ("periodic", case("ROF", (32, 40), boundary="periodic")),
    ("periodic", case("ROF", (72, 68), boundary="periodic")),
    ("periodic", case("TV2", (19, 23), boundary="periodic")),
    ("periodic", case("TGV", (67, 69), boundary="periodic", **IMPLICIT)),
    ("thin", case("ROF", (3, 1500))),
    ("thin", case("TVTV2", (1500, 3))),
    ("tiles in turn", case("TVTV2", (60, 62), dtype=torch.float64)),
    ("volume", case("ROF", (8, 10, 12))),
    ("sweeps", case("ROF", (17, 18, 20))),
    ("sweeps", case("TGV", (16, 17, 19), iterations=2)),
    ("nest", case("TV2", (16, 17, 16), iterations=2, dtype=torch.float64)),
    ("colour", case("ROF", (65, 68), channels=3, couple_channels=True)),
    ("resampling", case("ROF", (12, 20), solver="multigrid", iterations=2)),
    *(("cosine", case(x, (17, 20), iterations=2)) for x in MODELS if x in ("InfConv", "TVHs")),
    ("cosine", case("TVStokes", (18, 19), iterations=2, **IMPLICIT)),
    *(("options", each) for each in OPTIONS),
]


@pytest.mark.parametrize(("kind", "made"), [*USUAL, *(thorough(*x) for x in OTHERS)], ids=str)
def test_both_passes_in_either_order_of_the_threads(kind, made):
    found = []
    for reverse in (False, True):
        with ptx.running(reverse=reverse):
            found.append(made.results("triton"))
    torch.testing.assert_close(*found, rtol=0, atol=0)
    assert_same(found[0], made.results("torch"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("kind", "made"), [*USUAL, *(thorough(*x) for x in OTHERS)], ids=str)
def test_the_first_use_finds_them_sound(kind, made, monkeypatch):
    monkeypatch.setattr("tvlayers._layer.minimise.choose", lambda *_: "checked triton")
    monkeypatch.setattr(checked, "_verdicts", Recent(999))
    with ptx.running(checks=False) as launches:
        made.results("auto")
    assert launches


@pytest.mark.thorough
def test_64_bit_indices(monkeypatch):
    monkeypatch.setattr(jit, "NARROW_PIXELS", 0)
    made = case("ROF", (66, 68), boundary="periodic")
    with ptx.running():
        found = made.results("triton")
    assert_same(found, made.results("torch"))


@pytest.mark.thorough
def test_triton_s_own_accesses_which_other_targets_get(monkeypatch):
    made = USUAL[0][1]
    with ptx.running(), monkeypatch.context() as patch:
        patch.setattr(jit, "compiles_to_ptx", lambda like: False)
        found = made.results("triton")
    assert_same(found, made.results("torch"))


@pytest.mark.parametrize(
    "view",
    [
        lambda f: f.flatten()[1:481].view(1, 1, 20, 24),
        lambda f: f.flatten(2)[:, :, :480].unflatten(2, (20, 24)),
        lambda f: f[:1, :1, :1, :1].expand(1, 1, 20, 24),
    ],
    ids=["first plane", "second plane", "one value"],
)
def test_an_input_that_is_not_aligned_for_vectors(view):
    f, layer = view(torch.rand(2, 1, 21, 23)), tvlayers.ROF(iterations=6, backend="triton")
    with ptx.running():
        u = layer(f)
    torch.testing.assert_close(u, layer.replace(backend="torch")(f))


@pytest.mark.thorough
@pytest.mark.parametrize("spatial", [(20, 24), (64, 68)], ids=str)
def test_planes_that_have_stopped_cost_little_on_the_way_back(spatial, monkeypatch):
    def backward(backend, weights):
        lam = torch.tensor(weights).view(-1, 1, 1, 1).requires_grad_()
        with ptx.running():
            solution = layer.replace(backend=backend).solve(f[: len(lam)], lam=lam)
        with ptx.running() as launches:
            gradients = torch.autograd.grad(solution.u.sin().sum(), [f, lam])
        return gradients, solution.iterations.tolist(), sum(x.instructions for x in launches)

    monkeypatch.setattr("tvlayers._solvers.solver.SMALL", 99)  # so that no plane starts again
    f, layer = torch.rand(2, 1, *spatial, requires_grad=True), tvlayers.ROF()
    found, counts, both = backward("triton", [0.5, 0.01])
    assert counts[0] > 3 * counts[1]
    torch.testing.assert_close(found, backward("torch", [0.5, 0.01])[0], rtol=1e-2, atol=1e-3)
    alone = backward("triton", [0.5])[2]
    assert both < 1.4 * alone

    eager = backward("triton", [0.1])
    with as_if_captured():
        captured = backward("triton", [0.1])
    torch.testing.assert_close(captured[0], eager[0], rtol=1e-3, atol=1e-4)
    assert captured[2] < 1.4 * eager[2]


def test_the_runner_would_see_a_missing_barrier_in_an_exchange():
    def without_the_first_in_a_tile(code):
        head, store, tail = code.partition("st.shared.v2")
        return head + store + tail.replace("bar.sync", "// bar.sync", 1)

    made = USUAL[0][1]
    with ptx.running(edit=without_the_first_in_a_tile), pytest.raises(ptx.Fault, match="shared"):
        made.layer("triton")(**made.inputs())


def test_an_odd_count_of_exchanges_needs_one_more_barrier(monkeypatch):
    step = Call(Graph({"x": shift(symbol("x"), axis=0, step=1)}), "x")
    program, x = Program((Repeat(3, (step,)),), ("x",), 1, True), torch.rand(1, 1, 40)
    monkeypatch.setattr(sequencer, "kernel_for", sequencer.kernel_for.__wrapped__)
    with ptx.running():
        assert torch.equal(Executor("triton").run(program, {"x": x}, (1.0,))["x"], x.roll(-3))
    monkeypatch.setattr(access._InAssembly, "finish", lambda self: None)
    with ptx.running(), pytest.raises(ptx.Fault, match="shared"):
        Executor("triton").run(program, {"x": x}, (1.0,))


@pytest.mark.parametrize("tiles", [thorough(False), True])
def test_the_runner_would_see_an_update_in_place(largest_tile, monkeypatch, tiles):
    largest_tile(4096 * tiles)
    monkeypatch.setattr(slots, "_read_at_neighbours", lambda each: set())
    monkeypatch.setattr(plan, "_plan_with", plan._plan_with.__wrapped__)
    made = replace(USUAL[1][1], options={"iterations": 20})
    with ptx.running(), pytest.raises(ptx.Fault, match="race"):
        made.layer("triton")(**made.inputs())
