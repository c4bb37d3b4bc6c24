"""What a program keeps after many different calls."""

import gc
import os
import weakref

import pytest
import torch

import tvlayers
from tests.cases import rand
from tvlayers._backends import unrolling
from tvlayers._backends.cache import cached
from tvlayers._backends.cpu import frames, jit, plan
from tvlayers._layer import minimise
from tvlayers._solvers import solver


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("ROF", {"solver": "multigrid", "iterations": 4}, (1, 20, 9)),
        ("TGV", {"iterations": 4}, (1, 6, 7)),
        ("InfConv", {"iterations": 4}, (1, 6, 7)),
    ],
)
def test_a_new_spacing_records_and_compiles_nothing(name, options, shape, monkeypatch):
    def solve(spacing, backend="cpu"):
        u = getattr(tvlayers, name)(spacing=spacing, backend=backend, **options)(f)
        return u, *torch.autograd.grad(u.square().sum(), f)

    f = rand(*shape).requires_grad_()
    solve((1, 1.1))
    monkeypatch.setattr(unrolling, "Recorder", None)
    monkeypatch.setattr(frames, "emit", None)
    found = solve((0.5, 0.56))
    monkeypatch.undo()
    torch.testing.assert_close(found, solve((0.5, 0.56), "torch"))


def test_code_lives_as_long_as_a_routine_needs_it_and_no_longer():
    class Own(tvlayers.Layer):
        @staticmethod
        def terms(grid):
            return [tvlayers.Term("w", [grid.stencil(grid.u, {0: -0.987, 1: 1.0})])]

    def codes():
        return [weakref.ref(x) for x in made]

    made, build = [], frames._by_source
    f, layer = torch.rand(9), Own({"w": 0.1}, dims=1, iterations=2)
    with pytest.MonkeyPatch.context() as patch:  # caches that keep nothing but the plan
        patch.setattr(
            frames, "_by_source", lambda *x: made.append(build.__wrapped__(*x)) or made[-1]
        )
        patch.setattr(frames, "_kernel", frames._kernel.__wrapped__)
        patch.setattr(plan, "compile_routine", frames.compile_routine.__wrapped__)
        expected = layer(f)
    alive = codes()
    made.clear()
    assert alive
    assert all(each() for each in alive)
    assert torch.equal(layer(f), expected)
    plan.plan_for.cache_clear()
    assert not any(each() for each in alive)
    engines = list(jit._retired)
    jit.Code("define void @f() { ret void }", "f")
    assert len(engines) >= len(alive)
    assert all(engine.closed for engine in engines)


def test_training_leaves_no_solver_behind():
    f, before = torch.rand(4, 5, requires_grad=True), {*solver._known, *solver._in_programs}
    u = tvlayers.ROF(iterations=2, spacing=(1, 1.2345))(f)
    minimise._solver.cache_clear()
    assert torch.autograd.grad(u.sum(), f)[0].sum().item() == pytest.approx(20)
    del u
    gc.collect(1)
    assert {*solver._known, *solver._in_programs} <= before


def test_the_disk_cache_drops_what_was_read_longest_ago_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setenv("TVLAYERS_CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(cached.__globals__, "MOST_ENTRIES", 20)
    (foreign := tmp_path / "notes.bin").touch()
    cached("in use", lambda: b"code")
    (used,) = set(tmp_path.iterdir()) - {foreign}
    os.utime(used, (4e9, 4e9))
    for n in range(600):
        cached(str(n), lambda: b"code")
    assert 20 < len(list(tmp_path.iterdir())) < 300
    assert foreign.exists()
    assert used.exists()
