import pytest
import torch

import tvlayers
from benchmarks import gpu_traffic
from benchmarks.gpu_traffic import per_iteration
from tvlayers._backends import runner
from tvlayers._backends.gpu import engine
from tvlayers._solvers import executor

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


@pytest.mark.parametrize("model", ["InfConv", "TVHs", "TVStokes"])
def test_a_spectral_step_takes_eight_launches_at_most(model):
    assert per_iteration(model, 2, **FUSED)[0]["launches"] <= 8


def test_samples_that_stopped_at_different_counts_go_back_together(monkeypatch):
    monkeypatch.setattr(executor, "runner", lambda backend: counted)
    sweeps = []

    def counted(routine, *rest):
        sweeps.append(sum(each.kind == "sweep" for each in engine.program_for(routine).passes))
        return runner("cpu")(routine, *rest)

    def backward_launches(made):
        solution = made.solve(torch.rand(1, 1, 9, 9).expand(4, -1, -1, -1), lam=lam)
        sweeps.clear()
        solution.u.square().sum().backward()
        return sum(sweeps), solution.iterations

    monkeypatch.setattr("tvlayers._backends.gpu.jit.interpreting", lambda: True)
    lam = torch.tensor([0.01, 0.1, 0.2, 1.0]).reshape(4, 1, 1, 1).requires_grad_()
    found, counts = backward_launches(tvlayers.ROF(tol=1e-5, solver="pdhg", backend="triton"))
    assert len(counts.unique()) > 2
    assert (
        found == backward_launches(tvlayers.ROF(iterations=int(counts.max()), backend="triton"))[0]
    )
