import pytest

from benchmarks import gpu_traffic
from benchmarks.gpu_traffic import per_iteration

FUSED = {"backend": "triton", "backward": "implicit"}
STENCIL_SOLVERS = [
    *(("ROF", solver) for solver in ("pdhg", "fista", "chambolle")),
    *(("TV2", solver) for solver in ("fista", "chambolle")),
    *((model, "pdhg") for model in ("TV2", "TVTV2", "InfConv", "TGV")),
]


@pytest.fixture(autouse=True)
def _short_solves(triton, monkeypatch):
    monkeypatch.setattr(gpu_traffic, "SHORT", 2)
    monkeypatch.setattr(gpu_traffic, "LONG", 4)


def test_rof_moves_the_least_that_it_can():
    forward, backward = per_iteration("ROF", 2, **FUSED)
    # It reads f, u and two duals, and writes the last three.
    assert (forward["launches"], forward["bytes"], forward["least"]) == (1, 28, 28)
    # Backwards it reads those four, three cotangents and two totals, and writes the last five.
    assert (backward["launches"], backward["bytes"], backward["least"]) == (1, 56, 56)


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize(("model", "solver"), STENCIL_SOLVERS)
def test_a_stencil_step_takes_two_launches_at_most(model, solver, dims):
    forward, backward = per_iteration(model, dims, solver=solver, **FUSED)
    assert forward["launches"] in ((1, 2) if dims == 3 else (1,))
    assert backward["launches"] in (1, 2)
