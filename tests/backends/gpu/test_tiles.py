"""Loops on resident tiles against plain torch. `test_ptx` has more, on the compiled code."""

import pytest
import torch

import tvlayers
from tests.backends.gpu.cases import Case, assert_same
from tvlayers._backends.executor import Executor
from tvlayers._backends.gpu import engine
from tvlayers._backends.gpu.loops import Tiling
from tvlayers._ir.expr import ITERATION, Graph, drop, shift, symbol, transform
from tvlayers._ir.program import Call, Copy, Program, Repeat, skip

SMALLER, EQUAL, ONE_MORE, ODD = (9, 11), (32, 32), (33, 32), (35, 37)


def case(model, spatial, given=(), **options):
    return Case(model, len(spatial), {"iterations": 4} | options, given, (1, 1, *spatial))


@pytest.fixture
def tilings(monkeypatch):
    """Collects the tiles that the plans have."""
    found, run = set(), engine.run_plan

    def noted(made, *arguments, **keywords):
        found.update(x for x in made.recipe.pieces if isinstance(x, Tiling))
        return run(made, *arguments, **keywords)

    monkeypatch.setattr(engine, "run_plan", noted)
    return found


@pytest.mark.usual(2)
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("spatial", [SMALLER, EQUAL, ONE_MORE, ODD, (36, 40)], ids=str)
def test_shapes_around_the_size_of_a_tile(device, largest_tile, tilings, spatial, boundary):
    """In the interpreter these take Triton's own loads and gathers, as AMD's GPUs do."""
    largest_tile(1024)
    made = case("ROF", spatial, boundary=boundary)
    assert_same(made.results("triton", device), made.results("torch"))
    assert len({each.loop for each in tilings}) >= 2  # the step, and the backward step


class Knight(tvlayers.Layer):
    def __init__(self, **options):
        super().__init__({"lam": 0.1}, **options)

    @staticmethod
    def terms(grid):
        return [tvlayers.Term("lam", [grid.stencil(grid.u, {(0, 0): -1.0, (1, -2): 1.0})])]


def test_a_user_s_term_with_a_lopsided_stencil(device, largest_tile, tilings):
    largest_tile(1024)
    f = case("ROF", ODD).inputs()["f"].to(device).requires_grad_()
    results = [Knight(iterations=4, backend=name).to(device)(f) for name in ("triton", "torch")]
    torch.testing.assert_close(*[(u, *torch.autograd.grad(u.square().sum(), f)) for u in results])
    assert len({each.loop for each in tilings}) == 2


@pytest.mark.parametrize("size", [40, 600])
def test_any_flow_of_values_through_a_loop(device, largest_tile, tilings, size):
    """Its state trades places, one result is never read, and its count runs backwards."""
    largest_tile(256)
    a, b = symbol("a"), symbol("b")
    ahead = drop(shift(a, axis=0, step=1), axis=0, index=-1)
    graph = Graph({"a": b, "b": (ahead - b) / 2 + ITERATION, "spare": a * a, "flat": ITERATION * 2})
    step, add = Call(graph, "a"), Call(Graph({"sum": symbol("sum") * 0.5 + symbol("kept")}), "a")
    taped = Repeat(3, (Copy((("kept", "b"),)), step), -1, stores=("kept",))
    body = *skip(13), Repeat(2, (step,), -1), taped, Repeat(3, (step,), 0)
    program = Program(
        (*body, Repeat(3, (add,), 0, loads=("kept",))), (*graph.outputs, "sum"), 1, False
    )
    given = dict(
        zip(
            ("a", "b", "sum"),
            torch.rand(3, 2, 1, size, dtype=torch.float64, device=device),
            strict=True,
        )
    )
    found, expected = (Executor(each).run(program, given, (1.0,)) for each in ("triton", "torch"))
    torch.testing.assert_close(found, expected)
    assert {each.taped for each in tilings} == {False, True}


def test_a_default_call_stops_each_plane_within_one_launch(kernels):
    f = Case("ROF", shape=(2, 1, 6, 7)).inputs()["f"]
    lam = torch.tensor([0.002, 0.1], dtype=f.dtype).view(2, 1, 1, 1)
    expected = tvlayers.ROF(backend="torch").solve(f, lam=lam)
    torch.testing.assert_close(tvlayers.ROF(backend="triton")(f, lam=lam), expected.u)
    assert expected.iterations[0] < expected.iterations[1]
    assert len(kernels) == 1


@pytest.mark.usual(1)
@pytest.mark.parametrize("captured", [False, True])
def test_large_planes_stop_with_and_without_a_look(kernels, largest_tile, monkeypatch, captured):
    largest_tile(256)
    f = Case("ROF", shape=(2, 1, 17, 16)).inputs()["f"]
    lam = torch.tensor([0.001, 0.05], dtype=f.dtype).view(2, 1, 1, 1)
    expected = tvlayers.ROF(backend="torch").solve(f, lam=lam)
    assert expected.iterations[0] < expected.iterations[1] < 42
    monkeypatch.setattr("tvlayers._backends.executor.BLIND_LIMIT", 42)
    monkeypatch.setattr("tvlayers._support.torch_private.is_capturing", lambda device: captured)
    if captured:
        monkeypatch.setattr(engine, "statuses_in", None)
    torch.testing.assert_close(tvlayers.ROF(backend="triton")(f, lam=lam), expected.u)
    assert (sum("tl.gather" in source for source in kernels) >= 42 // 2) == captured


def test_the_rule_chooses_the_tiles_that_are_listed():
    from benchmarks import gpu_tiles

    assert gpu_tiles.tiles_table() in gpu_tiles.__doc__


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shape", [(1, 1, 6, 7), (1, 1, 20, 24)], ids=str)
def test_a_small_plane_with_a_loop_and_a_transform(device, tilings, shape):
    step = Call(Graph({"x": shift(symbol("x"), axis=0, step=1) + symbol("x")}), "x")
    cosine = Call(Graph({"x": transform(symbol("x"), kind="cosine")}), "x")
    program = Program((Repeat(3, (step,)), cosine, Repeat(2, (step,))), ("x",), 2, True)
    given = {"x": torch.rand(shape, dtype=torch.float64, device=device)}
    found, expected = (
        Executor(x).run(program, given, (1.0, 1.0)) for x in ("checked triton", "torch")
    )
    torch.testing.assert_close(found, expected)
    assert tilings
