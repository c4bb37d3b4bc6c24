"""What calls ask of a GPU. These are counts, which do not depend on the hardware."""

import math

import pytest
import torch

import tvlayers
from benchmarks import gpu_calls, gpu_traffic, gpu_work
from benchmarks.gpu_tally import counting
from benchmarks.gpu_traffic import per_iteration
from tests import ptx

FUSED = {"backend": "triton", "backward": "implicit"}
STENCIL_SOLVERS = [
    *(("ROF", solver) for solver in ("pdhg", "fista", "chambolle")),
    *(("TV2", solver) for solver in ("fista", "chambolle")),
    *((model, "pdhg") for model in ("TV2", "TVTV2", "InfConv", "TGV")),
]
pytestmark = pytest.mark.usefixtures("triton")


def in_all(counts):
    return counts["launches"] + counts["operations"]


@pytest.fixture
def short_solves(monkeypatch):
    monkeypatch.setattr(gpu_traffic, "SHORT", 2)
    monkeypatch.setattr(gpu_traffic, "LONG", 4)
    monkeypatch.setitem(gpu_traffic.SHAPES, 2, (65, 65))


def test_a_short_solve_of_small_maps_is_one_launch_each_way():
    case = gpu_calls.CASES[0]._replace(shape=(2, 3, 56, 56))
    forward, backward = gpu_calls.counted(case, "triton")
    assert (forward["launches"], backward["launches"]) == (1, 1)
    assert in_all(forward) <= 10
    assert in_all(forward + backward) <= 40


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("number", "most"),
    [
        (1, [30, 30]),
        (2, [100, 300]),
        (4, [400]),
        (5, [600]),
        (6, [120]),
        (7, [25, 25]),
        (8, [40, 25]),
    ],
)
def test_whole_calls(number, most):
    found = gpu_calls.counted(gpu_calls.CASES[number], "triton")
    assert all(0 < in_all(counts) <= limit for counts, limit in zip(found, most, strict=True))


def test_an_iteration_adds_three_to_an_operator_s_own():
    assert in_all(gpu_calls.around_operator("triton")) == 3


def test_tiles_cut_the_bytes_of_rof(largest_tile):
    assert per_iteration("ROF", 2, **FUSED)[0][1] <= 8
    largest_tile(0)
    # A sweep reads f, u and two duals, and writes the last three. That of the second solve reads
    # the point's two duals and their subgradients too.
    assert per_iteration("ROF", 2, **FUSED) == [(1, 28), (1, 44)]


def test_the_tally_counts_the_launches_that_the_interpreter_makes(kernels, largest_tile):
    largest_tile(0)
    f, layer = gpu_calls.photograph((2, 1, 6, 7)), tvlayers.ROF(backend="triton")
    lam = torch.tensor([0.001, 0.03]).view(2, 1, 1, 1)
    layer(f, lam=lam)
    with counting() as tally:
        layer(f, lam=lam)
    assert tally.counts["launches"] == len(kernels) > 10


@pytest.mark.usual(5)
@pytest.mark.usefixtures("short_solves", "only_sweeps")
@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize(("model", "solver"), STENCIL_SOLVERS)
def test_a_stencil_step_takes_two_sweeps_at_most(model, solver, dims):
    (forward, _), (backward, _) = per_iteration(model, dims, solver=solver, **FUSED)
    assert forward in ((1, 2) if dims == 3 else (1,))
    assert backward in (1, 2)


@pytest.mark.usefixtures("short_solves")
@pytest.mark.parametrize("model", ["InfConv", "TVHs", "TVStokes"])
def test_a_spectral_step_takes_eight_launches_at_most(model):
    assert per_iteration(model, 2, **FUSED)[0][0] <= 8


@pytest.mark.thorough
@pytest.mark.usefixtures("only_sweeps")
def test_samples_that_stopped_at_different_counts_go_back_together():
    def backward_launches(made):
        with counting():
            solution = made.solve(gpu_calls.photograph((4, 1, 9, 9)), lam=lam)
        with counting() as tally:
            solution.u.square().sum().backward()
        return tally.counts["launches"], solution.iterations

    lam = torch.tensor([0.01, 0.1, 0.2, 1.0]).reshape(4, 1, 1, 1).requires_grad_()
    found, counts = backward_launches(tvlayers.ROF(tol=1e-5, solver="pdhg", backend="triton"))
    fixed = tvlayers.ROF(iterations=int(counts.max()), backend="triton")
    assert len(counts.unique()) > 2
    # Each `If` adds a choice between new and old values, either way, and a state to keep.
    rounds = math.log(counts.max(), 4 / 3)
    assert 0 < found - backward_launches(fixed)[0] < 3 * rounds


@pytest.mark.thorough
@pytest.mark.skipif(not ptx.is_available(), reason="needs Triton and gcc")
@pytest.mark.parametrize(
    ("case", "most"),
    [*zip(gpu_work.CASES, [(50, 220), (150, 600), (90, 320), (180, 700), (220, 800)], strict=True)],
    ids=str,
)
def test_instructions_per_pixel_and_iteration(case, most):
    forward, backward = map(int, gpu_work.row(case)[2:4])
    assert 0 < forward <= most[0]
    assert forward < backward <= most[1]
